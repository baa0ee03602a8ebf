"""The one door from the front end into JAX."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

from jaxgmm.core._precision import precision
from jaxgmm.frames._options import check_count

Output = TypeVar("Output")

_jit = functools.cache(eqx.filter_jit)


def on_device(dtype: str, function: Callable[..., Output], *args: Any, **kwargs: Any) -> Output:
    """Run a module-level pure function as one compiled program. Arguments other than arrays are static."""
    with precision(dtype):
        return _jit(function)(*args, **kwargs)


def to_host(dtype: str, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """The same, with NumPy results."""
    return jax.device_get(on_device(dtype, function, *args, **kwargs))


def seeded_key(seed: int) -> jax.Array:
    """Return a key that depends on the seed alone, whatever JAX's configuration."""
    check_count("seed", seed, 0)
    if seed >= 2**63:
        raise ValueError(f"seed must be below 2**63, not {seed}.")
    with precision():
        return jax.random.key(seed, impl="threefry2x32")
