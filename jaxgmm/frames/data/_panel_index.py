"""Where each row of the data lies on the grid of units and calendar periods."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxgmm.core import LIMITS, EstimationError, check_limit
from jaxgmm.frames.data._calendar import read_any_spacing, read_calendar
from jaxgmm.frames.data._columns import Columns, lag_of
from jaxgmm.frames.data._grid import IrregularTimesError, TimeStep
from jaxgmm.frames.data._labels import warn_of_spellings
from jaxgmm.frames.data._messages import noted, show
from jaxgmm.frames.data._table import Table, as_float, is_numeric

MAX_CELLS = LIMITS["cells"].most
"""The most numbers in one panel-sized array: 2 GB."""
ONE_SERIES = "<one series>"
"""Stands for the column of units, where all rows belong to one."""


@dataclass(frozen=True)
class PanelIndex:
    unit: Int[np.ndarray, " n"]
    period: Int[np.ndarray, " n"]
    units: pd.Index
    time: Int[np.ndarray, " n"]
    """Each row's position in `times`, the distinct values of the time column."""
    times: pd.Index
    step: str
    keys: tuple[Hashable, Hashable, TimeStep]
    """The user's unit, time and time_step."""
    irregularity: str = ""
    """Why there are no lags, if `period` only ranks the times."""
    positions: Int[np.ndarray, " times"] | None = None
    """The period of each of `times`, if some of those lie in other chunks."""

    @staticmethod
    def read(table: Table, unit: Hashable, time: Hashable, step: TimeStep, consecutive: bool = True) -> "PanelIndex":
        """Index `table` by two columns, or if neither is named, by its (unit, time) index.

        An estimator that needs no `consecutive` periods can have times at any distance.
        """
        unit_codes, units, time_codes, times = _identifiers(table, unit, time)
        if table.is_chunk:
            own, times = times, table.settle("times", times.copy, _union)
            table.wait()
            time_codes = times.get_indexer(own)[time_codes]
        calendar = (read_calendar if consecutive else read_any_spacing)(times, step, (unit_codes, time_codes))
        described = f"{calendar.step} ({'inferred' if step is None else 'given'})"
        periods, keys = calendar.positions[time_codes], (unit, time, step)
        index = PanelIndex(unit_codes, periods, units, time_codes, times, described, keys, calendar.irregularity)
        index = replace(index, positions=calendar.positions) if table.is_chunk else index
        index._check(table)
        if consecutive and not table.is_chunk:
            index._check_step()
        noted(*calendar.cautions)
        warn_of_spellings(units, "units", (unit_codes, periods))
        return index

    @staticmethod
    def without_time(table: Table, unit: Hashable) -> "PanelIndex":
        """Index `table` by its units alone. In place of periods, each unit's rows are numbered as they come."""
        codes, units = table.codes(unit)
        ranks = pd.Series(codes).groupby(codes).cumcount().to_numpy()
        if len(units) * (longest := int(ranks.max()) + 1) > MAX_CELLS:
            raise EstimationError(
                f"{len(units):,} units by the {longest:,} rows of the largest is past the limit of {MAX_CELLS:,} "
                f"cells. Check column {unit!r}, or absorb it and name a column with more even groups as unit=."
            )
        warn_of_spellings(units, "units")
        no_lags = "Name the column of periods as time=."
        return PanelIndex(codes, ranks, units, ranks, pd.RangeIndex(longest), "none", (unit, None, None), no_lags)

    def place(self, table: Table) -> tuple["PanelIndex", int]:
        """Index other rows on this panel's calendar. Also return the period here that is their period 0."""
        unit, time, step = self.keys
        if not self.has_time:
            return PanelIndex.without_time(table, unit), 0
        unit_codes, units, time_codes, times = _identifiers(table, unit, time)
        both = pd.Index([*self.times, *times], name=self.times.name).unique()
        codes = both.get_indexer(times)[time_codes]
        visits = np.concatenate([self.unit, len(self.units) + unit_codes]), np.concatenate([self.time, codes])
        positions = self._ranks(len(both)) if self.irregularity else read_calendar(both, step, visits).positions
        positions = positions - positions[: len(self.times)].min()
        if not np.array_equal(positions[self.time], self.period):
            raise ValueError(
                f"Column {times.name!r} has times between the fit's periods, whose step is {self.step}. Write them "
                f"like those of the fit, such as {show(self.times[0])}."
            )
        periods = positions[codes]
        index = PanelIndex(unit_codes, periods - periods.min(), units, time_codes, times, self.step, self.keys)
        index._check(table)
        return index, int(periods.min())

    def _ranks(self, count: int) -> Int[np.ndarray, " count"]:
        """Return the period of each of `times`, and then new periods."""
        ranks = np.arange(count)
        ranks[self.time] = self.period
        return ranks

    def _check(self, table: Table) -> None:
        unit, time = self.units.name, self.times.name
        if len(self.units) * self.n_periods > MAX_CELLS:
            raise EstimationError(
                f"{len(self.units):,} units by {self.n_periods:,} periods is past the limit of {MAX_CELLS:,} cells. "
                f"Check columns {unit!r} and {time!r}; the time step is {self.step}."
            )
        if (repeated := self.rows.take(self._cells) != np.arange(len(self.unit))).any():
            row = repeated.argmax()
            if self.is_series:
                raise ValueError(
                    f"Duplicate rows: the period of {time!r} = {show(self.times[self.time[row]])} appears more than "
                    f"once; see {table.row(repeated)}. If the data are a panel, name the column of units as unit=."
                )
            raise ValueError(
                f"Duplicate rows: {unit!r} = {show(self.units[self.unit[row]])} appears more than once in the period "
                f"of {time!r} = {show(self.times[self.time[row]])}; see {table.row(repeated)}. Drop or combine them."
            )

    def _check_step(self) -> None:
        time, present = self.times.name, self.rows >= 0
        if len(self.unit) > len(self.units) and not self._has_consecutive_periods:
            first, second = self.rows[present.sum(axis=1).argmax()][present[present.sum(axis=1).argmax()]][:2]
            raise ValueError(
                f"No unit is seen in two consecutive periods of column {time!r} at a step of {self.step}: one goes "
                f"from {show(self.times[self.time[first]])} to {show(self.times[self.time[second]])}. Set "
                "time_step (for dates, such as 'year'), or number the periods 1, 2, 3, ..."
            )

    def note_scattered_dates(self) -> list[str]:
        """For time effects. Dates that differ between units, as ends of fiscal years do, may be meant as one period."""
        if self.keys[2] is not None or is_numeric(pd.Series(self.times)) or self._has_consecutive_periods:
            return []
        return noted(
            f"No unit is seen in two consecutive periods of column {self.times.name!r}, and each of its "
            f"{len(self.times):,} dates has a time effect. For one a year, say, set time_step='year'."
        )

    @property
    def has_time(self) -> bool:
        return self.times.name is not None

    @property
    def is_series(self) -> bool:
        return self.keys[0] == ONE_SERIES

    @property
    def _has_consecutive_periods(self) -> bool:
        return bool(((self.rows[:, 1:] >= 0) & (self.rows[:, :-1] >= 0)).any())

    @cached_property
    def n_periods(self) -> int:
        return int((self.period if self.positions is None else self.positions).max()) + 1

    @cached_property
    def filled_periods(self) -> Int[np.ndarray, " k"]:
        """Those that have rows."""
        return np.flatnonzero(np.bincount(self.period if self.positions is None else self.positions))

    @cached_property
    def rows(self) -> Int[np.ndarray, "N T"]:
        """The row of the data in each cell, or −1."""
        rows = np.full((len(self.units), self.n_periods), -1, np.int32)
        rows.ravel()[self._cells] = np.arange(len(self.unit))
        return rows

    @cached_property
    def _cells(self) -> Int[np.ndarray, " n"]:
        return self.unit * self.n_periods + self.period

    def period_name(self, period: int) -> str:
        """Name a period that has rows, as in `year[1980]`."""
        rows = self.rows[:, period]
        first = self.time[rows[rows >= 0]].min() if self.positions is None else (self.positions == period).argmax()
        label = self.times[first]
        label = int(label) if isinstance(label, float) and label.is_integer() else label
        return f"{self.times.name}[{label if isinstance(label, str) else show(label)}]"

    def labels(self, where: Bool[np.ndarray, " n"] | Int[np.ndarray, " k"]) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([self.units[self.unit[where]], self.times[self.time[where]]])

    def dummies(self, periods: Int[np.ndarray, " k"]) -> Columns:
        check_limit("columns", len(periods), "The number of time effects")
        names = tuple(map(self.period_name, periods.tolist()))
        return Columns(names, (self.period[:, None] == periods).astype(float), (frozenset(),) * len(names))

    def lagged(self, columns: Columns, lags: Sequence[int]) -> Columns:
        """Give each column a lag of its own."""
        names = tuple(f"lag({name}, {lag})" if lag else name for name, lag in zip(columns.names, lags, strict=True))
        values = np.reshape(list(map(self.lag, columns.values.T, lags)), columns.values.T.shape).T
        return Columns(names, values, tuple(map(lag_of, columns.variables, lags)))

    def lag(self, values: Any, periods: int = 1) -> pd.Series:
        """Return the value that each row's unit had so many calendar periods earlier."""
        if self.irregularity:
            raise IrregularTimesError(f"A lag needs a time step. {self.irregularity}")
        if hasattr(values, "__formulaic_metadata__"):
            raise ValueError("put lag() inside the encoding, as in C(lag(x, 1))")
        column, periods = pd.Series(values), max(-self.n_periods, min(int(periods), self.n_periods))
        earlier = self.period - periods
        inside = (earlier >= 0) & (earlier < self.n_periods)
        source = np.where(inside, self.rows.take(self._cells - periods, mode="clip"), -1)
        if is_numeric(column):
            return pd.Series(np.where(source >= 0, as_float(column)[source], np.nan))
        return pd.Series(column.array.take(source, allow_fill=True))


def _identifiers(table: Table, unit: Hashable, time: Hashable) -> tuple[np.ndarray, pd.Index, np.ndarray, pd.Index]:
    """Return the codes and distinct values of the units, then of the times."""
    if unit is None and time is None and table.labels.nlevels == 2:
        unit, time = (name or default for name, default in zip(table.labels.names, ("unit", "time"), strict=True))
        levels = {unit: table.labels.get_level_values(0).array, time: table.labels.get_level_values(1).array}
        table = Table(pd.DataFrame(levels), table.labels)
    if unit is None or time is None or unit == time:
        raise ValueError("Name two columns as unit= and time=, or give data a (unit, time) index.")
    if unit == ONE_SERIES:
        return np.zeros(len(table), int), pd.Index([0]), *table.codes(time)
    return *table.codes(unit), *table.codes(time)


def _union(first: pd.Index, second: pd.Index) -> pd.Index:
    return first.union(second)
