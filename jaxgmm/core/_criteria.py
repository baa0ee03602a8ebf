"""The GMM criteria as sums of squares: with a fixed weight, and with one that is updated continuously."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxgmm.core._linalg import Weight
from jaxgmm.core._moments import Moments
from jaxgmm.core._small import inner
from jaxgmm.core.likelihood import Likelihood
from jaxgmm.core.search import Linearization, Problem
from jaxgmm.core.tracing import value_above_slopes, value_and_slopes

Chart = Callable[[Float[Array, " k"]], Float[Array, " d"]]
Criterion = Weight | Likelihood | None
"""A fixed weight, a likelihood ratio, or None for the continuously updated Ω(θ)⁻¹."""


_HORIZON = 10.0  # in standard errors: where a search's coordinates reach infinity


def whitened(moments: Moments, weight: Criterion, theta: Float[Array, " d"]) -> Float[Array, " m"]:
    """Return r such that r'r is the criterion, for up to two derivatives."""
    if isinstance(weight, Likelihood):
        return weight.whitened(moments, theta, order=2)
    if weight is not None:
        return weight.whiten(moments.total(theta))
    # With the factor C held still, C Ω(θ) C' = I + E, where E is zero but has derivatives. The series of
    # (I + E)^(−1/2) gets two of them right from products with vectors, far cheaper than through a factorisation.
    held = jax.lax.stop_gradient(moments).efficient_weight(jax.lax.stop_gradient(theta))

    def excess(vector: Float[Array, " m"]) -> Float[Array, " m"]:
        return held.whiten(moments.covariance_times(theta, held.whiten_transposed(vector))) - vector

    white = held.whiten(moments.total(theta))
    once = excess(white)
    return white - once / 2 + 3 / 8 * excess(once)


def with_fixed_weight(moments: Moments, weight: Weight, efficient: Bool[ArrayLike, ""]) -> Problem:
    """s'W s. A solution measures Ω."""
    root = weight.root

    def linearize(theta: Float[Array, " d"]) -> Linearization:
        return Linearization(value_above_slopes(moments.total, theta, moments.model.footprint), root)

    def std_errors(covariance: Float[Array, "m m"], rows: Float[Array, "a m"]) -> Float[Array, " a"]:
        bread = inner(rows, root.T)
        return jnp.sqrt(jnp.abs((inner(bread, covariance) * bread).sum(axis=1)))

    return Problem(linearize, moments.covariance, std_errors, efficient, data=moments)


def continuously_updated(moments: Moments) -> Problem:
    """s'Ω(θ)⁻¹s. A solution keeps Ω."""

    def linearize(theta: Float[Array, " d"]) -> Linearization:
        total, covariance = moments.total(theta), moments.covariance(theta)
        root = Weight(covariance, moments.active).root
        tilted = moments.dependence.tilted_total(moments, theta, inner(root.T, inner(root, total)))
        slopes = value_above_slopes(tilted, theta, moments.model.footprint)[1:]
        return Linearization(jnp.vstack([total, slopes]), root, covariance)

    return Problem(linearize, reweighted=True, data=moments)


def with_likelihood(moments: Moments, likelihood: Likelihood) -> Problem:
    """R(θ)."""

    def linearize(theta: Float[Array, " d"]) -> Linearization:
        whiten = partial(likelihood.whitened, moments, order=1)
        return Linearization(jnp.vstack(value_and_slopes(whiten, theta, moments.model.footprint)))

    return Problem(linearize, reweighted=True, data=moments)


def flat_chart(origin: Float[Array, " d"], axes: Float[Array, "d k"]) -> Chart:
    return lambda position: origin + inner(axes, position)


def spherical_chart(origin: Float[Array, " d"], axes: Float[Array, "d k"]) -> Chart:
    """Return coordinates that pass through infinity and come back from the other side. `axes` are standard errors.

    A linear model's CU criterion depends only on the direction of (1, −θ), so it is smooth on a sphere, of which
    this is the stereographic map. A search that runs off along θ finds a finite minimum beyond.
    """
    return lambda position: origin + inner(axes, position) / (1 - inner(position, position) / _HORIZON**2)
