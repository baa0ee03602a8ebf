"""The part of a column that an estimator uses, for checks on the host."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxgmm.frames.data._rows import Rows


class Variation(NamedTuple):
    rows: Int[np.ndarray, " r"]
    """Those of the data that enter, by unit and period."""
    owner: Int[np.ndarray, " r"]
    period: Int[np.ndarray, " r"] | None
    kind: str
    """One of "within", "fod" (of the same rank), "first_difference", "fd" and "between". Others keep the levels."""
    equation: Hashable = None
    """Of a system, whose equations have different rows."""

    @staticmethod
    def of(rows: Rows, kind: str = "levels", period: Int[np.ndarray, " n"] | None = None) -> "Variation":
        used = np.flatnonzero(rows.owner >= 0)
        place = rows.owner[used] if period is None else rows.owner[used] * (period.max() + 1) + period[used]
        used = used[np.argsort(place, stable=True)]
        return Variation(used, rows.owner[used], None if period is None else period[used], kind)

    def levels(self, values: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "k r"]:
        return values.T.take(self.rows, axis=1)

    def transformed(self, levels: Float[np.ndarray, "k r"]) -> Float[np.ndarray, "k r"]:
        """Rows without an equation are zero, and so exactly is a constant that is removed."""
        if self.kind in ("fd", "first_difference") and self.period is not None:
            follows = (np.diff(self.owner, prepend=-1) == 0) & (np.diff(self.period, prepend=0) == 1)
            return np.diff(levels, axis=1, prepend=0) * follows
        if self.kind not in ("within", "fod", "between"):
            return levels
        starts = np.flatnonzero(np.diff(self.owner, prepend=-1))
        sizes = np.diff(starts, append=len(self.owner))
        if self.kind != "between":
            levels = levels - np.repeat(levels[:, starts], sizes, axis=1)
        means = np.repeat(np.add.reduceat(levels, starts, axis=1) / sizes, sizes, axis=1)
        return means if self.kind == "between" else levels - means

    def marks_a_period(self, levels: Float[np.ndarray, "k r"]) -> Bool[np.ndarray, " k"]:
        """Find the dummies for one period."""
        period = self.period
        if period is None:
            return np.zeros(len(levels), bool)
        is_dummy = (column[0] in (0, 1) and (column == (period == period[column.argmax()])).all() for column in levels)
        return np.fromiter(is_dummy, bool)
