"""A program that waits for Python to answer it. XLA would turn an error there into its own, and hears no Ctrl-C."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from jaxgmm.runtime._cpu import new_runtime


class Waited:
    """What answers such programs, one at a time."""

    def __init__(self) -> None:
        self._lock, self.failure, self.interrupts, self._heard = threading.Lock(), None, 0, 0

    @contextmanager
    def answering(self) -> Iterator[None]:
        """Keep an error for the program's caller. The block is then left, and must answer with anything."""
        with self._lock:
            self._heard = self.interrupts
            try:
                yield
            except Exception as error:
                self.failure = self.failure or error

    def check_wanted(self) -> None:
        """End a long answer that has failed before, or for which nobody waits any more."""
        if self.failure:
            raise self.failure
        if self._heard != self.interrupts:
            raise KeyboardInterrupt


@contextmanager
def waiting_for(sources: Sequence[Waited]) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        for source in sources:
            source.interrupts += 1
        raise
    for source in sources:
        if source.failure:
            raise source.failure


@cache
def waiting_device() -> Any:
    with suppress(AttributeError, ImportError, TypeError):
        return new_runtime(1)[0]
    return None
