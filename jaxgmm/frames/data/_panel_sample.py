"""The rows and units of a panel that give an equation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxgmm.core import EstimationError
from jaxgmm.frames.data._columns import Columns
from jaxgmm.frames.data._messages import first_few, show
from jaxgmm.frames.data._panel_index import PanelIndex
from jaxgmm.frames.data._rows import Exclusion, Rows, first_reason, tally
from jaxgmm.frames.data._table import Table
from jaxgmm.models.shared import transformed_rows
from jaxgmm.runtime import in_class, to_host

_NO_PARTNER = {
    "fd": "no complete previous period to difference from",
    "fod": "no complete later period to deviate from",
}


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
        cells = index.unit, index.period
        reasons = first_reason([*exclusions, (_NO_PARTNER[transform], ~counted[cells])], len(table))
        if not (transformed.any() and counted.any()):
            raise EstimationError(
                f"No unit has enough consecutive periods for a transformed equation; the time step is {index.step}. "
                f"Rows are lost as follows: {tally(reasons)}. Use shorter lags, or check the time column."
            )

        units = np.asarray(in_use.any(axis=1))
        rows, notes = Rows(table, reasons, np.where(in_use[cells], (np.cumsum(units) - 1)[index.unit], -1)), []
        if not units.all():
            lost = first_few(list(map(show, index.units[~units][:6])))
            notes.append(
                f"{(~units).sum():,} of {len(units):,} units give no equation and are dropped ({index.units.name} = "
                f"{lost}), through gaps, missing values or too few periods: {tally(reasons[~units[index.unit]])}."  # pyright: ignore
            )
        return PanelSample(rows, units, index.rows[units], complete[units], transformed[units], notes)

    @property
    def periods(self) -> Int[np.ndarray, " k"]:
        """Those in which some unit is complete."""
        return np.flatnonzero(self.complete.any(axis=0))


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
