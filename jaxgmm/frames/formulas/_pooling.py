"""What a formula learns from the data, when those are in chunks: its categories, means and spreads."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.core import EstimationError
from jaxgmm.frames.data import Table
from jaxgmm.frames.formulas._replay import crosses_rows
from jaxgmm.frames.formulas._syntax import unalias
from jaxgmm.frames.formulas._values import Value

CENTRING = {"center": None, "scale": 1, "standardize": 0}
"""With the degrees of freedom that the spread loses."""


class _Levels(NamedTuple):
    seen: pd.Index
    order: pd.Index | None
    """That of a categorical column. Other levels are sorted."""

    @staticmethod
    def of(levels: pd.Series) -> "_Levels":
        found, has_order = pd.Categorical(levels), isinstance(levels.dtype, pd.CategoricalDtype)
        return _Levels(found.remove_unused_categories().categories, found.categories if has_order else None)

    def merged(self, other: "_Levels") -> "_Levels":
        if not (len(self.seen) and len(other.seen)):
            return max(self, other, key=lambda levels: len(levels.seen))
        seen = pd.Categorical(self.seen.append(other.seen)).categories
        if self.order is None or other.order is None:
            return _Levels(seen, None)
        order = self.order.append(other.order).unique()
        return _Levels(order[order.isin(seen)], order)  # pyright: ignore[reportArgumentType]


def categories(table: Table, code: str, levels: pd.Series) -> list[Any]:
    if not table.is_chunk:
        return list(pd.Categorical(levels).categories)
    return list(table.settle(("levels", code), lambda: _Levels.of(levels), _Levels.merged).seen)


class _Moments(NamedTuple):
    rows: int
    mean: float
    squares: float

    @staticmethod
    def of(value: Value) -> "_Moments":
        known = np.asarray(value.data, float)[~np.broadcast_to(value.missing, len(value.data))]
        return _Moments(len(known), known.mean(), len(known) * known.var()) if len(known) else _Moments(0, 0, 0)

    def merged(self, other: "_Moments") -> "_Moments":
        rows, gap = self.rows + other.rows, other.mean - self.mean
        share = other.rows / max(rows, 1)
        return _Moments(rows, self.mean + share * gap, self.squares + other.squares + self.rows * share * gap**2)


def pooled_state(table: Table, code: str, function: str, inputs: list[Value]) -> dict[str, Any]:
    """Return what formulaic's function would learn from all the data, if it is one that centres."""
    if not table.is_chunk or function not in CENTRING:
        return {}
    if len(inputs) > 1:
        raise ValueError(f"in chunks {function}() takes only the variable")
    rows, mean, squares = table.settle(("centring", code), lambda: _Moments.of(inputs[0]), _Moments.merged)
    table.wait()
    lost = CENTRING[function]
    return {"center": mean, "scale": None if lost is None else np.sqrt(squares / (rows - lost))}


def check_by_row(table: Table, code: str, value: Value) -> None:
    if table.is_chunk and crosses_rows(value.step, besides=CENTRING):
        raise EstimationError(
            f"{unalias(code)} may read other rows than its own, which a fit in chunks does not have at hand. Write "
            "center(x) or scale(x) for a mean or a spread, I(x**2) for a power, or build the column first."
        )
