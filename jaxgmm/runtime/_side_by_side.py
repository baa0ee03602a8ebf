"""Independent calls in two threads, since XLA compiles without Python's lock."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax

from jaxgmm.runtime._limits import core_count

_PATIENCE = 0.02  # seconds. Calls that end sooner have nothing to compile, and a second thread would only slow them


def side_by_side(*calls: Callable[[], Any]) -> list[Any]:
    """Return each call's result, or raise the error of the first that fails, as if they had run in turn."""
    results = [Future() for _ in calls]
    waiting, done = list(zip(calls, results, strict=True))[::-1], threading.Event()
    device = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]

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

    helper = threading.Thread(target=help_out)
    helper.start()
    try:
        work()
        return [result.result() for result in results]
    finally:
        done.set()
        helper.join()
