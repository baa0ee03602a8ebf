"""Notice NumPy's random draws in a traced function, where they freeze into constants."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np

_GENERATORS = (np.random.Generator, np.random.RandomState)


def watch_numpy(function: Callable[..., Any]) -> Callable[[], bool]:
    """Return a test of whether NumPy's global generator, or one in the scope of `function`, has drawn since."""
    generators = [value for value in _in_scope(function, set()) if isinstance(value, _GENERATORS)]

    def state() -> bytes:
        return pickle.dumps([np.random.get_state(legacy=False), generators])

    before = state()
    return lambda: state() != before


def _in_scope(value: Any, seen: set[int]) -> Iterator[Any]:
    """Yield a value and, for a function, its globals and all that it encloses."""
    if id(value) in seen:
        return
    seen.add(id(value))
    yield value
    if isinstance(value, partial):
        for part in (value.func, *value.args, *value.keywords.values()):
            yield from _in_scope(part, seen)
    elif isinstance(value, FunctionType):
        yield from list(value.__globals__.values())
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # a variable that is not yet assigned
                yield from _in_scope(cell.cell_contents, seen)
    elif callable(value):
        yield from _in_scope(getattr(value, "__wrapped__", None), seen)
