"""Build the Poisson models from columns, and refuse data on which they have no estimate."""

import dataclasses
from dataclasses import dataclass
from typing import Any, cast

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core import EstimationError, Model, unclustered
from jaxgmm.frames.data import MAX_CELLS, Columns, PanelIndex, Rows, Table, Variation, show_values
from jaxgmm.frames.families.poisson._sample import Layout
from jaxgmm.frames.families.poisson._separation import find_separation
from jaxgmm.frames.fitting import Input, Stage, Weights, blaming_jumps, check_order
from jaxgmm.frames.formulas import identify, independent, report_dropped
from jaxgmm.frames.functions import UserFunction
from jaxgmm.models.poisson import (
    AbsorbedPoisson,
    OnFlat,
    PoissonFE,
    ShareMoments,
    WeightedPoissonFE,
    without_share_guard,
)
from jaxgmm.runtime import row_by_row

_PASSES = 20  # over the data, roughly, in building a model
_MOST_DUMMIES = 10_000_000  # cells; past it the information alone tells what the time effects span


@dataclass(frozen=True)
class PoissonDesign:
    """A model on the rows of the data."""

    table: Table
    index: PanelIndex
    outcome: Columns
    regressors: Columns
    exposure: Columns | None
    mean: UserFunction | None
    effects: dict[int, str]
    """The periods that have a time effect, with its name."""
    weights: Weights | None = None
    climbs_later: bool = False
    """Whether the fit has bounds or starts, which the model's own climb up the likelihood would ignore."""

    @property
    def own_names(self) -> tuple[str, ...]:
        return self.regressors.names if self.mean is None else self.mean.names

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.own_names, *self.effects.values())

    def labels(self, rows: Int[np.ndarray, " k"]) -> pd.Index:
        """Name rows by unit and time, or without times as the data do."""
        return self.index.labels(rows) if self.index.has_time else self.table.labels[rows]

    @property
    def conventions(self) -> dict[str, str]:
        return {"Time step": self.index.step} if self.index.has_time else {}

    def inputs(self, layout: Layout) -> tuple[Input, Input, Input | None]:
        exposure = None if self.exposure is None else layout.input(self.exposure, single=True)
        return layout.input(self.outcome, single=True), layout.input(self.regressors), exposure

    def build(self, layout: Layout) -> Stage[PoissonFE]:
        """Build in float64, so that the checks are sharp whatever precision the fit has."""
        check_order(len(self.names), len(self.names))
        check_size(int(layout.units.sum()), len(self.names))
        y, x, exposure = self.inputs(layout)
        function, start = (None, None) if self.mean is None else (self.mean.on_row, self.mean.start)
        options = {"exposure": exposure, "time_effects": tuple(self.effects), "mean": function, "start": start}
        options |= {"_packing": layout.sized_packing, "_climbs_later": self.climbs_later}
        weighting = (self.weights.in_cells(layout.cells), self.weights.frequency) if self.weights else ()
        kind = WeightedPoissonFE if self.weights else PoissonFE
        return Stage("float64", kind, y, x, *weighting, **options, repeats=_PASSES)


def count_observations(model: Model) -> Int[Array, ""]:
    """In a refit they depend on the outcome, since a level whose counts are all zero has none."""
    return cast(ShareMoments | AbsorbedPoisson, unclustered(model)).cell_sizes.sum().round().astype(int)


def check_size(rows: int, parameters: int) -> None:
    if rows * parameters > MAX_CELLS:
        raise EstimationError(
            f"{parameters:,} parameters for each of {rows:,} rows is past the size limit of {MAX_CELLS:,} numbers in "
            "an array. Use fewer time effects or dummies."
        )


