"""One single-threaded XLA runtime for each core.

JAX's own CPU runtime has one thread pool. A batched LAPACK call occupies a thread of that pool while it
waits for others, so as many concurrent calls as there are cores wait for ever. A runtime with one thread
runs such calls in line, and several of those runtimes share nothing.
"""

import ctypes
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from typing import Any

from jaxgmm.core.tracing import internals

_POOL_SIZE = "PJRT_NPROC"  # XLA reads it when a runtime is made, and offers no argument for it
_lock = threading.Lock()
_devices: list[Any] = []
_blas_limits: list[int] = []  # the thread count to restore, once for each run in progress


def core_devices(count: int) -> list[Any]:
    """Return `count` devices with a runtime each, or none if this jaxlib cannot make them."""
    with _lock:
        try:
            _devices.extend(new_runtime(1)[0] for _ in range(count - len(_devices)))
        except (AttributeError, ImportError, TypeError):
            return []
        return _devices[:count]


@cache
def waiting_device() -> Any:
    """Return a device for programs that wait for those of the cores."""
    with suppress(AttributeError, ImportError, TypeError):
        return new_runtime(1)[0]
    return None


def has_one_thread(device: Any) -> bool:
    return device in _devices


def new_runtime(count: int) -> list[Any]:
    """Return the devices of a new runtime, which has a thread for each."""
    before = os.environ.get(_POOL_SIZE)
    os.environ[_POOL_SIZE] = "1"
    try:
        return internals.new_cpu_devices(count)
    finally:
        if before is None:
            del os.environ[_POOL_SIZE]
        else:
            os.environ[_POOL_SIZE] = before


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep the OpenBLAS behind JAX's factorisations from starting threads on cores that are all busy."""
    get_threads, set_threads = blas_controls()
    with _lock:
        _blas_limits.append(_blas_limits[0] if _blas_limits else get_threads())
        set_threads(1)
    try:
        yield
    finally:
        with _lock:
            before = _blas_limits.pop()
            if not _blas_limits:
                set_threads(before)


@cache
def blas_controls() -> tuple[Callable[[], int], Callable[[int], None]]:
    """Find the getter and setter of SciPy's OpenBLAS thread count. Any other BLAS is left as it is."""
    for prefix in ("scipy_openblas", "openblas"):
        with suppress(AttributeError, ImportError, OSError):
            library = ctypes.CDLL(import_module("scipy.linalg.cython_lapack").__file__)
            return library[f"{prefix}_get_num_threads"], library[f"{prefix}_set_num_threads"]
    return lambda: 1, lambda _: None
