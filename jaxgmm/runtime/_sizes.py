"""Size classes: a few lengths to which arrays are padded, so that samples of about one size share their programs."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxgmm.runtime._calls import to_host

_LEAST = 30
# In each decade. Round numbers, since samples often have them and subsamples lie just below.
_COARSE, _FINE = (100, 150, 200, 300, 500, 700, 1000), (100, 125, 150, 200, 250, 300, 400, 500, 600, 800, 1000)
_LARGE = 10_000  # from which the time spent on padding matters


def size_class(count: int) -> int:
    """Round a number of rows, units or clusters up to its class."""
    count = max(int(count), _LEAST)
    decade = 10 ** (len(str(count)) - 1)
    return next(size for step in (_COARSE if count < _LARGE else _FINE) if (size := step * decade // 100) >= count)


def in_class(array: Any, fill: Any = 0) -> np.ndarray:
    """Extend an array's first axis to its size class. `fill` is a value or a row."""
    array = np.asarray(array)
    spare = (size_class(len(array)) - len(array), *array.shape[1:])
    return np.concatenate([array, np.full(spare, fill, array.dtype)]) if spare[0] else array


def row_by_row(dtype: str, function: Callable[..., Any], *rows: np.ndarray, **others: Any) -> Any:
    """Call a pure function that treats each of its `rows` by itself, in the program of their size class."""
    found = to_host(dtype, function, *(in_class(array, array[0]) for array in rows), **others)
    return jax.tree.map(lambda values: values[: len(rows[0])], found)


def standard_size(count: int, least: int) -> int:
    """Round up to a power of two, for an axis that is short."""
    return max(least, 1 << (int(count) - 1).bit_length())


def padded(array: Any, *shape: int) -> np.ndarray:
    """Extend an array with zeros."""
    result = np.zeros(shape, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result
