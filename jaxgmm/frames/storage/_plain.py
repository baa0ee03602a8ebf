"""Pickles in which pandas and JAX objects are plain NumPy arrays, which need neither pyarrow nor one version of pandas.

Stored results hold these layouts, so add kinds and change none.
"""

import io
import pickle
from collections.abc import Callable
from contextlib import suppress
from types import CodeType
from typing import Any

import cloudpickle
import jax
import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray
from pandas.arrays import BooleanArray, FloatingArray, IntegerArray, IntervalArray, PeriodArray

from jaxgmm.former import keeps_stored_name
from jaxgmm.runtime import precision

_MASKED = {"b": BooleanArray, "f": FloatingArray, "i": IntegerArray, "u": IntegerArray}


def dump(value: Any, refuse: type | tuple[type, ...] = ()) -> tuple[bytes, bool]:
    """Pickle `value`, unless it holds an instance of `refuse`. Also say whether a function was stored as bytecode."""
    file, code = io.BytesIO(), []

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, obj: Any) -> Any:
            if isinstance(obj, refuse):
                raise pickle.PicklingError(f"A {type(obj).__name__} is not plain data.")
            if isinstance(obj, CodeType):
                code.append(obj)
            return (rebuild, parts) if (parts := _parts(obj)) else super().reducer_override(obj)

    Pickler(file, protocol=5).dump(value)
    return file.getvalue(), bool(code)


def load(stored: bytes, data: Any = None) -> Any:
    """Unpickle. Format 1 refers to the `data`, which it stores once."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, pid: str) -> Any:
            return data

    with precision("float64"):  # or JAX would round its arrays
        return Unpickler(io.BytesIO(stored)).load()


def _parts(value: Any) -> tuple[Any, ...] | None:
    """Return a kind in `_BUILDERS` and its arguments, which are taken apart in turn."""
    match value:
        case pd.DataFrame():
            return "frame", [_values(column) for _, column in value.items()], value.index, value.columns
        case pd.Series():
            return "series", _values(value), value.index, value.name
        case pd.RangeIndex():
            return "range", value.start, value.stop, value.step, value.name
        case pd.MultiIndex():
            return "levels", list(value.levels), list(map(np.asarray, value.codes)), list(value.names)
        case pd.Index():
            return "index", _values(value), value.name, value.freqstr if isinstance(value, pd.DatetimeIndex) else None
        case ExtensionArray():
            return _array_parts(value)
        case jax.Array() if isinstance(value.dtype, np.dtype) and not value.weak_type:
            return "jax", np.asarray(value)
    return None


def _values(labelled: pd.Series | pd.Index) -> np.ndarray | ExtensionArray:
    return labelled.to_numpy() if isinstance(labelled.dtype, np.dtype) else labelled.array


def _array_parts(array: Any) -> tuple[Any, ...]:
    dtype = array.dtype
    match dtype:
        case pd.CategoricalDtype():
            return "categories", np.asarray(array.codes), array.categories, array.ordered
        case pd.PeriodDtype():
            return "periods", array.asi8, dtype.name
        case pd.IntervalDtype():
            return "intervals", array.left, array.right, array.closed
        case pd.DatetimeTZDtype():
            zone = getattr(dtype.tz, "key", None) or getattr(dtype.tz, "zone", dtype.tz)
            return "zoned", np.asarray(array.tz_convert(None)), zone
        case pd.SparseDtype():
            return "array", array.to_dense()
        case pd.ArrowDtype() if dtype.type is not str and (dtype.kind in "mM" or "dictionary" in dtype.name):
            native = array.__arrow_array__().to_pandas(date_as_object=False)
            return "array", _values(native)
    if dtype.type is str:
        codes, words = pd.factorize(array)
        return "text", codes.astype(np.min_scalar_type(-len(words) - 1)), list(words), dtype.na_value is pd.NA
    if dtype.kind in _MASKED and hasattr(dtype, "numpy_dtype"):
        return "masked", array.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0)), array.isna()
    return "array", array.to_numpy(object, na_value=None)


def _frame(columns: list[Any], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    series = {at: pd.Series(column, dtype=column.dtype) for at, column in enumerate(columns)}
    return pd.DataFrame(series, pd.RangeIndex(len(index))).set_axis(index).set_axis(names, axis=1)


def _index(values: Any, name: Any, frequency: str | None) -> pd.Index:
    index = pd.Index(values, values.dtype, name=name, tupleize_cols=False)
    with suppress(ValueError):  # pandas renames frequencies
        return pd.DatetimeIndex(index, freq=frequency) if frequency else index
    return index


def _text(codes: np.ndarray, words: list[str], nullable: bool) -> Any:
    values = np.array([*words, np.nan], object)[codes]
    usual = pd.Series([""]).dtype  # object before pandas 3
    return _values(pd.Series(values, dtype="string" if nullable else usual))


_BUILDERS: dict[str, Callable[..., Any]] = {
    "frame": _frame,
    "series": lambda values, index, name: pd.Series(values, index, values.dtype, name, copy=True),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "levels": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": _index,
    "categories": lambda codes, categories, ordered: pd.Categorical.from_codes(codes, categories, ordered),
    "periods": lambda ordinals, dtype: PeriodArray(ordinals, pd.api.types.pandas_dtype(dtype)),
    "intervals": IntervalArray.from_arrays,
    "zoned": lambda instants, zone: pd.DatetimeIndex(instants).tz_localize("UTC").tz_convert(zone).array,
    "text": _text,
    "masked": lambda values, missing: _MASKED[values.dtype.kind](values, missing),
    "array": lambda values: values,
    "jax": jax.numpy.asarray,
}


@keeps_stored_name
def rebuild(kind: str, *parts: Any) -> Any:
    """Put together what `dump` took apart."""
    return _BUILDERS[kind](*parts)
