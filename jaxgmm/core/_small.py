"""Array operations in forms that XLA fuses with their neighbours, when the arrays are small."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

_SMALL = 4096  # multiplications or elements


def diagonal(matrix: Float[Array, "m m"]) -> Float[Array, " m"]:
    """As `jnp.diag`, whose gather takes kernels of its own. A slice fuses."""
    return jax.lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def identity(order: int, dtype: DTypeLike) -> Float[Array, "m m"]:
    """As `jnp.eye`, but a constant if it is small. XLA would compile kernels to fill it, and to transpose it."""
    return jnp.asarray(np.eye(order, dtype=dtype)) if order * order <= _SMALL else jnp.eye(order, dtype=dtype)


def inner(left: Float[Array, "*a k"], right: Float[Array, "*b k"]) -> Float[Array, "..."]:
    """Sum products over the last axes. Small ones are plain arithmetic, which fuses, rather than library calls."""
    if left.size * right.size > _SMALL * left.shape[-1]:
        return jnp.inner(left, right)
    return (jax.lax.expand_dims(left, range(left.ndim - 1, left.ndim + right.ndim - 2)) * right).sum(axis=-1)


def combination(weights: Float[Array, " k"], rows: Float[Array, "k n"]) -> Float[Array, " n"]:
    """Return `weights @ rows`, and like `inner` in plain arithmetic if it is small."""
    if rows.size > _SMALL or np.shape(weights) != rows.shape[:1]:
        return weights @ rows
    return (jnp.asarray(weights)[:, None] * rows).sum(axis=0)


def length(vectors: Float[Array, "*a k"]) -> Float[Array, "*a"]:
    return jnp.sqrt((vectors * vectors).sum(axis=-1))
