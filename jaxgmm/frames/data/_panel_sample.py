"""The rows and units of a panel that give an equation."""

import operator
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxgmm.core import EstimationError
from jaxgmm.frames.data._columns import Columns
from jaxgmm.frames.data._messages import first_few, show
from jaxgmm.frames.data._panel_index import PanelIndex
from jaxgmm.frames.data._rows import Exclusion, Rows, count_all, count_reasons, first_reason, tally
from jaxgmm.frames.data._table import Table
from jaxgmm.models.shared import transformed_rows
from jaxgmm.runtime import in_class, to_host

_NO_PARTNER = {
    "fd": "no complete previous period to difference from",
    "fod": "no complete later period to deviate from",
}


class _Lost(NamedTuple):
    """The units without an equation."""

    count: int  # pyright: ignore[reportIncompatibleMethodOverride]
    of_all: int
    first: list[Any]
    reasons: Counter[str | None]

    @staticmethod
    def of(index: PanelIndex, kept: Bool[np.ndarray, " all"], reasons: Any) -> "_Lost":
        first = list(index.units[~kept][:6])
        return _Lost(
            int((~kept).sum()), len(kept), first, count_reasons(reasons[~kept[index.unit]]) if first else Counter()
        )

    def merged(self, other: "_Lost") -> "_Lost":
        first = sorted(self.first + other.first)[:6]
        return _Lost(self.count + other.count, self.of_all + other.of_all, first, self.reasons + other.reasons)


class PanelSample(NamedTuple):
    rows: Rows
    units: Bool[np.ndarray, " all"]
    """The units that have an equation. The grids hold these alone."""
    cells: Int[np.ndarray, "N T"]
    """The row of the data in each cell, or −1."""
    complete: Bool[np.ndarray, "N T"]
    transformed: Bool[np.ndarray, "N T"]
    notes: list[str]

    @staticmethod
    def of(
        table: Table,
        index: PanelIndex,
        exclusions: Sequence[Exclusion],
        counted: Bool[np.ndarray, "all T"],
        in_use: Bool[np.ndarray, "all T"],
        complete: Bool[np.ndarray, "all T"],
        transformed: Bool[np.ndarray, "all T"],
        transform: str,
    ) -> "PanelSample":
        """The cells `counted` are the observations. Those `in_use` belong to the model, with their units."""
        table.wait()  # which terms there are decides what is missing
        cells = index.unit, index.period
        reasons = first_reason([*exclusions, (_NO_PARTNER[transform], ~counted[cells])], len(table))
        units, counts = np.asarray(in_use.any(axis=1)), count_all(table, "rows", reasons)
        lost = table.settle("lost units", lambda: _Lost.of(index, units, reasons), _Lost.merged, binding=False)
        if not counted.any():
            table.skip()
        if not table.settle("transformed", lambda: transformed.any() and counted.any(), operator.or_):
            table.wait()
            raise EstimationError(
                f"No unit has enough consecutive periods for a transformed equation; the time step is {index.step}. "
                f"Rows are lost as follows: {tally(counts)}. Use shorter lags, or check the time column."
            )

        rows, notes = Rows(table, reasons, np.where(in_use[cells], (np.cumsum(units) - 1)[index.unit], -1)), []
        if lost.count:
            notes.append(
                f"{lost.count:,} of {lost.of_all:,} units give no equation and are dropped ({index.units.name} = "
                f"{first_few(list(map(show, lost.first)))}), through gaps, missing values or too few periods: "
                f"{tally(lost.reasons)}."
            )
        return PanelSample(rows, units, index.rows[units], complete[units], transformed[units], notes)

    @property
    def periods(self) -> Int[np.ndarray, " k"]:
        """Those in which some unit is complete."""
        found = self.rows.table.settle("periods", lambda: self.complete.any(axis=0), operator.or_)
        self.rows.table.wait()
        return np.flatnonzero(found)


def select_rows(
    table: Table, index: PanelIndex, required: Sequence[Columns], transform: str, system: bool
) -> PanelSample:
    """Find the rows with an equation: in a system the complete ones, otherwise those that can be transformed."""
    exclusions = [reason for columns in required for reason in columns.exclusions()]
    whole = first_reason(exclusions, len(table)).codes < 0
    complete = whole[index.rows] & (index.rows >= 0)
    transformed = to_host("float64", transformed_rows, in_class(complete).T, transform).T[: len(complete)]
    own_period = np.roll(transformed, -1, axis=1) if transform == "fod" else transformed
    counted = complete if system else own_period
    in_use = complete & counted.any(axis=1, keepdims=True)
    return PanelSample.of(table, index, exclusions, counted, in_use, complete, transformed, transform)
