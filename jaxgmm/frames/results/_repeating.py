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
    Replacement,
    Specification,
    Stage,
    as_mask,
    estimation,
    inputs,
    read_columns,
    read_rows,
    reference_law,
    remedy,
)
from jaxgmm.frames.results._storage import Origin
from jaxgmm.inference import Reference
from jaxgmm.runtime import in_callers_trace

NewColumns = Mapping[Any, ArrayLike]

_SHAPE_THE_SAMPLE = ("unit", "time", "cluster", "weights", "absorb")
_FIXED_OPTIONS = dict.fromkeys(("cluster", "hac", "weights", "weight_type", "dtype"), "the sample was read for it")


def check_changes(fitted: Fitted, refusals: Mapping[str, str], changes: Mapping[str, Any]) -> None:
    """Refuse what a refit cannot change. `refusals` has the reasons of one kind of fit, by argument."""
    settings, hac = fitted.settings, fitted.settings.hac
    reasons = {**_FIXED_OPTIONS, **refusals}
    if fitted.about.moment_basis is not None:
        reasons["moments"] = "the instruments are so nearly collinear that the fit mixes them, unless you centre them"
    if hac is not None and hac.kernel == "cosine" and hac.bandwidth is None:
        reasons["rows"] = "the number of cosines follows the sample's length, unless you give it"
    if fitted.about.effects:
        reasons["rows"] = "the number of absorbed effects depends on the rows"
    covariances = {settings.covariance, str(changes.get("covariance", settings.covariance))}
    if "homoskedastic" in reasons and "homoskedastic" in covariances and len(covariances) > 1:
        reasons["covariance"] = reasons["homoskedastic"]
    for name, value in changes.items():
        if name in reasons and not (value is None and name in ("rows", "moments")):
            raise ValueError(f"refit cannot change {name} in this fit: {reasons[name]}. Call the estimator again.")


def with_options(fitted: Fitted, specification: Specification, options: Mapping[str, Any]) -> Specification:
    """Return the specification under other options. If the fit's own weight was singular, so is taken to be the new."""
    settings, own = specification.settings.changed(options), fitted.fit
    was_singular = own.moments.dependence.generalized_inverse or own.estimator != fitted.settings.estimator
    changes = remedy(specification._replace(settings=settings), lambda: was_singular)
    stage = estimation(specification.model, settings, False, dependence=specification.groups.dependence, **changes)
    return specification._replace(settings=settings, estimation=stage)


def fit_again(fitted: Fitted, specification: Specification, replacement: Replacement) -> tuple[Fit, Reference | None]:
    """Return the fit and its law. It withholds the variances that `fitted` found to be zero by construction."""
    fit, own = specification.fit(replacement), fitted.fit
    withheld, held = np.isnan(own.unmasked_cov), own.final.held
    withheld = withheld if held is None else withheld & ~(held[:, None] | held)  # a refit may leave the bound
    if withheld.any() and specification.settings.covariance != "homoskedastic":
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

    def __call__(self, columns: NewColumns, rows: Any, moments: Any, *args: Any) -> Any:
        table, arguments = self.origin.table, self.origin.calls[0][1]
        fixed: dict[str, Hashable] = {"period": getattr(arguments.get("hac"), "period", None)}
        for role in _SHAPE_THE_SAMPLE:
            names = given if isinstance(given := arguments.get(role), list) else [given]
            names = list(given) if role == "absorb" and isinstance(given, tuple) else names
            fixed |= {role + f"[{at}]" * (len(names) > 1): name for at, name in enumerate(names)}
        if self.index is not None:
            fixed |= {"unit": self.index.units.name, "time": self.index.times.name}
        kept = read_columns(columns, table, self.index, list(inputs(self.stage)), fixed)
        masks = read_rows(rows, table, self.index), moments
        return in_callers_trace(self.stage.dtype, _on, self, _Names(tuple(kept)), list(kept.values()), *masks, *args)


@jax.tree_util.register_static
class _Names(tuple):
    """Columns' names need be neither strings nor comparable, as a pytree's keys must."""


def _on(refitter: Refitter, names: _Names, values: list[Array], rows: Any, moments: Any, *args: Any) -> Any:
    table, index, columns = refitter.origin.table, refitter.index, dict(zip(names, values, strict=True))
    rows, moments = (None if mask is None else jnp.asarray(mask) for mask in (rows, moments))
    kept = as_mask(rows, len(table) if index is None else len(index.units))
    return refitter.function(Replacement(table, index, columns, kept, moments), *args)
