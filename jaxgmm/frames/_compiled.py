"""The one door from the front end into JAX."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from jaxgmm.batch._cpu import core_devices
from jaxgmm.core._precision import precision
from jaxgmm.frames._options import check_count

Output = TypeVar("Output")

_SMALL = 1_000_000  # array elements, below which compiling takes far longer than running
_HASTY = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


@functools.cache
def _hasty_options() -> dict[str, Any] | None:
    """Return options that compile several times faster on a CPU, if this XLA knows them."""
    try:
        jax.jit(lambda: 0).lower().compile(_HASTY)
    except jax.errors.JaxRuntimeError:
        return None
    return _HASTY


@functools.cache
def _jit(function: Callable[..., Output], hasty: bool) -> Callable[..., Output]:
    return eqx.filter_jit(function, compiler_options=_hasty_options() if hasty else None)  # pyright: ignore


def on_device(dtype: str, function: Callable[..., Output], *args: Any, repeats: int = 1, **kwargs: Any) -> Output:
    """Run a module-level pure function as one compiled program. Arguments other than arrays are static.

    `repeats` is roughly how often it passes over its arguments, which decides how hard the compiler should work.
    """
    size = sum(leaf.size for leaf in jax.tree.leaves((args, kwargs)) if eqx.is_array(leaf))
    with precision(dtype):
        if jax.default_backend() != "cpu":
            return _jit(function, False)(*args, **kwargs)
        # JAX's own CPU runtime can deadlock in batched factorisations. Arrays travel between runtimes as NumPy.
        args, kwargs = _as_numpy((args, kwargs))
        with jax.default_device(next(iter(core_devices(1)), None)):
            return _as_numpy(_jit(function, size * repeats < _SMALL)(*args, **kwargs))


def _as_numpy(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


def to_host(dtype: str, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """The same, with NumPy results."""
    return jax.device_get(on_device(dtype, function, *args, **kwargs))


def read_seed(seed: int) -> np.uint32:
    check_count("seed", seed, 0)
    if seed >= 2**32:
        raise ValueError(f"seed must be below 2**32, not {seed}.")
    return np.uint32(seed)


def seeded_key(seed: UInt32[Array, ""]) -> PRNGKeyArray:
    """Inside a compiled program, return the key that `simulate` makes of a seed."""
    return jax.random.key(seed, impl="threefry2x32")
