"""Pickles of results that every later release opens. The format is described in docs/formats.md.

A result's insides are private and free to change, but the public call that made it keeps working. A pickle holds that
call and what the result shows. The call is repeated only when a method needs the insides.
"""

import copy
import functools
import inspect
import pickle
from collections.abc import Callable, Iterator, Mapping
from importlib import import_module
from typing import Any, NamedTuple, ParamSpec, Self, TypeVar, cast

import numpy as np
import pandas as pd

from jaxgmm.core import warn
from jaxgmm.former import keeps_stored_name
from jaxgmm.frames.chunks import Uncut, fit_in_chunks, whole_of
from jaxgmm.frames.data import Files, Table, is_dataset
from jaxgmm.frames.fitting import front_ends
from jaxgmm.frames.results._format1 import stored_values
from jaxgmm.frames.storage import PYTHON, Saved, call_again, capture, dump, figures_agree, read_remains, repeat
from jaxgmm.runtime import TPU_ADVICE, float_name, is_tracing, leaves_tpu, outside_traces

FORMAT = 3
"""The newest. It differs from 2 only for a result from files, and others are still written as 2."""

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made", bound="Stored")


class Origin(NamedTuple):
    """A front end's name and arguments, then those of each method that was called on its result."""

    table: Table
    calls: tuple[tuple[str, dict[str, Any]], ...]

    def then(self, method: str, /, **arguments: Any) -> "Origin":
        return Origin(self.table, (*self.calls, (method, arguments)))


class Stored:
    """A result that knows how it was made. One that was opened from a pickle holds only a `Saved`."""

    _origin: Origin
    _is_immutable = True  # so `simulate` need not trace a function again that only reads a result

    def _key_figures(self) -> tuple[list[float], list[float]]:
        """Return numbers that a repeat must reproduce, and the scale on which each is compared."""
        raise NotImplementedError

    def __getattribute__(self, name: str) -> Any:
        saved = object.__getattribute__(self, "__dict__").get("_saved")
        if saved is not None and not name.startswith("__"):
            return saved.attribute(type(self), name)
        if name in front_ends.METHODS_ON_ROWS and hasattr(type(self), name) and _is_in_chunks(self):
            return _on_rows(self, name)
        return object.__getattribute__(self, name)

    def __reduce__(self) -> tuple[Any, ...]:
        if saved := vars(self).get("_saved"):
            return restore, (saved.record,)
        data, calls = whole_of(self._origin.table), self._origin.calls
        stored_calls, holds_code = dump(calls)
        shown, refusals = capture(self, Stored)
        record = {
            "kinds": [kind.__name__ for kind in type(self).__mro__],
            "shown": shown,
            "refusals": refusals,
            **_stored_data(data),
            "calls": stored_calls,
            "python": PYTHON if holds_code else None,
            "figures": self._key_figures(),
        }
        return restore, (record,)

    def __copy__(self) -> Self:
        return self  # it is immutable

    def __deepcopy__(self, _: Any) -> Self:
        return self


def _is_in_chunks(result: Stored) -> bool:
    origin = vars(result).get("_origin")
    return origin is not None and origin.table.is_chunk


def _on_rows(result: Stored, name: str) -> Any:
    """Return an attribute that needs all the rows, of a result from chunks."""
    member = getattr(type(result), name)
    if isinstance(member, property):
        return getattr(_from_whole(result, name), name)

    @functools.wraps(member.__get__(result))
    def call(*args: Any, **kwargs: Any) -> Any:
        if (
            name == "predict"
            and (args[0] if args else kwargs.get("data")) is not None
            and not kwargs.get("unit_effects")
        ):
            return member(result, *args, **kwargs)
        return getattr(_from_whole(result, name), name)(*args, **kwargs)

    return call


def _from_whole(result: Stored, method: str) -> Any:
    """Repeat a result's calls on the whole table. Files have none, and refuse the method."""
    table, calls = result._origin
    if not table.has_whole:
        front_ends.IN_CHUNKS[calls[0][0]].check(method)
    if "_whole" not in vars(result):
        with outside_traces():  # `refit` may be the first to ask, inside a replication
            vars(result)["_whole"] = call_again(calls, Uncut.behind(table))
    return vars(result)["_whole"]


def _stored_data(data: Table | Files) -> dict[str, Any]:
    if isinstance(data, Files):
        return {"format": 3, "data": dump((data.dataset, {}))[0], "stamps": data.stamps}
    return {"format": 2, "data": dump((data.frame.set_axis(data.labels), dict(data.matrices)))[0]}


