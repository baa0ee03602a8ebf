"""What a piece of a term evaluates to, with the rows in which it is missing."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

Call = Callable[[Sequence[Any]], Any]


class Value(NamedTuple):
    data: Any
    missing: Any = np.False_
    """A flag for each row, or one for all. `data` may hold anything there."""
    step: Any = None
    """The `Operation` that computed it, unless it reads no column."""

    @staticmethod
    def of(data: Any, inputs: Sequence["Value"], length: int) -> "Value":
        """Mark the rows in which `data` is NaN or an input is missing. A summary, such as a mean, has no rows."""
        if _is_column(data) and len(data) == length:
            is_boolean = data.dtype == object and pd.api.types.infer_dtype(data) == "boolean"
            return Value(data == 1 if is_boolean else data, union(inputs) | np.asarray(pd.isna(data)))
        is_summary = np.isscalar(data) or (isinstance(data, pd.Series | np.ndarray) and np.shape(data)[:1] != (length,))
        return Value(data) if is_summary else Value(data, union(inputs))

    @property
    def marked(self) -> Any:
        """The data with NaN where they are missing."""
        if not (_is_column(self.data) and np.any(self.missing)):
            return self.data
        return pd.Series(as_number(self).data).mask(self.missing)

    @property
    def labelled(self) -> Any:
        """The same for categories, where True and 1 keep their spelling."""
        if _is_column(self.data) and np.any(self.missing) and self.data.dtype.kind in "biu":
            return pd.Series(self.data).astype(np.dtype(object)).mask(self.missing)
        return self.marked


def _is_column(data: Any) -> bool:
    return type(data) in (pd.Series, np.ndarray) and data.ndim == 1


def union(values: Sequence[Value]) -> Any:
    return reduce(np.logical_or, (value.missing for value in values), np.False_)


def as_number(value: Value) -> Value:
    is_boolean = _is_column(value.data) and value.data.dtype.kind == "b"
    return value._replace(data=value.data.astype(np.dtype(float))) if is_boolean else value


def as_condition(value: Value) -> Value:
    """Read a column of zeros and ones as booleans."""
    if _is_column(value.data) and (np.isin(value.data, (0, 1)) | value.missing).all():
        return value._replace(data=value.data == 1)
    return value


def cancelled(difference: Value, whole: Value, rounding: float) -> Value:
    """Return zeros for a difference that in every row is only the rounding error of its parts."""
    if not all(_is_column(data) and data.dtype.kind == "f" for data in (difference.data, whole.data)):
        return difference
    known = ~difference.missing
    if not np.ndim(known) or not known.any():
        return difference
    left, size = (np.abs(np.asarray(value.data)[known]) for value in (difference, whole))
    is_noise = np.isfinite(size).all() and (left <= rounding * (size + size.mean())).all()
    return difference._replace(data=0 * abs(difference.data)) if is_noise else difference


def on_known_rows(call: Call, inputs: Sequence[Value], length: int) -> Any:
    """Call a function without the rows in which an input is missing. Those are NaN in a column that it returns."""
    known = np.broadcast_to(~union(inputs), length)
    data = call([value.data[known] if np.ndim(value.missing) else value.data for value in inputs])
    if not _is_column(data) or len(data) != known.sum():
        return data
    return pd.Series(data).set_axis(np.flatnonzero(known)).reindex(range(length))


def chosen(inputs: Sequence[Value], function: str) -> list[Value]:
    """Return the condition of np.where, .where or .mask, and what it picks. A row is missing if one of them is."""
    at = int(function.startswith("."))
    first = np.asarray(inputs[at].data, bool) != (function == ".mask")
    branches = [value.missing for place, value in enumerate(inputs) if place != at] + [np.False_] * 2
    return [inputs[at], Value(None, np.where(first, branches[0], branches[1]))]
