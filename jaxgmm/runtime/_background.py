"""Calls in other threads. XLA compiles and runs without Python's lock, and hears no Ctrl-C meanwhile."""

import contextvars
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import Any, TypeVar

import jax

from jaxgmm.runtime._limits import core_count
from jaxgmm.runtime._settings import precision

Output = TypeVar("Output")

POLL_SECONDS = 0.1
_PATIENCE = 0.02  # seconds. Calls that end sooner have nothing to compile, and a second thread would only slow them


def in_background(call: Callable[[], Output], dtype: str, daemon: bool = False) -> "Future[Output]":
    """Start a call with this thread's default device. Python does not wait for a `daemon` before it exits."""
    future, device = Future(), jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]

    def work() -> None:
        try:
            with precision(dtype), jax.default_device(device):
                future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name="jaxgmm", daemon=daemon).start()
    return future


def awaited(future: "Future[Output]", meanwhile: Callable[[], Any] = lambda: None) -> Output:
    """Wait in short spells, between which any system can deliver Ctrl-C."""
    while wait([future], POLL_SECONDS).not_done:
        meanwhile()
    return future.result()


def side_by_side(*calls: Callable[[], Any]) -> list[Any]:
    """Return each call's result, or raise the error of the first that fails, as if they had run in turn."""
    results = [Future() for _ in calls]
    waiting, done = list(zip(calls, results, strict=True))[::-1], threading.Event()
    context, device = contextvars.copy_context(), jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]

    def work() -> None:
        while not done.is_set():
            try:
                call, result = waiting.pop()
            except IndexError:
                return
            try:
                result.set_result(call())
            except Exception as error:
                result.set_exception(error)

    def help_out() -> None:
        if not done.wait(_PATIENCE) and core_count() > 1 and jax.process_count() == 1:
            with jax.default_device(device):
                work()

    helper = threading.Thread(target=context.run, args=(help_out,), daemon=True)
    helper.start()
    try:
        work()
        return [result.result() for result in results]
    finally:
        done.set()
        if not isinstance(sys.exception(), KeyboardInterrupt):  # its call may last long
            helper.join()


class Waited:
    """What answers programs that call back, one at a time. XLA would turn an error there into one of its own."""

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
