"""Algebra of the order of the parameters, in plain arithmetic, for use inside loops.

On such small matrices a library call costs more than the work, and on a GPU some of them loop over the batch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxgmm.core._linalg import DEPENDENT, epsilon

_FUSED = 4096  # multiplications, up to which a product is not handed to a library


def inner(left: Float[Array, "*a k"], right: Float[Array, "*b k"]) -> Float[Array, "..."]:
    """Sum products over the last axes."""
    if left.size * right.size > _FUSED * left.shape[-1]:
        return jnp.inner(left, right)
    return (jax.lax.expand_dims(left, range(left.ndim - 1, left.ndim + right.ndim - 2)) * right).sum(axis=-1)


def length(vectors: Float[Array, "*a k"]) -> Float[Array, "*a"]:
    return jnp.sqrt((vectors * vectors).sum(axis=-1))


class Orthogonal(NamedTuple):
    """Vectors A, a row each, in the form `root` A = `basis`. One that earlier ones span gets rows of zeros."""

    basis: Float[Array, "k m"]
    root: Float[Array, "k k"]
    lengths: Float[Array, " k"]
    """Of what the earlier vectors leave of each."""


def orthogonalize(vectors: Float[Array, "k m"], lengths: Float[Array, " k"]) -> Orthogonal:
    """Apply Gram-Schmidt. Projecting twice keeps it accurate even if the entries differ hugely in size."""
    count, width = vectors.shape
    numbers, floors = jnp.arange(count, dtype=jnp.int32), DEPENDENT * epsilon(vectors) * lengths

    def add(done: Float[Array, "k m+k"], item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        number, row, floor = item
        for _ in range(2):
            row -= inner(done.T, inner(done[:, :width], row[:width]))
        left = length(row[:width])
        return jnp.where((numbers == number)[:, None] & ~(left <= floor), row / left, done), left

    rows = jnp.hstack([vectors, jnp.eye(count, dtype=vectors.dtype)])
    done, left = jax.lax.scan(add, jnp.zeros_like(rows), (numbers, rows, floors))
    return Orthogonal(done[:, :width], done[:, width:], left)


def solve_convex(matrix: Float[Array, "k k"], vector: Float[Array, " k"]) -> Float[Array, " k"]:
    """Solve a symmetric system of unit scale by elimination, replacing pivots that are not positive.

    For a Hessian and a gradient the result points uphill, and is long where the function is not convex.
    """
    numbers = jnp.arange(len(vector), dtype=jnp.int32)

    def eliminate(work: Float[Array, "k k+1"], number: Int[Array, ""]) -> tuple[Array, None]:
        row, column = (
            jax.lax.dynamic_index_in_dim(work, number, axis, False, allow_negative_indices=False) for axis in (0, 1)
        )
        pivot = jax.lax.dynamic_index_in_dim(row, number, 0, False, allow_negative_indices=False)
        row /= jnp.where(pivot > 1e-4, pivot, jnp.maximum(-pivot, 0.05))
        return jnp.where((numbers == number)[:, None], row, work - column[:, None] * row), None

    return jax.lax.scan(eliminate, jnp.hstack([matrix, vector[:, None]]), numbers)[0][:, -1]
