"""The likelihood ratio as a sum of squares, so that the search and the tests treat it like any GMM criterion."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxgmm.core._linalg import epsilon
from jaxgmm.core._moments import Moments
from jaxgmm.core.likelihood._multiplier import Dual, Elementwise, derivative
from jaxgmm.core.tracing import held_still


class Tilt(NamedTuple):
    """The likelihood at one θ. Its numbers mean nothing unless it is `feasible`."""

    multiplier: Float[Array, " m"]
    ratio: Float[Array, ""]
    shares: Float[Array, " G"]
    """The implied probability of each cluster, times their number."""
    white: Float[Array, " m"]
    """s in a metric, held constant, in which its squared length is near `ratio`."""
    feasible: Bool[Array, ""]
    defined: Bool[Array, ""]
    """Whether the moments are finite."""

    def applied_to(self, moments: Moments) -> Moments:
        """Return the sample under the implied probabilities."""
        return dataclasses.replace(moments.centred(False), counts=moments.weights * self.shares)


@dataclasses.dataclass(frozen=True)
class Likelihood:
    rho: Elementwise
    terms: Callable[[Float[Array, " G"], Float[Array, " G"]], Float[Array, " G"]] | None = None
    """From λ'g and the weights, the terms of R / 2, if they are not ρ."""

    def tilt(self, moments: Moments, theta: Float[Array, " d"], order: int = 0) -> Tilt:
        """Solve for λ. For `order` derivatives the Hessian is held still, and each takes a further Newton step."""
        weights = jnp.where(moments.model.sizes > 0, moments.weights, 0)
        rows = jnp.where(weights[:, None] > 0, moments.centred(False).contributions(theta), 0)
        dual = Dual(self.rho, rows, weights, moments.active)
        held = held_still(dual, order)
        multiplier, feasible = held.maximize()
        curvature = held.curvature(multiplier)
        for _ in range(order):
            multiplier += curvature.times(dual.gradient(multiplier))
        index = rows @ multiplier
        ratio = 2 * weights @ (self.rho(index) if self.terms is None else self.terms(index, weights))
        shares = derivative(self.rho)(index)
        shares *= weights.sum() / (weights @ shares)
        return Tilt(multiplier, ratio, shares, curvature.whiten(weights @ rows), feasible, jnp.isfinite(rows).all())

    def whitened(self, moments: Moments, theta: Float[Array, " d"], order: int) -> Float[Array, " m"]:
        """Return r with r'r = R(θ), which is infinite where no probabilities make the moments hold."""
        tilt = self.tilt(moments, theta, order)
        square = tilt.white @ tilt.white
        alike = square < epsilon(square) ** (2 / 3)  # there R and the square differ by less than R's rounding
        scaled = tilt.white * jnp.sqrt(jnp.where(alike, 1, tilt.ratio) / jnp.where(alike, 1, square))
        return jnp.where(tilt.feasible, scaled, jnp.where(tilt.defined, jnp.inf, jnp.nan))


def _logarithmic(index: Float[Array, " G"]) -> Float[Array, " G"]:
    return jnp.log1p(-index)


def _exponential(index: Float[Array, " G"]) -> Float[Array, " G"]:
    return -jnp.expm1(index)


def _log_probabilities(index: Float[Array, " G"], weights: Float[Array, " G"]) -> Float[Array, " G"]:
    """Return −log(n π) under exponential tilting: Schennach (2007)."""
    return jnp.log1p(weights @ jnp.expm1(index) / weights.sum()) - index


LIKELIHOODS = {
    "el": Likelihood(_logarithmic),
    "et": Likelihood(_exponential),
    "etel": Likelihood(_exponential, _log_probabilities),
}
