"""From a formula to the rows and independent regressors of a static panel."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxgmm.core import EstimationError
from jaxgmm.frames.data import (
    MAX_CELLS,
    Columns,
    PanelIndex,
    PanelSample,
    Table,
    TimeStep,
    Variation,
    first_reason,
    noted,
    select_rows,
    tally,
)
from jaxgmm.frames.fitting import Input, Settings, Weights, check_switches
from jaxgmm.frames.formulas import identify, read_panel

REMOVES_EFFECT = ("within", "first_difference")


@dataclass(frozen=True)
class StaticDesign:
    """A panel regression, with redundant columns removed."""

    index: PanelIndex
    sample: PanelSample
    outcome: Columns
    regressors: Columns
    """Those of the formula, without the time effects."""
    dummies: Columns
    constant_within: tuple[str, ...]
    """The regressors dropped because the unit's effect absorbs them."""
    notes: tuple[str, ...]
    conventions: dict[str, str]
    weights: Weights | None

    @cached_property
    def names(self) -> tuple[str, ...]:
        return self.regressors.names + self.dummies.names

    def inputs(self) -> tuple[Input, Input]:
        """Return y and x for the units in the sample."""
        return self.input(self.outcome, single=True), self.input(self.regressors.join(self.dummies))

    def input(self, columns: Columns, single: bool = False) -> Input:
        return Input(columns, self.sample.cells, single, "missing")


def read_design(
    formula: str,
    data: Any,
    unit: Hashable,
    time: Hashable,
    time_step: TimeStep,
    kind: str,
    time_effects: bool,
    settings: Settings | None = None,
    consecutive: bool = True,
) -> StaticDesign:
    """Evaluate `formula` for the estimator `kind`, and say what it cannot use."""
    check_switches(time_effects=time_effects)
    evaluator, index, outcome, regressors = read_panel(formula, data, unit, time, time_step, consecutive)
    if kind in REMOVES_EFFECT:
        regressors = regressors.without_intercept()
    weights = settings and Weights.read(evaluator.table, settings)
    sample = _sample(evaluator.table, index, [outcome, regressors, *([weights.positive] if weights else [])], kind)
    periods = sample.periods if time_effects else np.empty(0, int)
    _check_size(sample, len(regressors.names) + len(periods))
    dummies = index.dummies(periods)

    variation = Variation.of(sample.rows, kind, index.period)
    own, effects = range(len(regressors.names)), slice(len(regressors.names), None)
    changes = variation.transformed(variation.levels(regressors.join(outcome).values))
    constant = np.asarray(~changes.any(axis=1)) & (kind in REMOVES_EFFECT)
    _check_variation(outcome.names[0] if constant[-1] else None, regressors.names, constant[own])
    found = identify(regressors.join(dummies), variation, evaluator.table).refuse_if_narrow()

    keep, absorbed = found.keep, regressors.select(constant[own]).names
    notes = [
        *sample.notes,
        *(noted(f"Dropped, as absorbed by the unit effects: {not_varying(absorbed)}.") if absorbed else ()),
        *found.notes(why=_WHERE_COLLINEAR.get(kind, ""), besides=absorbed),
    ]
    conventions = {"Time step": index.step}
    if time_effects:
        notes += index.note_scattered_dates()
        if kind == "between" and not keep[effects].any():
            raise ValueError("Units share their periods, so time effects do not change their means. Drop time_effects.")
        conventions["Time effects"] = f"dummies; omitted: {', '.join(dummies.select(~keep[effects]).names) or 'none'}"
    kept = regressors.select(keep[own]), dummies.select(keep[effects])
    return StaticDesign(
        index, sample, outcome, *kept, absorbed, tuple(notes), conventions, weights and weights.on(sample.rows)
    )


_WHERE_COLLINEAR = {"within": " within units", "first_difference": " in differences", "between": " in unit means"}


def _sample(table: Table, index: PanelIndex, required: list[Columns], kind: str) -> PanelSample:
    reasons = first_reason([reason for columns in required for reason in columns.exclusions()], len(table))
    periods = np.bincount(index.unit[reasons.codes < 0], minlength=len(index.units))
    if periods.max() < 2:
        lost = f" Rows are lost as follows: {tally(reasons)}." * bool(tally(reasons))
        raise EstimationError(
            f"The panel is too short: no unit has two complete periods.{lost} Check the unit column and the lags "
            f"(the time step is {index.step}), or use jaxgmm.iv for a cross-section."
        )
    if kind == "first_difference":
        return select_rows(table, index, required, "fd", system=False)
    alone = (periods[index.unit] < 2) & (kind == "within")
    partner = Columns(("a second complete period",), np.where(alone, np.nan, 0)[:, None], ())
    return select_rows(table, index, [*required, partner], "fod", system=True)  # every complete row


def _check_size(sample: PanelSample, columns: int) -> None:
    units, periods = sample.complete.shape
    if units * periods * columns > MAX_CELLS:
        raise EstimationError(
            f"{units:,} units, {periods:,} periods and {columns:,} regressors, time effects included, are past the "
            f"size limit of {MAX_CELLS:,} numbers in an array. Use fewer dummies, such as one for each longer period."
        )


def _check_variation(constant_outcome: str | None, names: tuple[str, ...], constant: Bool[np.ndarray, " k"]) -> None:
    if constant_outcome is not None:
        raise EstimationError(
            f"The outcome {constant_outcome} does not vary within units, so their effects explain all of it. Use "
            "static_panel with model='between'."
        )
    if names and constant.all():
        raise EstimationError(
            f"{not_varying(names)}, and no other regressor is left. Add one that varies, or use static_panel with "
            "model='random', 'between' or 'pooled'."
        )


def not_varying(names: tuple[str, ...]) -> str:
    return f"{', '.join(names)} {'does' if len(names) == 1 else 'do'} not vary within units"
