"""Rows to predict for, read the way a fit read its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxgmm.core import warn
from jaxgmm.frames.data import Columns, PanelIndex, Table
from jaxgmm.frames.formulas import Evaluator, split_at_tilde, split_instruments
from jaxgmm.frames.results._storage import Origin

Values = Float[np.ndarray, " n"]


@dataclass(frozen=True)
class NewRows:
    evaluator: Evaluator
    terms: Columns
    """Every column of the formula, whether or not the fit kept it."""

    @staticmethod
    def read(origin: Origin, data: Any) -> "NewRows":
        own = Evaluator(origin.table)
        evaluator = own if data is None else Evaluator(Table.of(data), like=own)
        return NewRows(evaluator, _terms(origin, own, evaluator))

    def regressors(self, names: Sequence[str]) -> Float[np.ndarray, "n k"]:
        return self.terms.values[:, [self.terms.names.index(name) for name in names]]

    def linear_index(self, params: pd.Series) -> Values:
        """Return x'θ over those parameters that belong to terms."""
        names = [name for name in self.terms.names if name in params.index]
        return self.regressors(names) @ params.loc[names].to_numpy()

    def labelled(self, values: Values) -> pd.Series:
        return pd.Series(np.array(values, float), self.evaluator.table.labels, name="predicted")


@dataclass(frozen=True)
class NewPanelRows(NewRows):
    fitted_index: PanelIndex
    index: PanelIndex
    period: Int[np.ndarray, " n"]
    """Counted as in the fit, whose range it may leave."""

    @staticmethod
    def of_panel(origin: Origin, fitted_index: PanelIndex, data: Any) -> "NewPanelRows":
        evaluator = own = Evaluator(origin.table, fitted_index.lag)
        index, first_period = fitted_index, 0
        if data is not None:
            table = Table.of(data)
            index, first_period = fitted_index.place(table)
            evaluator = Evaluator(table, index.lag, like=own)
        return NewPanelRows(evaluator, _terms(origin, own, evaluator), fitted_index, index, index.period + first_period)

    def unit_effects(self, effects: pd.Series) -> Values:
        """Spread values by unit over the rows."""
        values = effects.reindex(self.index.units).to_numpy(float)[self.index.unit]
        self._warn_of(np.isnan(values), "unit")
        return values

    def in_periods(self, periods: Int[np.ndarray, " k"]) -> Bool[np.ndarray, " n"]:
        """Mark the rows in the periods that have a time effect."""
        known = np.isin(self.period, periods)
        self._warn_of(~known, "period")
        return known

    def with_time_effects(self, params: pd.Series, periods: Int[np.ndarray, " k"]) -> Values:
        """Return x'θ with any time effects, which exist in `periods`. Those omitted are zero."""
        values = self.linear_index(params)
        if not set(params.index) <= set(self.terms.names):
            by_period = {period: params.get(self.fitted_index.period_name(period), 0.0) for period in periods}
            values += np.where(self.in_periods(periods), pd.Series(by_period).reindex(self.period), np.nan)
        return values

    @cached_property
    def _complete(self) -> Bool[np.ndarray, " n"]:
        return ~np.isnan(self.terms.values.sum(axis=1))

    def _warn_of(self, unknown: Bool[np.ndarray, " n"], kind: str) -> None:
        if (lost := unknown & self._complete).any():
            warn(
                f"The fit has no effect for the {kind} of {lost.sum():,} rows, the first being "
                f"{self.evaluator.table.row(lost)}. Their predictions are NaN."
            )


def mean_by_unit(residuals: pd.Series) -> pd.Series:
    return pd.Series(residuals.groupby(level=0).mean())


def _terms(origin: Origin, own: Evaluator, evaluator: Evaluator) -> Columns:
    structural = split_instruments(own.prepare(origin.calls[0][1]["formula"]))[0]
    return evaluator.terms(split_at_tilde(structural)[2])