def was_stored_without(result: Stored, name: str) -> bool:
    """Whether asking for an attribute would repeat the call, as for one that the writing release lacked."""
    saved = vars(result).get("_saved")
    return saved is not None and name not in saved.record["shown"]


def with_origin(result: Made, origin: Origin) -> Made:
    vars(result)["_origin"] = origin
    return result


def recorded(
    front_end: Callable[Arguments, Made], tabulate: Callable[..., Table] | None = None
) -> Callable[Arguments, Made]:
    """Have a front end's result remember the call. The front end gets its `data` as a `Table`.

    One that takes no data has a function to `tabulate` its arguments.
    """
    signature = inspect.signature(front_end)

    @functools.wraps(front_end)
    def record(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Made:
        try:
            arguments = signature.bind(*args, **kwargs).arguments
        except TypeError as error:
            raise TypeError(f"{front_end.__name__}(): {error}") from None
        arguments |= arguments.pop("options", {})
        if is_tracing([list(value.values()) if isinstance(value, Mapping) else value for value in arguments.values()]):
            raise TypeError(
                f"{front_end.__name__} reads and checks its data on the host, so it cannot run inside jit, vmap or "
                "simulate. Call it once outside, and inside call that result's refit({'y': y}) with the new columns."
            )
        given, device = None if tabulate else arguments.pop("data"), None
        if "device" in signature.parameters:
            device = arguments.pop("device", None)
        data = _read_data(given) if tabulate is None else tabulate(**arguments)
        arguments = {name: _snapshot(value) for name, value in arguments.items()}

        def read(table: Any) -> Made:
            return front_end(**arguments, **{} if tabulate else {"data": table})  # pyright: ignore[reportCallIssue]

        found = fit_in_chunks(front_end.__name__, read, data, arguments, device)
        result, table = found or (read(data), cast(Table, data))
        if leaves_tpu(float_name(arguments.get("dtype", "float64"))):
            warn(TPU_ADVICE)
        return with_origin(result, Origin(table, ((front_end.__name__, arguments),)))

    return record


def _read_data(data: Any) -> Table | Files:
    if isinstance(data, Files):
        return data
    return Files(data) if is_dataset(data) else Table.of(data)


def _snapshot(value: Any) -> Any:
    """Copy what the user might change after the call, or what can be read only once."""
    if isinstance(value, Mapping):
        return {name: _snapshot(item) for name, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_snapshot, value))
    if hasattr(value, "__next__") or isinstance(value, type({}.keys()) | type({}.values())):
        return list(value)
    return copy.copy(value) if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) else value


@keeps_stored_name
def restore(record: dict[str, Any]) -> Stored:
    """Open a pickled result."""
    if record["format"] > FORMAT:
        raise pickle.UnpicklingError(f"The result has format {record['format']}, from a newer jaxgmm. Upgrade it.")
    return _restore_format_1(record) if record["format"] == 1 else _opened(Saved(record))


def _opened(saved: Saved) -> Stored:
    """Make an instance of the stored class, or of the nearest base that still has its name."""
    package = import_module("jaxgmm")
    for name in package.__all__:
        getattr(package, name)  # imports the front ends, and so their classes
    known = {kind.__name__: kind for kind in _descendants(Stored)}
    result = object.__new__(next(known[name] for name in saved.record["kinds"] if name in known))
    vars(result)["_saved"] = saved
    return result


def _descendants(kind: type) -> Iterator[type]:
    yield kind
    for child in kind.__subclasses__():
        yield from _descendants(child)


def _restore_format_1(record: dict[str, Any]) -> Stored:
    """This format holds few numbers, so repeat its call at once. If that gives others or none, show the stored."""
    try:
        result = repeat(record, record["data"], record["matrices"])
    except Exception as error:
        result, cause = None, f"it cannot be computed again: {error}"
    else:
        if figures_agree(result, record):
            return result
        cause = (
            "when it is computed again its numbers have changed. A later release may have corrected them, or a "
            "function that it uses may have been edited. Fit again to see the new ones."
        )
    warn(note := f"This result shows the estimates that were stored, but {cause}")
    remains = read_remains(record["state"])
    values = stored_values(remains, record["figures"][0], note)
    upgraded = {name: record[name] for name in ("calls", "python", "figures")} | {
        "format": 2,
        "kinds": [remains.kind, "Result"],
        "shown": {key: dump(value)[0] for key, value in values.items()},
        "refusals": {},
        "data": dump((record["data"], record["matrices"]))[0],
    }
    return _opened(Saved(upgraded, result))
