"""What the front end raises and warns with. The pure layers return a `Status` instead."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])
_MUTED: ContextVar[list[str] | None] = ContextVar("muted", default=None)


class EstimationError(ValueError):
    """The model cannot be estimated or tested on these data. The message names cause and remedy."""


class EstimationWarning(UserWarning):
    """A result was produced, but needs the user's attention."""


def warn(message: str) -> None:
    """Issue an `EstimationWarning` that points at the user's line."""
    if (held := _MUTED.get()) is not None:
        held.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EstimationWarning, stacklevel=level)


@contextmanager
def muted() -> Iterator[list[str]]:
    """Hold back what `warn` says in this context. Python's filters belong to all threads, so they are never changed."""
    token = _MUTED.set(held := [])
    try:
        yield held
    finally:
        _MUTED.reset(token)