def identified_model(
    design: PoissonDesign, layout: Layout, rows: Rows
) -> tuple[Stage[PoissonFE], PoissonDesign, list[str]]:
    """Return the model without its collinear terms, what remains of the design, and notes."""
    if design.mean is None:
        design, notes = _without_collinear(design, rows)
    else:
        _check_start(design, design.mean, layout)
        notes = list(design.mean.notes)
    stage = design.build(layout)
    model = stage.value
    if not np.isfinite(model.information).all():
        raise EstimationError(
            "The derivatives of the mean overflow or are not finite. Rescale the largest regressors"
            + ("." if design.mean is None else ", or start elsewhere.")
        )
    if design.mean is not None:  # first, since they also look like a lack of information
        _check_separation(model, design, layout)
        _check_runaway(model, design)
    own, count = len(design.own_names), len(design.names)
    keep = independent(np.asarray(model.information), [*reversed(range(own, count)), *range(own)])
    if not keep.all():
        regressors = design.regressors
        if design.mean is None:
            notes += report_dropped(
                regressors.names, keep[:own], "regressors or the effects", ", or constant within units"
            )
            regressors = regressors.select(keep[:own])
        elif not keep[:own].all():
            with blaming_jumps(stage, design.names):
                raise EstimationError(
                    f"The model is not identified: given the other parameters, {design.names[keep.argmin()]} does "
                    "not change how μ varies within a unit. The effects absorb any intercept or scale: remove it "
                    "from the mean function, or start elsewhere."
                )
        effects = {
            period: name for (period, name), kept in zip(design.effects.items(), keep[own:], strict=True) if kept
        }
        design = dataclasses.replace(design, regressors=regressors, effects=effects)
        stage = design.build(layout)
    if design.mean is None:
        _check_separation(stage.value, design, layout)
    # The model's own guard against separation is cruder than the check just passed. On other values it stays on.
    stage.value = without_share_guard(stage.value)
    return stage, design, notes


def _without_collinear(design: PoissonDesign, rows: Rows) -> tuple[PoissonDesign, list[str]]:
    """Judge the regressors at their own precision, which the model's information cannot."""
    regressors, index = design.regressors, design.index
    periods = list(design.effects) * (len(design.effects) * len(design.table) <= _MOST_DUMMIES)
    terms = regressors.join(index.dummies(np.array(periods, int)))
    found = identify(terms, Variation.of(rows, "within", index.period), design.table).refuse_if_narrow()
    kept = regressors.select(found.keep[: len(regressors.names)])
    return dataclasses.replace(design, regressors=kept), found.notes(why=", or constant within units")


def _means_at_start(x: Float[Array, "n k"], mean: Any, start: Any) -> Float[Array, " n"]:
    function, theta = OnFlat.of(mean, start, x.dtype)
    return eqx.filter_vmap(lambda row: function(theta, row))(x)


def _check_start(design: PoissonDesign, mean: UserFunction, layout: Layout) -> None:
    values = row_by_row("float64", _means_at_start, design.regressors.values, mean=mean.on_row, start=mean.start)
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
            f"{design.table.row(wrong)}. {remedy}"
        )


def _check_separation(model: PoissonFE, design: PoissonDesign, layout: Layout) -> None:
    if (found := find_separation(model.panel, model.start)) is None:
        return
    limits = [
        f"{name} to {'+' if sign > 0 else '−'}∞" if design.mean is None else f"{name} {'up' if sign > 0 else 'down'}"
        for name, sign in zip(design.names, found.signs, strict=True)
        if sign
    ]
    rows = layout.marks(found.cells, len(design.table))
    raise EstimationError(
        f"The estimate does not exist, because of separation: the likelihood keeps rising as the coefficients run "
        f"away ({', '.join(limits)}), which predicts a zero count exactly in {rows.sum():,} of the rows, the first "
        f"being {design.table.row(rows)}. Remove such a regressor, merge its category with another, or drop "
        "those rows."
    )


def _check_runaway(model: PoissonFE, design: PoissonDesign) -> None:
    if (away := np.asarray(model.runaway)).any():
        names = [name for name, gone in zip(design.names, away, strict=True) if gone]
        raise EstimationError(
            f"A coefficient runs away: the likelihood had not turned down by {show_values(names, model.start[away])}, "
            "where the mean no longer responds to it. Give it bounds, pass starts=30, or change the mean function: "
            "the best fit may lie outside the range that it allows."
        )
