"""The rows and units of a panel that give an equation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxgmm.core import EstimationError
from jaxgmm.frames.data._columns import Columns
from jaxgmm.frames.data._panel_index import PanelIndex
from jaxgmm.frames.data._rows import Rows, first_reason, tally
from jaxgmm.frames.data._table import Table, show
from jaxgmm.models.shared import transformed_rows
from jaxgmm.runtime import to_host

_NO_PARTNER = {
    "fd": "no complete previous period to difference from",
    "fod": "no complete later period to deviate from",
}


class PanelSample(NamedTuple):
    rows: Rows
    units: Bool[np.ndarray, " all"]
    """The units that have an equation. The two grids hold these alone."""
    complete: Bool[np.ndarray, "N T"]
    transformed: Bool[np.ndarray, "N T"]
    notes: list[str]


def select_rows(
    table: Table, index: PanelIndex, required: Sequence[Columns], transform: str, system: bool
) -> PanelSample:
    """Find the rows with an equation: in a system the complete ones, otherwise those that can be transformed."""
    exclusions = [reason for columns in required for reason in columns.exclusions()]
    whole = first_reason(exclusions, len(table)).codes < 0
    complete = whole[index.rows] & (index.rows >= 0)
    transformed = to_host("float64", transformed_rows, complete.T, transform).T
    own_period = np.roll(transformed, -1, axis=1) if transform == "fod" else transformed
    if not system:
        exclusions.append((_NO_PARTNER[transform], ~own_period[index.unit, index.period]))
    reasons = first_reason(exclusions, len(table))
    if not transformed.any():
        raise EstimationError(
            f"No unit has enough consecutive periods for a transformed equation; the time step is {index.step}. "
            f"Rows are lost as follows: {tally(reasons)}. Use shorter lags, or check the time column."
        )

    units = np.asarray((complete if system else transformed).any(axis=1))
    owner = np.where(whole & units[index.unit], (np.cumsum(units) - 1)[index.unit], -1)
    notes = []
    if not units.all():
        lost = ", ".join(map(show, index.units[~units][:5])) + (", ..." if (~units).sum() > 5 else "")
        notes.append(
            f"{(~units).sum():,} of {len(units):,} units give no equation and are dropped ({index.units.name} = "
            f"{lost}), through gaps, missing values or too few periods: {tally(reasons[~units[index.unit]])}."  # pyright: ignore
        )
    return PanelSample(Rows(table, reasons, owner), units, complete[units], transformed[units], notes)
