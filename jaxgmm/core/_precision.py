"""Floating-point precision, set for a block of code and never for the process."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np
from jax.typing import DTypeLike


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
    """Make `dtype` JAX's default float in this thread, with matrix products at full precision.

    Accelerators otherwise round float32 products to TF32 or bfloat16.
    """
    with jax.enable_x64(float_name(dtype) == "float64"), jax.default_matmul_precision("highest"):
        yield
