"""How precise a column is, and so which of its differences are only rounding error."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxgmm.frames.data._columns import Columns
from jaxgmm.frames.data._table import Table, as_float, is_numeric

DOUBLE, SINGLE = float(np.finfo(np.float64).eps ** 0.75), float(16 * np.finfo(np.float32).eps)
"""The relative error that a few operations may leave in float64 and float32."""
_SAMPLE = 64


def rounding(table: Table, names: Iterable[Hashable]) -> float:
    """Return the relative error of what is computed from these columns."""
    columns = (table.column(name) for name in names if name in table.frame.columns)
    return SINGLE if any(is_numeric(column) and _was_single(column) for column in columns) else DOUBLE


def _was_single(column: pd.Series) -> bool:
    """Whether the values were rounded to float32, whatever their type now: Stata's floats often arrive widened."""
    if column.dtype.kind in "iub":
        return False
    values = as_float(column)
    values = values[(values != 0) & (np.abs(values) < 1e38)]
    values = values[:: len(values) // _SAMPLE + 1]
    if (values % 0.125 == 0).all() and (column.dtype.itemsize > 4 or (np.abs(values) < 2**24).all()):  # pyright: ignore
        return False  # years, counts and their like are exact
    narrow = values.astype(np.float32)
    if (narrow == values).all():
        return True
    has_seven_digits = any(float(f"{value:.6g}") != value for value in values)
    return has_seven_digits and all(float(str(short)) == value for short, value in zip(narrow, values, strict=True))


def steadied(columns: Columns, unit: Int[np.ndarray, " n"], table: Table) -> Columns:
    """Make exactly constant within units those columns that are so but for rounding error."""
    few = np.flatnonzero(unit % (unit.max() // _SAMPLE + 1) == 0)
    for values, variables in zip(columns.values.T, columns.variables, strict=True):
        if _is_near(values[few], _largest(values[few], unit[few]), SINGLE):
            level = _largest(values, unit)
            if (values - level)[~np.isnan(values)].any() and _is_near(values, level, rounding(table, variables)):
                values[:] = np.where(np.isnan(values), np.nan, level)
    return columns


def _largest(values: Float[np.ndarray, " n"], unit: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    largest = np.full(unit.max() + 1, np.nan)
    np.fmax.at(largest, unit, values)
    return largest[unit]


def _is_near(values: Float[np.ndarray, " n"], level: Float[np.ndarray, " n"], error: float) -> bool:
    known = ~np.isnan(values)
    size = np.abs(level[known])
    return bool(known.any() and (level[known] - values[known] <= error * (size + size.mean())).all())
