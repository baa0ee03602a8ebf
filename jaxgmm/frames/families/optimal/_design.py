"""What the two front ends for optimal instruments read: options, the formula, and what is known when."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypedDict, get_args

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxgmm.core import EstimationError, check_choice, check_limit
from jaxgmm.frames.data import MAX_CELLS, Columns, PanelIndex, PanelSample, TimeStep, Variation, noted
from jaxgmm.frames.families.optimal._result import Working
from jaxgmm.frames.fitting import Description, Input, Settings, check_order, check_switches, front_ends
from jaxgmm.frames.formulas import Evaluator, identify, read_panel, shortest_lag, stored_lags
from jaxgmm.frames.panels import named_first_lags
from jaxgmm.inference import Inference
from jaxgmm.models.optimal import OptimalEstimator

Start = Mapping[str, float] | pd.Series | Sequence[float] | float | None


class OptimalOptions(TypedDict, total=False):
    """The options that apply to an exactly identified linear fit."""

    inference: Literal["auto"] | Inference
    small_sample: bool
    tolerance: float | None
    max_rounds: int | None
    dtype: str


def read_settings(
    front_end: front_ends.FrontEnd, estimator: str, cluster: Hashable, options: Mapping[str, Any], **switches: bool
) -> Settings:
    check_choice("estimator", estimator, get_args(OptimalEstimator))
    check_switches(**switches)
    return Settings.read(front_end, {**options, "estimator": estimator, "cluster": cluster}, covariance="sandwich")


@dataclass(frozen=True)
class Equation:
    """A formula on the rows of a panel."""

    evaluator: Evaluator
    index: PanelIndex
    outcome: Columns
    regressors: Columns
    kinds: np.ndarray
    """Whether each regressor is "predetermined", "endogenous" or "exogenous"."""
    notes: tuple[str, ...]

    @staticmethod
    def read(
        formula: str,
        data: Any,
        keys: tuple[Hashable, Hashable, TimeStep],
        endogenous: str | Sequence[str],
        predetermined: str | Sequence[str],
    ) -> "Equation":
        evaluator, index, outcome, regressors = read_panel(formula, data, *keys)
        regressors = regressors.without_intercept()
        named = [
            (evaluator.variables([name]), lag) for name, lag in named_first_lags(endogenous, predetermined).items()
        ]
        for variable, _ in named:
            if not regressors.built_from(variable).any():
                raise ValueError(
                    f"{variable.names[0]!r} is named as endogenous or predetermined, but no regressor uses it."
                )
        kinds, notes = _kinds(regressors, [(outcome, 2), *named]), []
        for variable, _ in [(outcome, 2), *named]:
            stored = stored_lags(regressors.select(kinds == "exogenous"), variable, evaluator.table, index)
            kinds[np.isin(regressors.names, list(stored))] = "predetermined"
            notes += noted(*(found.reclassified(term) for term, found in stored.items()))
        return Equation(evaluator, index, outcome, regressors, kinds, tuple(notes))


def _kinds(regressors: Columns, first_valid_lags: Sequence[tuple[Columns, int]]) -> np.ndarray:
    """Classify each regressor by its own first lag that is valid in a differenced equation."""
    needed = np.zeros(len(regressors.names), int)
    for variable, first in first_valid_lags:
        for at in np.flatnonzero(regressors.built_from(variable)):
            term, own = regressors.names[at], variable.names[0]
            used = variable.variables[0]
            lag = min(shortest_lag(regressors.variables[at], name) - shortest_lag(used, name) for name in used)
            if first - lag > 2:
                raise ValueError(f"{term} is a lead of {own}, so not even its lag is an instrument. Remove it.")
            needed[at] = max(needed[at], first - lag, 1)
    return np.array(["exogenous", "predetermined", "endogenous"])[needed]


class Regressors(NamedTuple):
    """The regressors that are estimated, time effects included, on the grid of the units in use."""

    kinds: tuple[str, ...]
    terms: Columns
    values: Float[np.ndarray, "N T d"]
    conventions: dict[str, str]
    notes: list[str]

    @staticmethod
    def of(equation: Equation, sample: PanelSample, time_effects: bool) -> "Regressors":
        index, slopes = equation.index, equation.regressors
        check_limit("panel periods", sample.complete.shape[1], "The number of periods")
        periods = sample.periods[: None if time_effects else 0]
        names = np.array([*slopes.names, *(index.period_name(int(period)) for period in periods)], object)
        if (cells := sample.complete.size * len(names)) > MAX_CELLS // 4:
            raise EstimationError(
                f"{len(names):,} regressors for {sample.complete.size:,} units by periods are {cells:,} numbers, past "
                f"the limit of {MAX_CELLS // 4:,}. Use fewer regressors or periods."
            )
        terms = slopes.join(index.dummies(periods))
        values = Input(terms, sample.cells).exact
        is_slope = np.arange(len(names)) < len(slopes.names)
        variation = Variation.of(sample.rows, "fod", index.period)
        found = identify(terms, variation, sample.rows.table).refuse_if_narrow()
        keep, notes = found.keep, found.notes(why=", or constant within units")
        check_order(len(names), int(keep.sum()))

        kinds = np.array([*equation.kinds, *["exogenous"] * len(periods)])
        listed = {
            kind: names[keep & is_slope & (kinds == kind)] for kind in ("predetermined", "endogenous", "exogenous")
        }
        conventions = {kind.capitalize(): ", ".join(group) for kind, group in listed.items() if len(group)}
        if time_effects:
            conventions["Time effects"] = f"omitted: {', '.join(names[~keep & ~is_slope])}"
        return Regressors(tuple(kinds[keep].tolist()), terms.select(keep), values[..., keep], conventions, notes)

    @property
    def names(self) -> tuple[str, ...]:
        return self.terms.names

    def read_start(self, start: Start) -> Float[np.ndarray, " d"] | None:
        if start is None:
            return None
        if isinstance(start, Mapping | pd.Series):
            if missing := [name for name in self.names if name not in start]:
                raise ValueError(f"start has no value for {', '.join(missing)}.")
            start = [float(start[name]) for name in self.names]  # pyright: ignore[reportArgumentType]
        values = np.atleast_1d(np.asarray(start, float))
        if values.shape != (len(self.names),) or not np.isfinite(values).all():
            raise ValueError(f"start needs a finite value for each of {', '.join(self.names)}, not {start!r}.")
        return values


def describe(
    equation: Equation, sample: PanelSample, x: Regressors, working: Working, conventions: dict[str, str]
) -> Description:
    title = "Optimal instruments", equation.outcome.names[0]
    notes = [*equation.notes, *sample.notes, *x.notes, *working.notes]
    conventions = working.conventions | conventions | {"Time step": equation.index.step}
    return Description(*title, x.names, sample.rows, len(x.names), conventions, notes, len(sample.cells))
