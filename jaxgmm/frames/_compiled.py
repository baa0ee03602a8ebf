"""The one door from the front end into JAX."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from jaxgmm.batch._compiler import Effort, cpu_options
from jaxgmm.batch._cpu import core_devices, single_threaded_blas
from jaxgmm.core._precision import precision
from jaxgmm.frames._options import check_count

Output = TypeVar("Output")

_SMALL = 1_000_000  # array elements, below which compiling takes far longer than running


@functools.cache
def _jit(function: Callable[..., Output], effort: Effort | None) -> Callable[..., Output]:
    return eqx.filter_jit(function, compiler_options=effort and cpu_options(effort))  # pyright: ignore


def on_device(dtype: str, function: Callable[..., Output], *args: Any, repeats: int = 1, **kwargs: Any) -> Output:
    """Run a module-level pure function as one compiled program. Arguments other than arrays are static.

    `repeats` is roughly how often it passes over its arguments, which decides how hard the compiler should work.
    """
    size = sum(leaf.size for leaf in jax.tree.leaves((args, kwargs)) if eqx.is_array(leaf))
    with precision(dtype):
        if jax.default_backend() != "cpu":
            return _jit(function, None)(*args, **kwargs)
        # JAX's own CPU runtime can deadlock in batched factorisations. Arrays travel between runtimes as NumPy.
        args, kwargs = _as_numpy((args, kwargs))
        with jax.default_device(next(iter(core_devices(1)), None)), single_threaded_blas():
            return _as_numpy(_jit(function, "hasty" if size * repeats < _SMALL else "thorough")(*args, **kwargs))


def _as_numpy(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


def to_host(dtype: str, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """The same, with NumPy results."""
    return jax.device_get(on_device(dtype, function, *args, **kwargs))


def standard_size(count: int, least: int, steps: int = 1) -> int:
    """Round up to one of a few sizes, so many `steps` to each doubling, for shapes that share a program."""
    unit = max(least, (1 << max(int(count) - 1, 1).bit_length()) // (2 * steps))
    return unit * max(1, -(-int(count) // unit))


def padded(array: Any, *shape: int) -> np.ndarray:
    """Extend an array with zeros."""
    result = np.zeros(shape, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result


def read_seed(seed: int) -> np.uint32:
    check_count("seed", seed, 0)
    if seed >= 2**32:
        raise ValueError(f"seed must be below 2**32, not {seed}.")
    return np.uint32(seed)


def seeded_key(seed: UInt32[Array, ""]) -> PRNGKeyArray:
    """Inside a compiled program, return the key that `simulate` makes of a seed."""
    return jax.random.key(seed, impl="threefry2x32")
