"""Build the Poisson models from columns, and refuse data on which they have no estimate."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxgmm.core import EstimationError
from jaxgmm.frames.data._columns import Columns
from jaxgmm.frames.data._panel_index import MAX_CELLS, PanelIndex
from jaxgmm.frames.data._table import Table
from jaxgmm.frames.fitting._diagnosis import show_values
from jaxgmm.frames.fitting._fit import check_order
from jaxgmm.frames.formulas._collinearity import independent, report_dropped
from jaxgmm.frames.poisson._functions import UserFunction
from jaxgmm.frames.poisson._sample import Layout
from jaxgmm.frames.poisson._separation import find_separation
from jaxgmm.models.poisson import (
    Dispersion,
    EffectModel,
    OnFlat,
    PoissonFE,
    PoissonPanel,
    estimate_dispersion,
    without_share_guard,
)
from jaxgmm.runtime import on_device, to_host

_PASSES = 20  # over the data, roughly, in building a model


@dataclass(frozen=True)
class Specification:
    """A model on the rows of the data."""

    table: Table
    index: PanelIndex
    outcome: Columns
    regressors: Columns
    exposure: Columns | None
    mean: UserFunction | None
    effects: dict[int, str]
    """The periods that have a time effect, with its name."""

    @property
    def own_names(self) -> tuple[str, ...]:
        return self.regressors.names if self.mean is None else self.mean.parameters

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.own_names, *self.effects.values())

    def arrays(self, layout: Layout) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        exposure = None if self.exposure is None else layout.fill(self.exposure.values[:, 0])
        return layout.fill(self.outcome.values[:, 0]), layout.fill(self.regressors.values), exposure

    def build(self, layout: Layout) -> PoissonFE:
        """Build in float64, so that the checks are sharp whatever precision the fit has."""
        check_order(len(self.names), len(self.names))
        check_size(int(layout.units.sum()), len(self.names))
        y, x, exposure = self.arrays(layout)
        function, start = (None, None) if self.mean is None else self.mean[:2]
        options = {"exposure": exposure, "time_effects": tuple(self.effects), "mean": function, "start": start}
        return on_device("float64", PoissonFE, y, x, **options, _packing=layout.packing, repeats=_PASSES)


def check_size(rows: int, parameters: int) -> None:
    if rows * parameters > MAX_CELLS:
        raise EstimationError(
            f"{parameters:,} parameters for each of {rows:,} rows is past the size limit of {MAX_CELLS:,} numbers in "
            "an array. Use fewer time effects or dummies."
        )


def identified_model(specification: Specification, layout: Layout) -> tuple[PoissonFE, Specification, list[str]]:
    """Return the model without its collinear terms, what remains of the specification, and notes."""
    if specification.mean is not None:
        _check_start(specification, specification.mean, layout)
    model, notes = specification.build(layout), []
    if not np.isfinite(model.information).all():
        raise EstimationError(
            "The derivatives of the mean overflow or are not finite. Rescale the largest regressors"
            + ("." if specification.mean is None else ", or start elsewhere.")
        )
    if specification.mean is not None:  # first, since they also look like a lack of information
        _check_separation(model, specification, layout)
        _check_runaway(model, specification)
    own, count = len(specification.own_names), len(specification.names)
    keep = independent(np.asarray(model.information), [*reversed(range(own, count)), *range(own)])
    if not keep.all():
        regressors = specification.regressors
        if specification.mean is None:
            notes = report_dropped(
                regressors.names, keep[:own], "regressors or the effects", ", or constant within units"
            )
            regressors = regressors.select(keep[:own])
        elif not keep[:own].all():
            raise EstimationError(
                f"The model is not identified: given the other parameters, {specification.names[keep.argmin()]} does "
                "not change how μ varies within a unit. The effects absorb any intercept or scale: remove it from "
                "the mean function, or start elsewhere."
            )
        effects = {
            period: name for (period, name), kept in zip(specification.effects.items(), keep[own:], strict=True) if kept
        }
        specification = dataclasses.replace(specification, regressors=regressors, effects=effects)
        model = specification.build(layout)
    if specification.mean is None:
        _check_separation(model, specification, layout)
    # The model's own guard against separation is cruder than the check just passed.
    return without_share_guard(model), specification, notes


def _means_at_start(mean: Any, start: Any, x: Float[Array, "n k"]) -> Float[Array, " n"]:
    function, theta = OnFlat.of(mean, start, x.dtype)
    return eqx.filter_vmap(lambda row: function(theta, row))(x)


def _check_start(specification: Specification, mean: UserFunction, layout: Layout) -> None:
    values = to_host("float64", _means_at_start, mean.function, mean.start, mean.columns.values)
    wrong: Bool[np.ndarray, " n"] = layout.marks(layout.cells >= 0, len(values)) & ~((values > 0) & (values < np.inf))
    if wrong.any():
        value = values[wrong.argmax()]
        remedy = (
            "If an exponential overflows or underflows, centre or rescale its regressors, or start nearer to zero."
            if value in (0, np.inf)
            else "Choose starting values at which it is."
        )
        raise EstimationError(
            f"The mean must be positive and finite, but at the starting values it is {value:g} in "
            f"{specification.table.row(wrong)}. {remedy}"
        )


def _check_separation(model: PoissonFE, specification: Specification, layout: Layout) -> None:
    if (found := find_separation(model.panel, model.start)) is None:
        return
    limits = [
        f"{name} to {'+' if sign > 0 else '−'}∞"
        if specification.mean is None
        else f"{name} {'up' if sign > 0 else 'down'}"
        for name, sign in zip(specification.names, found.signs, strict=True)
        if sign
    ]
    rows = layout.marks(found.cells, len(specification.table))
    raise EstimationError(
        f"The estimate does not exist, because of separation: the likelihood keeps rising as the coefficients run "
        f"away ({', '.join(limits)}), which predicts a zero count exactly in {rows.sum():,} of the rows, the first "
        f"being {specification.table.row(rows)}. Remove such a regressor, merge its category with another, or drop "
        "those rows."
    )


def _check_runaway(model: PoissonFE, specification: Specification) -> None:
    if (away := np.asarray(model.runaway)).any():
        names = [name for name, gone in zip(specification.names, away, strict=True) if gone]
        raise EstimationError(
            f"A coefficient runs away: the likelihood had not turned down by {show_values(names, model.start[away])}, "
            "where the mean no longer responds to it. Start elsewhere, or change the mean function: the best fit may "
            "lie outside the range that it allows."
        )


def fit_dispersion(
    specification: Specification,
    model: PoissonFE,
    params: Float[Array, " d"],
    everyone: Layout,
    used: Bool[np.ndarray, " all"],
    effect_models: tuple[EffectModel | None, EffectModel | None],
    clip: bool,
) -> Dispersion:
    """Estimate on `everyone`, since leaving out the units that are always zero would overstate the effects."""
    y, x, exposure = specification.arrays(everyone)
    effects = tuple(specification.effects)
    panel = on_device("float64", PoissonPanel, y, x, exposure, effects, model.panel.mean, everyone.packing)
    found = to_host("float64", estimate_dispersion, panel, params, *effect_models, clip)
    if not np.isfinite([found.overdispersion, found.serial_covariance]).all():
        raise EstimationError(
            "The dispersion cannot be estimated. It needs positive counts two periods apart in some unit, and so at "
            "least three periods; and μ must not overflow across units, so remove any huge differences between "
            "their regressors' levels. Or use efficient=False."
        )
    for role, values in (("effect_mean", found.effect_mean), ("effect_variance", found.effect_variance)):
        if not np.isfinite(values).all():
            raise EstimationError(
                f"The regression for {role} overflows or has no minimum. Simplify that model, start it elsewhere, "
                "or remove any huge differences between the levels of the units' regressors."
            )
        if role == "effect_mean" and not (values > 0).all():
            raise EstimationError(
                f"The fitted effect_mean is not positive for {(values <= 0).sum():,} units. Write it as an exponential."
            )
    kept = used[everyone.units]
    return dataclasses.replace(found, effect_mean=found.effect_mean[kept], effect_variance=found.effect_variance[kept])
