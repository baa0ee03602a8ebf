"""A result's specification on other values, rows, moments and options, in pure JAX."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxgmm.core import Fit, Status, failure, first_failure
from jaxgmm.frames.data import PanelIndex
from jaxgmm.frames.fitting import (
    Counts,
    Fitted,
    Options,
    Replacement,
    Specification,
    Stage,
    as_mask,
    estimation,
    inputs,
    read_absorb,
    read_columns,
    read_rows,
    reference_law,
    remedy,
)
from jaxgmm.frames.results._storage import Origin
from jaxgmm.inference import Reference
from jaxgmm.runtime import in_callers_trace

NewColumns = Mapping[Any, ArrayLike]

_SHAPE_THE_SAMPLE = ("unit", "time", "weights", "absorb")
# The row of the table of options that a change of each argument needs. Any other was read with the sample.
_CHANGES = {
    "rows": "refit rows",
    "moments": "refit moments",
    **dict.fromkeys(("estimator", "max_rounds"), "refit estimator"),
    **dict.fromkeys(("covariance", "center", "hac_lags"), "refit covariance"),
    **dict.fromkeys(("optimizer", "tolerance", "max_iterations", "bounds", "starts", "seed"), "refit search"),
    **dict.fromkeys(("inference", "small_sample"), "refit inference"),
}


def check_changes(fitted: Fitted, options: Mapping[str, Any], **masks: Any) -> None:
    """Refuse what a refit cannot change."""
    settings = fitted.settings
    changed = [*options, *(name for name, mask in masks.items() if mask is not None)]
    reasons = dict.fromkeys(Options.__annotations__.keys() - _CHANGES.keys(), "the sample was read for it")
    searched = [name for name in ("bounds", "starts", "seed") if options.get(name) is not None]
    reasons |= dict.fromkeys(searched, "it can only be dropped, with None")
    reasons["rows"] = settings.dependence.fixes_length
    if fitted.about.moment_basis is not None:
        reasons["moments"] = "the instruments are so nearly collinear that the fit mixes them, unless you centre them"
    for name in changed:
        if reasons.get(name):
            raise ValueError(f"refit cannot change {name} in this fit: {reasons[name]}. Call the estimator again.")
        if name in _CHANGES:
            settings.front_end.check(_CHANGES[name])
    if settings.changed(options).dependence.is_robust != settings.dependence.is_robust:
        settings.front_end.check("refit homoskedastic")


def with_options(fitted: Fitted, specification: Specification, options: Mapping[str, Any]) -> Specification:
    """Return the specification under other options. If the fit's own weight was singular, so is taken to be the new."""
    settings, own = specification.settings.changed(options), fitted.fit
    was_singular = own.moments.dependence.generalized_inverse or own.estimator != fitted.settings.estimator
    model, groups = specification.model, specification.groups
    if groups.sample and settings.dependence is not specification.settings.dependence:
        model, groups = settings.dependence.read(groups.sample)
    specification = specification._replace(model=model, settings=settings, groups=groups)
    changes = remedy(specification, lambda: was_singular)
    stage = estimation(specification.model, settings, False, dependence=groups.dependence, **changes)
    return specification._replace(estimation=stage)


def fit_again(fitted: Fitted, specification: Specification, replacement: Replacement) -> tuple[Fit, Reference | None]:
    """Return the fit and its law. It withholds the variances that `fitted` found to be zero by construction."""
    fit, own = specification.fit(replacement), fitted.fit
    withheld, undefined = np.isnan(own.unmasked_cov), own.undefined
    if undefined is not None:  # in a refit those may have a variance
        withheld &= ~(undefined[:, None] | undefined)
    if withheld.any() and specification.settings.dependence.is_robust:
        fit = dataclasses.replace(fit, unmasked_cov=jnp.where(withheld, jnp.nan, fit.unmasked_cov))
    counts, k = Counts.of_refit(specification, fit, _call), len(fitted.about.names)
    if replacement.rows is not None or replacement.moments is not None:
        too_few = (counts.moments < k) | ((counts.clusters < 2) | (counts.variance_rows <= k)) & (
            replacement.rows is not None
        )
        fit = dataclasses.replace(fit, status=first_failure(failure(too_few, Status.UNIDENTIFIED), fit.status))
    return fit, reference_law(specification, fit, counts, _call)


def _call(function: Callable[..., Any], *args: Any) -> Any:
    return function(*args)


@dataclass(frozen=True, eq=False)
class Refitter:
    """Reads new columns for a pure function of them. It is static and compares by identity, to compile once."""

    origin: Origin
    index: PanelIndex | None
    stage: Stage
    """The last one, from which all inputs can be reached."""
    function: Callable[..., Any]
    columns: Mapping[Hashable, str]
    """Those on which the dependence rests, with their roles."""

    def __call__(self, columns: NewColumns, rows: Any, moments: Any, *args: Any) -> Any:
        table, arguments = self.origin.table, self.origin.calls[0][1]
        fixed = dict(self.columns)
        for role in _SHAPE_THE_SAMPLE:
            given = arguments.get(role)
            fixed |= dict.fromkeys(read_absorb(given) if role == "absorb" else [given], role)
        if self.index is not None:
            fixed |= {self.index.units.name: "unit", self.index.times.name: "time"}
        kept = read_columns(columns, table, self.index, list(inputs(self.stage)), fixed)
        masks = read_rows(rows, table, self.index), moments
        return in_callers_trace(self.stage.dtype, _on, self, _Names(tuple(kept)), list(kept.values()), *masks, *args)


@jax.tree_util.register_static
class _Names(tuple):
    """Columns' names need be neither strings nor comparable, as a pytree's keys must."""


def _on(refitter: Refitter, names: _Names, values: list[Array], rows: Any, moments: Any, *args: Any) -> Any:
    table, index, columns = refitter.origin.table, refitter.index, dict(zip(names, values, strict=True))
    rows, moments = (None if mask is None else jnp.asarray(mask) for mask in (rows, moments))
    kept, sources = as_mask(rows, table, index), list(inputs(refitter.stage))
    return refitter.function(Replacement(table, index, columns, kept, moments, sources), *args)
