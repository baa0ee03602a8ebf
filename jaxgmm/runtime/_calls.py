"""The one door from the front end into JAX."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from jaxgmm.runtime._compiler import Effort, cpu_options
from jaxgmm.runtime._cpu import core_devices, single_threaded_blas
from jaxgmm.runtime._devices import accelerator
from jaxgmm.runtime._settings import precision
from jaxgmm.runtime._trace import elements_read, factorises_in_batches, iterates

Output = TypeVar("Output")

_SMALL = 1_000_000  # array elements, below which compiling takes far longer than running
_MANY_PASSES = 10


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Skeleton:
    """A pytree without its arrays."""

    structure: Any
    others: tuple[tuple[type, Any] | None, ...]

    @staticmethod
    def split(tree: Any) -> tuple["_Skeleton", list[Any]]:
        leaves, structure = jax.tree.flatten(tree)
        others = tuple(None if isinstance(x, np.ndarray | np.generic | jax.Array) else (type(x), x) for x in leaves)
        return _Skeleton(structure, others), [x for x, other in zip(leaves, others, strict=True) if other is None]

    def fill(self, arrays: Any) -> Any:
        arrays = iter(arrays)
        return self.structure.unflatten(next(arrays) if other is None else other[1] for other in self.others)


@functools.cache
def _program(function: Callable[..., Any]) -> Callable[..., Any]:
    """One for all efforts, so that JAX traces it once."""

    def program(skeleton: _Skeleton, arrays: list[Array]) -> tuple[_Skeleton, list[Array]]:
        args, kwargs = skeleton.fill(arrays)
        return _Skeleton.split(function(*args, **kwargs))

    program.__name__ = function.__name__
    return program


@functools.cache
def _jit(function: Callable[..., Any], effort: Effort | None) -> Any:
    return jax.jit(_program(function), compiler_options=effort and cpu_options(effort))


def on_device(dtype: str, function: Callable[..., Output], *args: Any, repeats: int = 1, **kwargs: Any) -> Output:
    """Run a module-level pure function as one compiled program. Arguments other than arrays are static.

    Results are NumPy arrays on every device, since JAX would round its own to float32 outside this call.
    `repeats` is roughly how often it passes over its arguments, which decides how hard the compiler should work.
    """
    skeleton, arrays = _Skeleton.split((args, kwargs))
    with precision(dtype):
        arrays = list(map(np.asarray, arrays))  # NumPy suits any runtime
        effort, device = None, accelerator(dtype)
        if device is None:
            effort, device = _on_cpu(function, skeleton, arrays, repeats)
        program = _jit(function, effort)
        with jax.default_device(device), single_threaded_blas():
            skeleton, arrays = program(skeleton, arrays)
            return skeleton.fill(map(np.asarray, arrays))


def is_tracing(tree: Any = None) -> bool:
    """Whether JAX is tracing the caller, or at least these values."""
    leaves = [*jax.tree.leaves(tree), jax.device_put(False)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)  # pyright: ignore[reportAttributeAccessIssue]


def in_callers_trace(dtype: str, function: Callable[..., Output], *args: Any, **kwargs: Any) -> Output:
    """Call a pure function in the trace that is running. If none is, run it by `on_device`, to JAX arrays."""
    if is_tracing((args, kwargs)):
        return function(*args, **kwargs)
    skeleton, arrays = _Skeleton.split(on_device(dtype, function, *args, **kwargs))
    with precision(dtype):
        return skeleton.fill(map(jax.device_put, arrays))


def to_host(dtype: str, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """The same, for a caller that treats the results as NumPy's, whatever `function` is declared to return."""
    return on_device(dtype, function, *args, **kwargs)


def _on_cpu(function: Callable[..., Any], skeleton: _Skeleton, arrays: list[Any], repeats: int) -> tuple[Effort, Any]:
    """Return the compiler's effort, and the runtime."""
    size, one_core = sum(array.size for array in arrays), next(iter(core_devices(1)), "cpu")
    if size * repeats < _SMALL:
        return "hasty", one_core
    likely = "cpu" if size >= _SMALL else one_core
    with jax.default_device(likely):  # JAX would trace again for another
        effort, may_share = _plan(_jit(function, None).trace(skeleton, arrays).jaxpr, repeats)
    return effort, likely if may_share else one_core


@functools.lru_cache(256)
def _plan(program: ClosedJaxpr, repeats: int) -> tuple[Effort, bool]:
    """Choose the effort by what a program reads of its arguments, never by timing, which would change its rounding.

    Also say whether JAX's own CPU runtime, which shares an operation among the cores, is safe (`_cpu.py`).
    """
    size = elements_read(program)
    searches = repeats >= _MANY_PASSES and iterates(program)
    effort = "hasty" if size * repeats < _SMALL else "thorough" if searches else "brisk"
    return effort, not factorises_in_batches(program)
