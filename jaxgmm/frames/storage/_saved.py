"""An opened result: it answers with what was stored, and repeats its call only for anything else."""

import functools
import inspect
import pickle
import sys
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from types import FunctionType
from typing import Any

import numpy as np

from jaxgmm.batch import Summary
from jaxgmm.core import EstimationError, muted, warn
from jaxgmm.former import upgrade_arguments
from jaxgmm.frames.data import Files, Table
from jaxgmm.frames.storage._plain import load
from jaxgmm.frames.storage._shown import call_text
from jaxgmm.runtime import outside_traces

PYTHON = "{}.{}".format(*sys.version_info)
_ABSENT = object()


class Saved:
    """A record of format 2. What it shows is never mixed with what a repeat computes."""

    def __init__(self, record: dict[str, Any], repeated: Any = None) -> None:
        self.record, self._repeated = record, repeated

    def attribute(self, kind: type, name: str) -> Any:
        """Look `name` up as an instance of `kind` would. Merely finding a method, or none, repeats nothing."""
        member = inspect.getattr_static(kind, name, _ABSENT)
        if isinstance(member, FunctionType):
            return self._method(member, name)
        if (value := self._shown(name)) is not _ABSENT:
            return value
        if member is _ABSENT and name not in getattr(kind, "__dataclass_fields__", ()):
            raise AttributeError(f"{kind.__name__!r} object has no attribute {name!r}")
        return getattr(self._insides(name), name)

    def _method(self, method: FunctionType, name: str) -> Any:
        def call(*args: Any, **kwargs: Any) -> Any:
            value = self._shown(call_text(method, name, *args, **kwargs))
            if value is _ABSENT:
                return getattr(self._insides(f"{name}()"), name)(*args, **kwargs)
            return Summary(value) if name == "summary" else value

        functools.update_wrapper(call, method.__get__(self))  # with the bound method's signature
        return call

    def _shown(self, key: str) -> Any:
        if key in self.record["refusals"]:
            raise ValueError(self.record["refusals"][key])
        with suppress(KeyError, ImportError, AttributeError):  # not stored, or of a class that is gone
            return load(self.record["shown"][key])
        return _ABSENT

    def _insides(self, needed_by: str) -> Any:
        with outside_traces():  # `refit` may be the first to ask, inside a replication
            try:
                self._repeated = self._repeated or repeat(self.record, *load(self.record["data"]))
            except Exception as error:
                raise EstimationError(
                    f"{needed_by} needs the stored call to be repeated, which now fails: {error} "
                    "The stored estimates and summary are still there."
                ) from error
            unchanged = figures_agree(self._repeated, self.record)
        if not unchanged:
            warn(
                f"{needed_by} rests on a repeat of the stored call, and its numbers have changed. A later release may "
                "have corrected them, or a function that it uses may have been edited. The estimates and summary "
                "that this result shows are still the stored ones. Fit again to see the new ones."
            )
        return self._repeated


def repeat(record: dict[str, Any], frame: Any, matrices: dict[Any, np.ndarray]) -> Any:
    """Make a record's calls again."""
    if record["python"] not in (None, PYTHON):
        raise pickle.UnpicklingError(
            f"The result holds code, such as a moment function, that only Python {record['python']} can read. Open it "
            "there. A function that is imported from a module is stored by name, and has no such limit."
        )
    data = Files(frame, record["stamps"]) if "stamps" in record else replace(Table.of(frame), matrices=matrices)
    return call_again(load(record["calls"], data), data)


def call_again(calls: Any, data: Any) -> Any:
    """Call a front end by its name, and then each method on the last one's result."""
    (name, arguments), *methods = calls
    with muted():  # given once already, and in `notes`
        front_end = getattr(import_module("jaxgmm"), name)
        result = front_end(**arguments, **{"data": data} if "data" in inspect.signature(front_end).parameters else {})
        for name, arguments in methods:
            result = getattr(result, name)(**upgrade_arguments(name, arguments))
    return result


def figures_agree(result: Any, record: dict[str, Any]) -> bool:
    """Whether a repeat gives the stored numbers, to a thousandth of their scale."""
    found, (stored, scales) = result._key_figures()[0], record["figures"]
    margins = 1e-3 * np.nan_to_num(scales) + 1e-12 * np.nan_to_num(np.abs(stored))
    return len(found) == len(stored) and np.isclose(found, stored, 0, margins, equal_nan=True).all()
