"""The rows of a count panel that carry information, and their place in the model's cells."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxgmm.core import EstimationError, warn
from jaxgmm.frames.data import Columns, Exclusion, PanelIndex, Rows, Table, first_few, first_reason, show, tally
from jaxgmm.frames.families.poisson._separation import BY_EFFECTS, note_separated, separated_by_effects
from jaxgmm.frames.fitting import Input, Sized, Stage
from jaxgmm.frames.formulas import Evaluator
from jaxgmm.models.poisson import Packing

_WASTE = 2  # the most cells for each observation in a plain rectangle


class CountSample(NamedTuple):
    rows: Rows
    complete: Bool[np.ndarray, " n"]
    """The rows that have a mean: those used, and those of units that say nothing about θ."""
    zero_units: pd.Index
    periods: Int[np.ndarray, " k"]
    """The periods of the rows used."""
    notes: list[str]


def read_exposure(name: Hashable, outcome: Columns, evaluator: Evaluator) -> Columns:
    if not isinstance(name, str):
        raise TypeError(f"exposure must be the name of a column, or a term such as 'exp(offset)', not {name!r}.")
    exposure = evaluator.variables([name], numeric=True)
    if len(exposure.names) != 1:
        raise ValueError(f"exposure must be one column, but is {list(exposure.names)}. For a product, use I(a * b).")
    values, counts = exposure.values[:, 0], outcome.values[:, 0]
    if (impossible := (values < 0) | ((values == 0) & (counts > 0))).any():
        row = impossible.argmax()
        raise ValueError(
            f"The exposure {name!r} must be positive, but is {values[row]:g} in {evaluator.table.row(impossible)}, "
            f"where the count is {counts[row]:g}. Give it in levels, not logs."
        )
    return exposure


def select_counts(
    table: Table, index: PanelIndex, y: Float[np.ndarray, " n"], unusable: Sequence[Exclusion], time_effects: bool
) -> CountSample:
    """Leave out the rows whose share of their unit's total is fitted exactly, whatever θ is."""
    exclusions, n_units = list(unusable), len(index.units)
    used, positive = first_reason(exclusions, len(table)).codes < 0, y > 0
    complete, is_zero, notes = used.copy(), None, []
    while True:  # dropping a period can leave a unit with one row, and dropping that can leave a period of zeros
        lengths, events = (np.bincount(index.unit[rows], minlength=n_units) for rows in (used, used & positive))
        is_zero = (lengths > 0) & (events == 0) if is_zero is None else is_zero
        exclusions += [
            ("the unit's count is always zero", is_zero[index.unit]),
            ("the unit has no other usable row", (lengths == 1)[index.unit]),
        ]
        units = (lengths > 1) & (events > 0)
        used &= units[index.unit]
        active = np.bincount(index.period[used & positive], minlength=index.n_periods) > 0
        if not time_effects:
            break
        if (lost := used & ~active[index.period]).any():
            exclusions.append(("every count in the period is zero", lost))
            names = first_few([index.period_name(period) for period in np.unique(index.period[lost])])
            warn(f"Every count is zero in {names}, so the time effect is −∞. These {lost.sum():,} rows are dropped.")
        elif (lost := separated_by_effects([index.unit, index.period], positive, used)).any():
            exclusions.append((BY_EFFECTS, lost))
            notes += note_separated(table, lost)
            complete &= ~lost
        else:
            break
        used &= ~lost

    reasons = first_reason(exclusions, len(table))
    if not used.any():
        step = f" The time step is {index.step}." if index.has_time else ""
        raise EstimationError(
            f"No unit has two usable rows and a positive count. Rows are lost as follows: {tally(reasons)}.{step}"
        )
    notes += [
        f"{lost.sum():,} of {n_units:,} units {why}, say nothing about the parameters and are dropped "
        f"({index.units.name} = {first_few([show(label) for label in index.units[lost][:6]])})."
        for lost, why in ((is_zero, "are always zero"), (~units & ~is_zero, "have fewer than two usable rows"))
        if lost.any()
    ]
    rows = Rows(table, reasons, np.where(used, (np.cumsum(units) - 1)[index.unit], -1))
    complete &= active[index.period] | (not time_effects)
    return CountSample(rows, complete, index.units[is_zero], np.flatnonzero(active), notes)  # pyright: ignore


class Layout(NamedTuple):
    """Some rows of the data as a rectangle of cells, a few times their number at most."""

    cells: Int[np.ndarray, "B W"]
    """The row of the data in each cell, or −1."""
    units: Bool[np.ndarray, " all"]
    packing: Packing

    @staticmethod
    def of(index: PanelIndex, used: Bool[np.ndarray, " n"]) -> "Layout":
        lengths = np.bincount(index.unit[used], minlength=len(index.units))
        units = lengths > 0
        cells, lengths = index.rows[units], lengths[units]
        present, count = used[cells] & (cells >= 0), int(lengths.sum())
        periods = np.flatnonzero(present.any(axis=0))
        first, stop = periods[0], periods[-1] + 1
        if len(lengths) * (stop - first) <= _WASTE * count:
            return Layout(np.where(present, cells, -1)[:, first:stop], units, Packing(np.arange(first, stop)))  # pyright: ignore

        is_folded = len(lengths) * lengths.max() > _WASTE * count
        width = -(-count // len(lengths)) if is_folded else lengths.max()
        heights = -(-lengths // width)
        shift = (np.cumsum(heights) - heights) * width - (np.cumsum(lengths) - lengths)
        packed = np.full((heights.sum(), width), -1)
        packed.ravel()[np.arange(count) + np.repeat(shift, lengths)] = cells[present]
        owner = np.repeat(np.arange(len(lengths)), heights) if is_folded else None
        return Layout(packed, units, Packing(index.period[packed], owner, len(lengths)))  # pyright: ignore

    @property
    def sized_packing(self) -> Stage[Packing]:
        """Spare rows are empty, and where units are folded they join the last one."""
        period, owner, units = self.packing.period, self.packing.owner, int(self.units.sum())
        folds = () if owner is None else (Sized.rows(np.asarray(owner), units - 1), Sized.count(units))
        periods = Sized.rows(np.asarray(period)) if period.ndim == 2 else period
        return Stage("float64", Packing, periods, *folds, compiled=False)

    def input(self, columns: Columns, single: bool = False) -> Input:
        return Input(columns, self.cells, single, "missing")

    def places(self, rows: Int[np.ndarray, " k"]) -> Int[np.ndarray, " k"]:
        """Return the cell of each of these rows of the data, in flat order."""
        places = np.zeros(self.cells.max() + 1, int)
        places[self.cells[self.cells >= 0]] = np.flatnonzero(self.cells >= 0)
        return places[rows]

    def marks(self, where: Bool[np.ndarray, "B W"], length: int) -> Bool[np.ndarray, " n"]:
        """Mark the rows of the data that lie in these cells, none of which is empty."""
        rows = np.zeros(length, bool)
        rows[self.cells[np.nonzero(where)]] = True
        return rows
