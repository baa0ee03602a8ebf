"""Python's garbage collector, which tracing would otherwise send through the whole heap again and again."""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.Lock()
_was_enabled: list[bool] = []  # the state to restore, once for each pause in progress


@contextmanager
def collector_paused() -> Iterator[None]:
    """Put off the search for cycles. Those made meanwhile are all young, so the next quick search finds them."""
    with _lock:
        _was_enabled.append(_was_enabled[0] if _was_enabled else gc.isenabled())
        gc.disable()
    try:
        yield
    finally:
        with _lock:
            if _was_enabled.pop() and not _was_enabled:
                gc.enable()
