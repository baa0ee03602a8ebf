"""Factorisations for which CUDA's own routine would take the members of a batch one by one."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

_BATCHED_ROWS = 128  # above which CUDA forms Q in a loop over the batch


def thin_qr(matrix: Float[Array, "m d"]) -> tuple[Float[Array, "m d"], Float[Array, "d d"]]:
    """As `jnp.linalg.qr`."""
    if len(matrix) <= max(_BATCHED_ROWS, matrix.shape[1]):
        return jnp.linalg.qr(matrix)
    return _by_reflectors(matrix)


@jax.custom_jvp
def _by_reflectors(matrix: Float[Array, "m d"]) -> tuple[Float[Array, "m d"], Float[Array, "d d"]]:
    """Form Q as one product, I − V T V', of Householder's vectors V. T⁻¹ is 1/τ on the diagonal and V'V above it."""
    packed, tau = jnp.linalg.qr(matrix, mode="raw")
    leading, count = jnp.eye(*matrix.shape, dtype=matrix.dtype), matrix.shape[1]
    vectors = jnp.tril(packed.T, -1) + leading
    coupling = tau[:, None] * (vectors.T @ vectors)
    mixed = solve_triangular(coupling, tau[:, None] * vectors[:count].T, unit_diagonal=True)
    return leading - vectors @ mixed, jnp.triu(packed.T[:count])


@_by_reflectors.defjvp
def _tangents(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """JAX cannot differentiate the raw factors. Q'dA R⁻¹ is the skew Q'dQ plus the upper triangular dR R⁻¹."""
    basis, triangle = _by_reflectors(*primals)
    change = solve_triangular(triangle, tangents[0].T, trans="T").T
    inside = basis.T @ change
    upper = jnp.triu(inside) + jnp.tril(inside, -1).T
    return (basis, triangle), (change - basis @ upper, upper @ triangle)


@jax.custom_jvp
def orthogonal_complement(columns: Float[Array, "m d"]) -> Float[Array, "m m-d"]:
    """Return orthonormal columns N that are orthogonal to A, for a formula that any such N would suit."""
    return jnp.linalg.qr(columns, mode="complete")[0][:, columns.shape[1] :]


@orthogonal_complement.defjvp
def _turned(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """dN = −A (A'A)⁻¹ dA'N, the least turn that keeps A'N zero. JAX's own rule is NaN if A lies along the axes."""
    (columns,), outside = primals, orthogonal_complement(*primals)
    return outside, -columns @ jnp.linalg.inv(columns.T @ columns) @ (tangents[0].T @ outside)


def solve_tridiagonal(
    below: Float[Array, " n"],
    diagonal: Float[Array, " n"],
    above: Float[Array, " n"],
    right: Float[Array, "n k"],
    reach: int,
) -> Float[Array, "n k"]:
    """As `jax.lax.linalg.tridiagonal_solve`, for a matrix whose diagonal blocks have at most `reach` rows."""
    return jax.lax.platform_dependent(
        below,
        diagonal,
        above,
        right,
        cpu=jax.lax.linalg.tridiagonal_solve,
        default=lambda *system: _cyclic_reduction(*system, reach=reach),
    )


def _cyclic_reduction(below: Array, diagonal: Array, above: Array, right: Array, reach: int) -> Array:
    """Each round removes every row's two neighbours, and so doubles the distance to those that remain.

    There is no pivoting, which a diagonally dominant matrix does not need.
    """
    for distance in (1 << power for power in range((reach - 1).bit_length())):
        up, down = -below / jnp.roll(diagonal, distance), -above / jnp.roll(diagonal, -distance)
        right += up[:, None] * jnp.roll(right, distance, 0) + down[:, None] * jnp.roll(right, -distance, 0)
        diagonal += up * jnp.roll(above, distance) + down * jnp.roll(below, -distance)
        below, above = up * jnp.roll(below, distance), down * jnp.roll(above, -distance)
    return right / diagonal[:, None]
