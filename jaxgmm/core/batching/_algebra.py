"""Products and LAPACK's factorisations for many small matrices at once. The last axis, B, runs over the matrices.

A library would take them one by one, and spend longer on each call than on its arithmetic.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

SHORT = 32
"""An axis along which XLA adds without a loop."""


def _at(array: Array, number: Int[Array, ""], axis: int = 0) -> Array:
    return jax.lax.dynamic_index_in_dim(array, number, axis, keepdims=False, allow_negative_indices=False)


def _put(array: Array, values: Array, number: Int[Array, ""], axis: int = 0) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, values, number, axis, allow_negative_indices=False)


def _from_row(array: Array, number: Int[Array, ""]) -> Bool[Array, "..."]:
    return jax.lax.broadcasted_iota(number.dtype, array.shape, 0) >= number


def _on_row(array: Array, number: Int[Array, ""]) -> Bool[Array, "..."]:
    return jax.lax.broadcasted_iota(number.dtype, array.shape, 0) == number


def sum_of_products(left: Float[Array, "n ... B"], right: Float[Array, "n ... B"]) -> Float[Array, "... B"]:
    """Multiply, with broadcasting, and add along the first axis: if that is long, in short pieces."""
    if len(left) <= SHORT:  # XLA stores the products first, unless the sum runs along the last axis
        return (jnp.moveaxis(left, 0, -1) * jnp.moveaxis(right, 0, -1)).sum(axis=-1, dtype=left.dtype)
    piece = SHORT // 2
    spare = len(left) % piece

    def add_piece(number: Int[Array, ""], total: Float[Array, "... B"]) -> Float[Array, "... B"]:
        pieces = (jax.lax.dynamic_slice_in_dim(array, spare + number * piece, piece) for array in (left, right))
        return total + sum_of_products(*pieces)

    return jax.lax.fori_loop(0, len(left) // piece, add_piece, sum_of_products(left[:spare], right[:spare]))


def _row_by_row(next_row: Callable[[Array, Array], Array], like: Float[Array, "m k B"]) -> Float[Array, "m k B"]:
    """Fill a matrix whose row j depends on those before. Each waits a turn to be stored, or XLA would copy them all."""

    def advance(j: Int[Array, ""], state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = _put(state[0], state[1], jnp.maximum(j - 1, 0))
        return rows, next_row(j, rows)

    return jax.lax.fori_loop(0, len(like) + 1, advance, (jnp.zeros_like(like), jnp.zeros_like(like[0])))[0]


def cholesky(matrix: Float[Array, "m m B"]) -> Float[Array, "m m B"]:
    """Return L with L L' = A, column by column, from A's lower triangle. It is NaN unless A is positive definite."""

    def next_column(j: Int[Array, ""], columns: Float[Array, "m m B"]) -> Float[Array, "m B"]:
        rest = _at(matrix, j, 1) - sum_of_products(columns, _at(columns, j, 1)[:, None])
        return jnp.where(_from_row(rest, j), rest, 0) * jax.lax.rsqrt(_at(rest, j))

    columns = _row_by_row(next_column, matrix)
    return jnp.where(columns[-1, -1] > 0, columns.swapaxes(0, 1), jnp.nan)


def solve_lower(matrix: Float[Array, "m m B"], right: Float[Array, "m k B"]) -> Float[Array, "m k B"]:
    """Solve with the lower triangle by substitution, row by row."""
    below = jnp.where(jnp.tri(len(matrix), k=-1, dtype=bool)[..., None], matrix, 0)

    def next_row(j: Int[Array, ""], rows: Float[Array, "m k B"]) -> Float[Array, "k B"]:
        return (_at(right, j) - sum_of_products(rows, _at(below, j)[:, None])) / _at(_at(matrix, j), j)

    return _row_by_row(next_row, right)


def thin_qr(matrix: Float[Array, "m d B"]) -> tuple[Float[Array, "m d B"], Float[Array, "d d B"]]:
    """Apply Householder's reflections I − v v', with LAPACK's signs, to a matrix whose squares do not overflow."""
    width = matrix.shape[1]

    def reflected(v: Float[Array, "m B"], columns: Float[Array, "m d B"]) -> Float[Array, "m d B"]:
        return columns - v[:, None] * sum_of_products(v[:, None], columns)

    def clear_column(work: Float[Array, "m d B"], j: Int[Array, ""]) -> tuple[Array, Float[Array, "m B"]]:
        column = _at(work, j, 1)
        head, below = _at(column, j), jnp.where(_from_row(column, j + 1), column, 0)
        squares = sum_of_products(below, below)
        length = jnp.copysign(jnp.sqrt(head * head + squares), head)
        v = jnp.where(_on_row(column, j), head + length, below)
        v *= jnp.where(squares == 0, 0, jax.lax.rsqrt(length * (head + length)))
        return reflected(v, work), v

    work, vectors = jax.lax.scan(clear_column, matrix, jnp.arange(width))
    leading = jnp.broadcast_to(jnp.eye(*matrix.shape[:2], dtype=matrix.dtype)[..., None], matrix.shape)
    basis = jax.lax.scan(lambda basis, v: (reflected(v, basis), None), leading, vectors, reverse=True)[0]
    return basis, jnp.where(jnp.tri(width, k=-1, dtype=bool)[..., None], 0, work[:width])
