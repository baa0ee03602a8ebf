"""Terms that run down the rows of the table, such as x.shift(1) or np.cumsum(x), and so from one unit into the next.

No list of such functions could be complete, so the term is evaluated again with the rows in another order.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxgmm.core import warn
from jaxgmm.frames.data import PanelIndex, Table
from jaxgmm.frames.formulas._replay import crosses_rows
from jaxgmm.frames.formulas._syntax import unalias
from jaxgmm.frames.formulas._values import Value

Order = Int[np.ndarray, " n"]
_COUNTS_ROWS = re.compile(r"\.(shift|diff|pct_change|rolling)\(")


class RowOrder(NamedTuple):
    """The groups that a term must stay within: a panel's units, or clusters."""

    name: str
    group: Order
    period: Order | None = None

    @staticmethod
    def of_clusters(table: Table, cluster: Any) -> "RowOrder | None":
        is_column = isinstance(cluster, str) and cluster in table.frame.columns
        return RowOrder(cluster, pd.factorize(table.column(cluster), use_na_sentinel=False)[0]) if is_column else None

    @staticmethod
    def of_panel(index: PanelIndex) -> "RowOrder":
        return RowOrder("" if index.is_series else str(index.units.name), index.unit, index.period)

    def check(self, code: str, value: Value, evaluate: Callable[[Order], Value]) -> None:
        """Refuse a term that crosses a panel's units. Clusters may be stretches of one series, so there just warn."""
        if not crosses_rows(value.step):
            return
        rank = pd.Series(self.group).groupby(self.group).cumcount() if self.period is None else self.period
        shuffled = np.random.default_rng(0).permutation(self.group.max() + 1)[self.group]
        order = np.lexsort((shuffled, rank))  # groups are interleaved, and each keeps its own order
        if _agree(value, evaluate(order), order) and not (_COUNTS_ROWS.search(code) and self._has_gaps()):
            return
        if self.period is None:
            warn(
                f"{unalias(code)} runs down the rows, from one {self.name} into the next. Unless they form one "
                f"series, keep it within each, as in x.groupby({self.name}).shift(1) for a lag."
            )
            return
        by_unit = f", with data.groupby({self.name!r})" if self.name else ""
        raise ValueError(
            f"{unalias(code)} follows the order of the rows, so it crosses units or ignores the calendar. Write "
            "lag(x, 1), diff(x) or a sum of lags such as I(x + lag(x, 1)); or build the column first, after sorting "
            f"by time{by_unit}."
        )

    def _has_gaps(self) -> bool:
        if self.period is None:
            return False
        order = np.lexsort((self.period, self.group))
        return bool(np.any((np.diff(self.group[order]) == 0) & (np.diff(self.period[order]) > 1)))


def _agree(value: Value, reordered: Value, order: Order) -> bool:
    first, second = _table(value).iloc[order], _table(reordered)
    if first.shape != second.shape or (first.isna().to_numpy() != second.isna().to_numpy()).any():
        return False
    complete = first.notna().to_numpy().all(axis=1)
    a, b = first.iloc[complete].to_numpy(), second.iloc[complete].to_numpy()
    if a.dtype.kind != "f" or b.dtype.kind != "f":
        return bool((a == b).all())
    return np.allclose(a, b, rtol=1e-7, atol=1e-7 * np.abs(a[np.isfinite(a)]).max(initial=0))


def _table(value: Value) -> pd.DataFrame:
    data: Any = getattr(value.data, "__wrapped__", value.marked)
    return pd.DataFrame(data)
