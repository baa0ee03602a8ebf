"""Algebra of the order of the parameters, in plain arithmetic, for use inside loops.

On such small matrices a library call costs more than the work, and on a GPU some of them loop over the batch.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxgmm.core._linalg import DEPENDENT, epsilon
from jaxgmm.core._small import identity, inner, length

_LEAST_PIVOT = 1e-4  # of a Hessian near the identity. A smaller one is taken for a direction that is not convex
_LEAST_REPLACEMENT = 0.05  # so that a step in such a direction is at most about twenty Gauss-Newton steps


def orthogonalize(vectors: Float[Array, "n m"], lengths: Float[Array, " n"], count: int) -> Float[Array, "n m+count"]:
    """Apply modified Gram-Schmidt (Björck 1967) to the first `count` vectors, and take their span from the rest.

    Beside each result stands the combination of those first vectors that went into it. They end with length one, or
    zero if the earlier ones span them. Two sweeps keep this accurate even if the entries differ hugely in size.
    """
    width, least = vectors.shape[1], DEPENDENT * epsilon(vectors)

    def project(rows: Float[Array, "n m+count"], number: Int[Array, ""]) -> tuple[Array, None]:
        pivot = _at(rows, number)
        products = inner(rows[:, :width], pivot[:width])
        square = _at(products, number)
        skipped = (_row_numbers(rows) <= number) | (square <= (least * _at(lengths, number)) ** 2)
        return rows - products[:, None] / jnp.where(skipped, jnp.inf, square) * pivot, None

    sweeps = jnp.asarray(np.tile(np.arange(count, dtype=np.int32), 2))
    rows = jax.lax.scan(project, jnp.hstack([vectors, identity(len(vectors), vectors.dtype)[:, :count]]), sweeps)[0]
    left = length(rows[:, :width])[:, None]
    return rows / jnp.where(_row_numbers(rows) < count, jnp.where(left <= least * lengths[:, None], jnp.inf, left), 1)


def solve_convex(matrix: Float[Array, "k k"], vector: Float[Array, " k"]) -> Float[Array, " k"]:
    """Solve a symmetric system of unit scale by Gauss-Jordan elimination, with the sign of negative pivots reversed.

    This modifies Newton's method as in Nocedal and Wright (2006), section 3.4. For a Hessian and a gradient the result
    points uphill, and is long where the function is not convex.
    """

    def eliminate(number: Int[Array, ""], work: Float[Array, "k k+1"]) -> Float[Array, "k k+1"]:
        row, column, own = _at(work, number), _at(work, number, axis=1)[:, None], _row_numbers(work) == number
        pivot = jnp.broadcast_to(_at(row, number), work.shape)
        scaled = jnp.where(own, 1, -column) * row
        scaled /= jnp.where(pivot > _LEAST_PIVOT, pivot, jnp.maximum(-pivot, _LEAST_REPLACEMENT))
        return jnp.where(own, 0, work) + scaled

    return jax.lax.fori_loop(0, len(vector), eliminate, jnp.hstack([matrix, vector[:, None]]))[:, -1]


def _at(array: Array, number: Int[Array, ""], axis: int = 0) -> Array:
    return jnp.take(array, number, axis, mode="clip")


def _row_numbers(matrix: Float[Array, "a b"]) -> Int[Array, "a b"]:
    """At full size, or XLA would take the reciprocals of what they select in a kernel of its own."""
    return jax.lax.broadcasted_iota(np.int32, matrix.shape, 0)
