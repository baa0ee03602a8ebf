"""Tell a perfect fit from a point at which the moments say nothing, such as θ = 0 in θ (y − x θ)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxgmm.core._linalg import epsilon
from jaxgmm.core._model import Model
from jaxgmm.core._moments import Moments
from jaxgmm.core._small import diagonal, inner
from jaxgmm.core.chunks import lacks_terms, over_chunks
from jaxgmm.core.tracing import for_any

_PERTURBATION = 1e-2  # of the data and of θ: far above rounding, yet unlikely to leave the moments' domain
_ROUNDING_ERROR = 1000  # times ε |Γ| |θ|, within which a moment counts as zero. Generous, for the user's own arithmetic
_GOLDEN = 0.618  # its multiples' fractional parts are evenly spread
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
    clusters = moments.size if lacks_terms(model) else (model.sizes > 0).sum().astype(theta.dtype)
    rounding = _ROUNDING_ERROR * epsilon(theta) * inner(jnp.abs(slope), jnp.abs(theta)) / jnp.sqrt(clusters)
    collapsed = jnp.abs(theta) < _COLLAPSED * jnp.abs(start)
    suspect = moments.active & ((diagonal(covariance) <= rounding**2) | collapsed.any())

    def size_at(case: tuple[Float[Array, " d"], Float[Array, ""]]) -> Float[Array, " m"]:
        return jnp.sqrt(over_chunks(_squares_on_other_data, model, *case))

    def whatever_the_data() -> Bool[Array, ""]:
        other = theta + (1 + jnp.abs(theta)) * _pattern(theta, 0, _PERTURBATION)
        points = jnp.stack([jnp.where(collapsed, 0, theta), other, other])
        shares = np.array([_PERTURBATION, _PERTURBATION, 0], theta.dtype)
        here, elsewhere, on_own_data = jax.lax.map(size_at, (points, shares))
        return (suspect & (here <= rounding) & ~(elsewhere <= rounding) & (elsewhere != on_own_data)).any()

    return jax.lax.cond(for_any(suspect), whatever_the_data, lambda: jnp.array(False))


def _squares_on_other_data(model: Model, point: Float[Array, " d"], share: Float[Array, ""]) -> Float[Array, " m"]:
    """Take the moments at a point, on data that are changed by up to a share."""
    leaves, structure = jax.tree.flatten(model)
    leaves = [x * (1 + _pattern(x, k, share)) if eqx.is_inexact_array(x) else x for k, x in enumerate(leaves)]
    return (structure.unflatten(leaves).cluster_sums(point).T ** 2).sum(axis=-1)


def _pattern(array: Array, offset: int, size: Float[ArrayLike, ""]) -> Array:
    """Numbers from 0 to `size` that differ between neighbouring entries, and between `offset`s."""
    counts = jax.lax.iota(array.dtype, array.size).reshape(array.shape) + (1 + offset + size)
    multiples = counts * _GOLDEN
    return (multiples - jnp.floor(multiples)) * size
