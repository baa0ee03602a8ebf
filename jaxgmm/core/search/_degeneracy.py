"""Tell a perfect fit from a point at which the moments say nothing, such as θ = 0 in θ (y − x θ)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxgmm.core._linalg import epsilon
from jaxgmm.core._moments import Moments
from jaxgmm.core._small import diagonal, inner, length
from jaxgmm.core.tracing import for_any

_NUDGE = 1e-2
_COLLAPSED = 1e-15  # of its start, below which a parameter is on its way to zero


def is_degenerate(
    moments: Moments,
    start: Float[Array, " d"],
    theta: Float[Array, " d"],
    slope: Float[Array, "m d"],
    covariance: Float[Array, "m m"],
) -> Bool[Array, ""]:
    """Whether a moment that elsewhere depends on the data is zero in every row at θ, and on other data too."""
    model = moments.model
    clusters = (model.sizes > 0).sum().astype(theta.dtype)
    rounding = 1000 * epsilon(theta) * inner(jnp.abs(slope), jnp.abs(theta)) / jnp.sqrt(clusters)
    collapsed = jnp.abs(theta) < _COLLAPSED * jnp.abs(start)
    suspect = moments.active & ((diagonal(covariance) <= rounding**2) | collapsed.any())

    def size_at(case: tuple[Float[Array, " d"], Float[Array, ""]]) -> Float[Array, " m"]:
        """Take the moments at a point, on data that are changed by up to a share."""
        point, share = case
        leaves, structure = jax.tree.flatten(model)
        leaves = [x * (1 + _pattern(x, k, share)) if eqx.is_inexact_array(x) else x for k, x in enumerate(leaves)]
        return length(structure.unflatten(leaves).cluster_sums(point).T)

    def whatever_the_data() -> Bool[Array, ""]:
        other = theta + (1 + jnp.abs(theta)) * _pattern(theta, 0, _NUDGE)
        points, shares = jnp.stack([jnp.where(collapsed, 0, theta), other, other]), [_NUDGE, _NUDGE, 0]
        here, elsewhere, on_own_data = jax.lax.map(size_at, (points, np.array(shares, theta.dtype)))
        return (suspect & (here <= rounding) & ~(elsewhere <= rounding) & (elsewhere != on_own_data)).any()

    return jax.lax.cond(for_any(suspect), whatever_the_data, lambda: jnp.array(False))


def _pattern(array: Array, offset: int, size: Float[ArrayLike, ""]) -> Array:
    """Numbers from 0 to `size` that differ between neighbouring entries, and between `offset`s."""
    counts = jax.lax.iota(array.dtype, array.size).reshape(array.shape) + (1 + offset + size)
    return ((turns := counts * 0.618) - jnp.floor(turns)) * size
