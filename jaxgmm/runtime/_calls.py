"""The one door from the front end into JAX."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np
from jax.stages import Traced
from jaxtyping import Array

from jaxgmm.core import for_platform, sources_in
from jaxgmm.core.tracing import ClosedJaxpr, Program, internals, is_traced, primitives
from jaxgmm.runtime._background import POLL_SECONDS, awaited, in_background, waiting_for
from jaxgmm.runtime._collector import collector_paused
from jaxgmm.runtime._compiler import Effort
from jaxgmm.runtime._cpu import core_devices, single_threaded_blas, waiting_device
from jaxgmm.runtime._devices import accelerator, platform_of
from jaxgmm.runtime._programs import Executable, kept
from jaxgmm.runtime._resident import passed_through, run_resident
from jaxgmm.runtime._settings import precision
from jaxgmm.runtime._trace import factorises_in_batches

Output = TypeVar("Output")

_SMALL = 1_000_000  # array elements, below which compiling takes far longer than running
_MANY_PASSES = 10  # over the data, from which a search repays the best code
_PINNED: ContextVar[Any] = ContextVar("pinned", default=None)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Skeleton:
    """A pytree without its arrays."""

    structure: Any
    others: tuple[tuple[type, Any] | None, ...]

    @staticmethod
    def split(tree: Any) -> tuple["Skeleton", list[Any]]:
        leaves, structure = jax.tree.flatten(tree)
        others = tuple(None if isinstance(x, np.ndarray | np.generic | jax.Array) else (type(x), x) for x in leaves)
        return Skeleton(structure, others), [x for x, other in zip(leaves, others, strict=True) if other is None]

    def fill(self, arrays: Any) -> Any:
        arrays = iter(arrays)
        return self.structure.unflatten(next(arrays) if other is None else other[1] for other in self.others)


class _Call:
    """A function on arguments of one structure, with these shapes and types.

    One that `waits` for sums over chunks has a runtime of its own, since theirs must be free meanwhile.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        skeleton: Skeleton,
        arrays: list[np.ndarray],
        dtype: str,
        waits: bool = False,
    ) -> None:
        self.function, self.skeleton, self.arrays, self.dtype = function, skeleton, arrays, dtype
        self.accelerator = None if waits else accelerator(dtype)
        self.core = waiting_device() if waits else _PINNED.get()
        self.key = function, skeleton, dtype, self.accelerator, *((array.shape, array.dtype) for array in arrays)

    @cached_property
    def traced(self) -> Traced:
        function, skeleton = self.function, self.skeleton

        def program(*arrays: Array) -> tuple[Skeleton, list[Array]]:
            args, kwargs = skeleton.fill(arrays)
            return Skeleton.split(function(*args, **kwargs))

        program.__name__ = function.__name__
        platform = platform_of(self.accelerator) if self.accelerator else "cpu"
        with jax.default_device(self.accelerator or "cpu"), collector_paused():
            return jax.jit(for_platform(platform, program)).trace(*self.arrays)

    def target(self, repeats: int, briefly: bool) -> tuple[Effort | None, Any]:
        """Return the compiler's effort, and the device."""
        if self.accelerator:
            return None, self.accelerator
        shared = jax.local_devices(backend="cpu")[0]
        size, one_core = sum(array.size for array in self.arrays), self.core or next(iter(core_devices(1)), shared)
        if size * repeats < _SMALL:
            return "hasty", one_core
        effort, may_share = kept((self.key, repeats), lambda: _plan(self.traced.jaxpr, repeats))
        effort = "brisk" if briefly and effort == "thorough" else effort
        return effort, shared if may_share and size >= _SMALL and not self.core else one_core

    def compile(self, effort: Effort | None, device: Any) -> Executable:
        traced = self.traced
        with jax.default_device(device):
            return awaited(in_background(lambda: Executable(traced, effort, device), self.dtype))

    def run(self, program: Executable) -> tuple[Any, list[np.ndarray]]:
        if self.accelerator:
            passed = kept((self.key, "passed"), lambda: passed_through(Program(self.traced.jaxpr)))
            return run_resident(program.compiled, passed, self.arrays, self.dtype, self.accelerator)
        skeleton, arrays = program.compiled(*self.arrays)
        return skeleton, list(map(np.asarray, arrays))


def on_device(
    dtype: str, function: Callable[..., Output], *args: Any, repeats: int = 1, briefly: bool = False, **kwargs: Any
) -> Output:
    """Run a module-level pure function as one compiled program. Arguments other than arrays are static.

    Results are NumPy arrays on every device, since JAX would round its own to float32 outside this call.
    `repeats` is roughly how often it passes over its arguments, which decides how hard the compiler should work.
    A program that runs only `briefly` never gets the most.
    """
    skeleton, arrays = Skeleton.split((args, kwargs))
    sources = sources_in((args, kwargs))
    with precision(dtype), waiting_for(sources):
        call = _Call(function, skeleton, list(map(np.asarray, arrays)), dtype, bool(sources))  # NumPy suits any runtime
        target = call.target(repeats, briefly)
        program = kept((call.key, *target), lambda: call.compile(*target))

        def run() -> Output:
            began, program.is_brief = time.perf_counter(), False
            with single_threaded_blas():
                skeleton, outputs = call.run(program)
            program.is_brief = time.perf_counter() - began < POLL_SECONDS
            return skeleton.fill(outputs)

        in_this_thread = (program.is_brief and not program.is_open_ended and not sources) or _PINNED.get()
        return run() if in_this_thread else awaited(in_background(run, dtype, daemon=True))


@contextmanager
def pinned(core: Any) -> Iterator[None]:
    """Have a worker thread run its programs itself, on the runtime of one core."""
    token = _PINNED.set(core)
    try:
        yield
    finally:
        _PINNED.reset(token)


def is_tracing(tree: Any = None) -> bool:
    """Whether JAX is tracing the caller, or at least these values."""
    return is_traced([tree, jax.device_put(False)])


def outside_traces() -> AbstractContextManager[None]:
    """Compute at once, even while the caller is being traced."""
    return internals.eval_context()


def in_callers_trace(
    dtype: str, function: Callable[..., Output], *args: Any, repeats: int = 1, briefly: bool = False, **kwargs: Any
) -> Output:
    """Call a pure function in the trace that is running. If none is, run it by `on_device`, to JAX arrays."""
    if is_tracing((args, kwargs)):
        return function(*args, **kwargs)
    skeleton, arrays = Skeleton.split(on_device(dtype, function, *args, repeats=repeats, briefly=briefly, **kwargs))
    with precision(dtype):
        return skeleton.fill(map(jax.device_put, arrays))


def to_host(dtype: str, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """The same, for a caller that treats the results as NumPy's, whatever `function` is declared to return."""
    return on_device(dtype, function, *args, **kwargs)


def _plan(program: ClosedJaxpr, repeats: int) -> tuple[Effort, bool]:
    """Choose the effort by what a program reads of its arguments, never by timing, which would change its rounding.

    Also say whether JAX's own CPU runtime, which shares an operation among the cores, is safe (`_cpu.py`).
    """
    pairs = zip(program.in_avals, internals.arguments_read(program), strict=True)
    size = sum(getattr(aval, "size", 0) for aval, is_read in pairs if is_read)
    searches = repeats >= _MANY_PASSES and "while" in primitives(program)
    effort = "hasty" if size * repeats < _SMALL else "thorough" if searches else "brisk"
    return effort, not factorises_in_batches(program)
