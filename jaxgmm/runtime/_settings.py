"""JAX's settings for precision and random numbers, made for a block of code and never for the process."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray, UInt32


def float_name(dtype: DTypeLike) -> str:
    """Return "float64" or "float32", and refuse any other type."""
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = None
    if name not in ("float64", "float32"):
        raise ValueError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")
    return name


@contextmanager
def precision(dtype: DTypeLike = "float64") -> Iterator[None]:
    """Make `dtype` JAX's default float in this thread, and fix the other settings that could stop or change a result.

    Accelerators would round float32 products to TF32 or bfloat16. NaN is how a missing value or a failed fit shows.
    """
    with (
        jax.enable_x64(float_name(dtype) == "float64"),
        jax.default_matmul_precision("highest"),
        jax.threefry_partitionable(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
    ):
        yield


def seeded_key(seed: UInt32[Array, ""]) -> PRNGKeyArray:
    """Return the key of a seed, whatever generator is JAX's default."""
    return jax.random.key(seed, impl="threefry2x32")


def key_of(words: UInt32[Array, " 2"]) -> PRNGKeyArray:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def jax_settings() -> str:
    """Describe all of them, as this thread sees them."""
    return repr(jax.config.values)
