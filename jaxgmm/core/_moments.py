"""A model's moments in one sample: their sum s, its Jacobian Γ and their covariance Ω.

All three are sums over clusters, never means, so no formula carries a factor n. Elementwise work is done on
transposes, with clusters last, because that is how panel models compute their sums.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxgmm.core._linalg import Weight, jacobian
from jaxgmm.core._model import Model
from jaxgmm.core._status import Status, failure, first_failure


class Moments(eqx.Module):
    """The sample, or with `counts` and a `shift`, a bootstrap draw from it."""

    model: Model
    counts: Float[Array, " G"] | None = None
    """How often each cluster counts, if not once."""
    shift: Float[Array, " m"] | None = None
    """Subtracted from every observation's moments."""
    center: bool = eqx.field(static=True, default=False)
    hac_lags: int = eqx.field(static=True, default=0)
    homoskedastic: bool = eqx.field(static=True, default=False)
    generalized_inverse: bool = eqx.field(static=True, default=False)

    @property
    def weights(self) -> Float[Array, " G"]:
        return jnp.ones_like(self.model.sizes) if self.counts is None else self.counts

    @property
    def n_clusters(self) -> Float[Array, ""]:
        return jnp.where(self.model.sizes > 0, self.weights, 0).sum()

    @property
    def size(self) -> Float[Array, ""]:
        """The number of observations, or of units."""
        return self.weights @ self.model.sizes

    def total(self, theta: Float[Array, " d"]) -> Float[Array, " m"]:
        """Return s(θ)."""
        total = self.model.total(theta, self.weights)
        return total if self.shift is None else total - self.size * self.shift

    def jacobian(self, theta: Float[Array, " d"]) -> Float[Array, "m d"]:
        """Return Γ(θ) = ∂s/∂θ'."""
        point = self.model.start if self.model.linear else theta  # lets the compiler share the work
        return jacobian(self.total, point, self.model.footprint)

    def contributions(self, theta: Float[Array, " d"]) -> Float[Array, "G m"]:
        """Return s_g, or when centred s_g − L_g s / n: Hwang (2020), eq. (7) and (8)."""
        sums = self.model.cluster_sums(theta)
        mean = sums.T @ self.weights / self.size if self.center else self.shift
        return sums if mean is None else (sums.T - jnp.outer(mean, self.model.sizes)).T

    def long_run(self, left: Float[Array, "G a"], right: Float[Array, "G b"]) -> Float[Array, "a b"]:
        """Return Σ l_g r_h' over the pairs of clusters that may be correlated."""
        return left.T @ self.paired(right.T).T

    def paired(self, values: Float[Array, "b G"]) -> Float[Array, "b G"]:
        """Return w_g r_g, plus under HAC the neighbours at lag j, times 1 − j / (lags + 1)."""
        if not self.hac_lags:
            return values * self.weights
        return (self._smooth(values) * self.weights + self._smooth(values * self.weights)) / 2

    def _smooth(self, values: Float[Array, "b G"]) -> Float[Array, "b G"]:
        lags = self.hac_lags
        padded = jnp.pad(values, ((0, 0), (lags, lags)))

        def add_neighbour(total: Float[Array, "b G"], lag: Int[Array, ""]) -> tuple[Array, None]:
            kernel = 1 - jnp.abs(lag).astype(values.dtype) / (lags + 1)
            return total + kernel * jax.lax.dynamic_slice_in_dim(padded, lags + lag, values.shape[1], 1), None

        return jax.lax.scan(add_neighbour, jnp.zeros_like(values), jnp.arange(-lags, lags + 1))[0]

    def covariance(self, theta: Float[Array, " d"]) -> Float[Array, "m m"]:
        """Return Ω(θ)."""
        if self.homoskedastic:
            return self.model.error_variance(theta, self.weights) * self.first_covariance()
        rows = self.contributions(theta)
        return self.long_run(rows, rows)

    def covariance_times(self, theta: Float[Array, " d"], vector: Float[Array, " m"]) -> Float[Array, " m"]:
        """Return Ω(θ) v from weighted totals alone, without forming Ω or even the contributions."""
        if self.homoskedastic:
            return self.covariance(theta) @ vector
        total, combine = jax.linearize(lambda weights: self.model.total(theta, weights), self.weights)
        mean = total / self.size if self.center else self.shift

        def contributed(weights: Float[Array, " G"]) -> Float[Array, " m"]:
            return combine(weights) if mean is None else combine(weights) - (weights @ self.model.sizes) * mean

        (projections,) = jax.linear_transpose(contributed, self.weights)(vector)
        return contributed(self.paired(projections[None])[0])

    def sandwich(self, theta: Float[Array, " d"], bread: Float[Array, "a m"]) -> Float[Array, "a a"]:
        """Return P Ω(θ) P' without forming Ω."""
        if self.homoskedastic:
            return bread @ self.covariance(theta) @ bread.T
        rows = self.contributions(theta) @ bread.T
        return self.long_run(rows, rows)

    def first_covariance(self) -> Float[Array, "m m"]:
        return self.model.sample_covariance if self.counts is None else self.model.first_covariance(self.counts)

    def first_weight(self) -> Weight:
        return Weight(self.first_covariance(), self.model.active)

    def efficient_weight(self, theta: Float[Array, " d"]) -> Weight:
        """Return Ω(θ)⁻¹."""
        return Weight(self.covariance(theta), self.model.active, self.generalized_inverse)

    def weight_status(self, weight: Weight) -> Int[Array, ""]:
        """Judge an efficient weight. Counting clusters catches a singularity that rounding can hide."""
        if self.homoskedastic or self.generalized_inverse:
            return weight.status()
        distinct = ((self.weights > 0) & (self.model.sizes > 0)).sum()
        too_few = distinct < self.model.active.sum() + self.center
        return first_failure(failure(too_few, Status.SINGULAR_WEIGHT), weight.status())
