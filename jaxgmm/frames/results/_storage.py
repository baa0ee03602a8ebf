"""Pickles of results that every later release opens. The format is described in docs/results.md.

A result's insides are private and free to change, but the public call that made it keeps working. A pickle holds
both. The software that wrote it restores the insides; any other repeats the call, and compares the numbers.
"""

import copy
import functools
import hashlib
import inspect
import io
import pickle
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib import import_module
from importlib.metadata import version
from types import CodeType
from typing import Any, NamedTuple, ParamSpec, TypeVar

import cloudpickle
import numpy as np
import pandas as pd

from jaxgmm.batch import software
from jaxgmm.core import EstimationWarning, warn
from jaxgmm.frames.data import Table
from jaxgmm.runtime import precision

FORMAT = 1
_PYTHON = "{}.{}".format(*sys.version_info)

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made", bound="Stored")


class Origin(NamedTuple):
    """A front end's name and arguments, then those of each method that was called on its result."""

    table: Table
    calls: tuple[tuple[str, dict[str, Any]], ...]

    def then(self, method: str, **arguments: Any) -> "Origin":
        return Origin(self.table, (*self.calls, (method, arguments)))


class Stored:
    """A result that knows how it was made."""

    _origin: Origin

    def _key_figures(self) -> tuple[list[float], list[float]]:
        """Return numbers that a repeat must reproduce, and the scale on which each is compared."""
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        table = self._origin.table
        calls, holds_code = _dump(self._origin.calls, table)
        record = {
            "format": FORMAT,
            "data": table.frame.set_axis(table.labels),
            "matrices": dict(table.matrices),
            "calls": calls,
            "python": _PYTHON if holds_code else None,
            "figures": self._key_figures(),
            "software": _software(),
            "state": _dump((type(self), vars(self)), table)[0],
        }
        return restore, (record,)


def with_origin(result: Made, origin: Origin) -> Made:
    vars(result)["_origin"] = origin
    return result


def recorded(front_end: Callable[Arguments, Made]) -> Callable[Arguments, Made]:
    """Have a front end's result remember the call. The front end gets its `data` as a `Table`."""
    signature = inspect.signature(front_end)

    @functools.wraps(front_end)
    def record(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Made:
        try:
            arguments = signature.bind(*args, **kwargs).arguments
        except TypeError as error:
            raise TypeError(f"{front_end.__name__}(): {error}") from None
        arguments |= arguments.pop("options", {})
        table = Table.of(arguments.pop("data"))
        arguments = {name: _snapshot(value) for name, value in arguments.items()}
        result = front_end(data=table, **arguments)  # pyright: ignore[reportCallIssue]
        return with_origin(result, Origin(table, ((front_end.__name__, arguments),)))

    return record


def _snapshot(value: Any) -> Any:
    """Copy what the user might change after the call, or what can be read only once."""
    if isinstance(value, Mapping):
        return {name: _snapshot(item) for name, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_snapshot, value))
    if hasattr(value, "__next__") or isinstance(value, type({}.keys()) | type({}.values())):
        return list(value)
    return copy.copy(value) if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) else value


def restore(record: dict[str, Any]) -> Stored:
    """Open a pickled result."""
    if record["format"] > FORMAT:
        raise pickle.UnpicklingError(f"The result has format {record['format']}, from a newer jaxgmm. Upgrade it.")
    if record["python"] not in (None, _PYTHON):
        raise pickle.UnpicklingError(
            f"The result holds code, such as a moment function, that only Python {record['python']} can read. Open it "
            "there. A function that is imported from a module is stored by name, and has no such limit."
        )
    table = replace(Table.of(record["data"]), matrices=record["matrices"])
    if record["software"] == _software():
        kind, state = _load(record["state"], table)
        result = object.__new__(kind)
        vars(result).update(state)
        return result
    result = _repeat(_load(record["calls"], table), table)
    _compare_figures(result, *record["figures"])
    return result


restore.__module__ = "jaxgmm.frames._storage"  # as pickles name it


def _repeat(calls: tuple[tuple[str, dict[str, Any]], ...], table: Table) -> Stored:
    (name, arguments), *methods = calls
    with warnings.catch_warnings(action="ignore", category=EstimationWarning):  # given once already, and in `notes`
        result = getattr(import_module("jaxgmm"), name)(data=table, **arguments)
        for name, arguments in methods:
            result = getattr(result, name)(**arguments)
    return result


def _compare_figures(result: Stored, stored: list[float], scales: list[float]) -> None:
    found = result._key_figures()[0]
    margins = 1e-3 * np.nan_to_num(scales) + 1e-12 * np.nan_to_num(np.abs(stored))
    if len(found) != len(stored) or not np.isclose(found, stored, 0, margins, equal_nan=True).all():
        warn(
            "This result was stored by other software, so it was computed again, and its numbers have changed. A "
            "later release may have corrected them, or a function that it uses may have been edited. The stored "
            f"estimates or statistics, then their standard errors or p-values, were {np.array(stored)}."
        )


@functools.cache
def _software() -> str:
    described = repr([software(), *map(version, ("pandas", "cloudpickle"))])
    return hashlib.sha256(described.encode()).hexdigest()


def _dump(value: Any, table: Table) -> tuple[bytes, bool]:
    """Pickle without the data, which are stored once. Also say whether any function was stored as bytecode."""
    file, code = io.BytesIO(), []

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, obj: Any) -> str | None:
            if isinstance(obj, CodeType):
                code.append(obj)
            return "data" if obj is table else None

    Pickler(file, protocol=5).dump(value)
    return file.getvalue(), bool(code)


def _load(stored: bytes, table: Table) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, pid: str) -> Table:
            return table

    with precision("float64"):  # or JAX would round its arrays
        return Unpickler(io.BytesIO(stored)).load()
