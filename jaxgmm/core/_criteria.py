"""The GMM criteria as sums of squares: with a fixed weight, and with one that is updated continuously."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxgmm.core._linalg import Weight, epsilon, reciprocal
from jaxgmm.core._model import Deviance
from jaxgmm.core._moments import Moments
from jaxgmm.core._small import diagonal, inner
from jaxgmm.core.likelihood import Likelihood
from jaxgmm.core.search import Linearization, Problem
from jaxgmm.core.tracing import held_still, value_above_slopes, value_and_slopes

Chart = Callable[[Float[Array, " k"]], Float[Array, " d"]]
Criterion = Weight | Likelihood | None
"""A fixed weight, a likelihood ratio, or None for the continuously updated Ω(θ)⁻¹."""


_HORIZON = 10.0  # in standard errors: where a search's coordinates reach infinity


def whitened(moments: Moments, weight: Criterion, theta: Float[Array, " d"], order: int = 2) -> Float[Array, " m"]:
    """Return r such that r'r is the criterion. Its metric is held still for `order` derivatives, one or two."""
    if isinstance(weight, Likelihood):
        return weight.whitened(moments, theta, order)
    if weight is not None:
        return weight.whiten(moments.total(theta))
    # With the factor C held still, C Ω(θ) C' = I + E, where E is zero but has derivatives. The series of
    # (I + E)^(−1/2) gets two of them right from products with vectors, far cheaper than through a factorisation.
    held = Moments.efficient_weight(*held_still((moments, theta), order))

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


def with_deviance(moments: Moments, deviance: Deviance) -> Problem:
    """D(θ), for moments that are its score. A solution keeps s above Γ', and measures the covariance of C s.

    Let H be −Γ with its eigenvalues made positive (Nocedal and Wright 2006, section 3.4), and C'C = H⁻¹. Then

        r = (−C s / √c, √(D − s'H⁻¹s / c)),    J = (√c C'⁻¹, 0),    c = max(1, s'H⁻¹s / D)

    have r'r = D, J'r = −s and J'J = c H. So the search takes Newton's steps, cut where they would promise D < 0.
    """
    scale = jnp.sqrt(diagonal(moments.first_covariance()))

    def curvature(theta: Float[Array, " d"]) -> tuple[Float[Array, "1+d d"], Float[Array, "d d"], Float[Array, "d d"]]:
        table = value_above_slopes(moments.total, theta, moments.model.footprint)
        values, vectors = jnp.linalg.eigh(
            jax.lax.stop_gradient(-table[1:] / jnp.outer(scale, scale))
        )  # J'r is −s anyway
        roots = jnp.sqrt(jnp.maximum(jnp.abs(values), epsilon(values) * jnp.abs(values).max()))
        return table, (vectors * reciprocal(roots)) @ vectors.T / scale, (vectors * roots) @ vectors.T * scale

    def linearize(theta: Float[Array, " d"]) -> Linearization:
        table, whiten, slopes = curvature(theta)
        white, value = whiten @ table[0], jnp.abs(deviance(theta, moments.weights))
        cut = jnp.sqrt(jnp.maximum(white @ white * reciprocal(value), 1))
        residual = jnp.append(-white / cut, jnp.sqrt(jnp.maximum(value - white @ white / cut**2, 0)))
        return Linearization(jnp.vstack([residual, jnp.pad(cut * slopes.T, ((0, 0), (0, 1)))]), kept=table)

    def measure(theta: Float[Array, " d"]) -> Float[Array, "d d"]:
        return moments.sandwich(theta, curvature(theta)[1])

    def std_errors(covariance: Float[Array, "d d"], rows: Float[Array, "a d+1"]) -> Float[Array, " a"]:
        return jnp.sqrt(jnp.abs((rows[:, :-1] @ covariance * rows[:, :-1]).sum(axis=1)))

    return Problem(linearize, measure, std_errors, standardized=False, reweighted=True, data=moments)


def flat_chart(origin: Float[Array, " d"], axes: Float[Array, "d k"]) -> Chart:
    return lambda position: origin + inner(axes, position)


def spherical_chart(origin: Float[Array, " d"], axes: Float[Array, "d k"]) -> Chart:
    """Return coordinates that pass through infinity and come back from the other side. `axes` are standard errors.

    A linear model's CU criterion depends only on the direction of (1, −θ), so it is smooth on a sphere, of which
    this is the stereographic map. A search that runs off along θ finds a finite minimum beyond.
    """
    return lambda position: origin + inner(axes, position) / (1 - inner(position, position) / _HORIZON**2)
