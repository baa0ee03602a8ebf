"""Tell a perfect fit from a point at which the moments say nothing, such as θ = 0 in θ (y − x θ)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxgmm.core._linalg import diagonal, epsilon
from jaxgmm.core._model import Model
from jaxgmm.core.search._dense import inner, length
from jaxgmm.core.tracing import for_any

_NUDGE = 1e-2
_COLLAPSED = 1e-15  # of its start, below which a parameter is on its way to zero


def is_degenerate(
    model: Model,
    start: Float[Array, " d"],
    theta: Float[Array, " d"],
    slope: Float[Array, "m d"],
    covariance: Float[Array, "m m"],
) -> Bool[Array, ""]:
    """Whether a moment that elsewhere depends on the data is zero in every row at θ, and on other data too."""
    rounding = 1000 * epsilon(theta) * inner(jnp.abs(slope), jnp.abs(theta)) / jnp.sign(model.sizes).sum() ** 0.5
    collapsed = jnp.abs(theta) < _COLLAPSED * jnp.abs(start)
    suspect = model.active & ((diagonal(covariance) <= rounding**2) | collapsed.any())

    def size_at(case: Int[Array, ""]) -> Float[Array, " m"]:
        """Case 0 has other data, case 1 other data and parameters, and case 2 other parameters."""
        step = (1 + jnp.abs(theta)) * _pattern(theta, 0, _NUDGE)
        point = jnp.where(case > 0, theta + step, jnp.where(collapsed, 0, theta))
        leaves, structure = jax.tree.flatten(model)
        share = jnp.where(case < 2, _NUDGE, 0)
        leaves = [x * (1 + _pattern(x, k, share)) if eqx.is_inexact_array(x) else x for k, x in enumerate(leaves)]
        return length(structure.unflatten(leaves).cluster_sums(point).T)

    def whatever_the_data() -> Bool[Array, ""]:
        here, elsewhere, on_own_data = jax.lax.map(size_at, jnp.arange(3))
        return (suspect & (here <= rounding) & ~(elsewhere <= rounding) & (elsewhere != on_own_data)).any()

    return jax.lax.cond(for_any(suspect), whatever_the_data, lambda: jnp.array(False))


def _pattern(array: Array, offset: int, size: Float[ArrayLike, ""]) -> Array:
    """Numbers from 0 to `size` that differ between neighbouring entries, and between `offset`s."""
    counts = jax.lax.iota(array.dtype, array.size).reshape(array.shape) + (1 + offset + size)
    return ((turns := counts * 0.618) - jnp.floor(turns)) * size
