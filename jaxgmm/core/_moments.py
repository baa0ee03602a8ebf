"""A model's moments in one sample: their sum s, its Jacobian Γ and their covariance Ω.

All three are sums over clusters, never means, so no formula carries a factor n.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxgmm.core._linalg import Weight, jacobian
from jaxgmm.core._model import Model
from jaxgmm.core._status import Status, failure, first_failure


class Moments(eqx.Module):
    """The sample, or with other `weights` and a `shift`, a bootstrap draw from it."""

    model: Model
    weights: Float[Array, " G"]
    shift: Float[Array, " m"] | None = None
    """Subtracted from every observation's moments."""
    center: bool = eqx.field(static=True, default=False)
    hac_lags: int = eqx.field(static=True, default=0)
    homoskedastic: bool = eqx.field(static=True, default=False)
    generalized_inverse: bool = eqx.field(static=True, default=False)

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
        mean = self.weights @ sums / self.size if self.center else self.shift
        return sums if mean is None else sums - jnp.outer(self.model.sizes, mean)

    def long_run(self, left: Float[Array, "G a"], right: Float[Array, "G b"]) -> Float[Array, "a b"]:
        """Return Σ_g w_g l_g r_g', plus under HAC the cross terms at lag j, times 1 − j / (lags + 1)."""
        weights = self.weights[:, None]
        if not self.hac_lags:
            return left.T @ (weights * right)
        return left.T @ (weights * self._smooth(right) + self._smooth(weights * right)) / 2

    def _smooth(self, rows: Float[Array, "G b"]) -> Float[Array, "G b"]:
        """Add each row's neighbours with Bartlett weights."""
        lags = self.hac_lags
        padded = jnp.pad(rows, ((lags, lags), (0, 0)))

        def add_neighbour(total: Float[Array, "G b"], lag: Int[Array, ""]) -> tuple[Array, None]:
            kernel = 1 - jnp.abs(lag).astype(rows.dtype) / (lags + 1)
            return total + kernel * jax.lax.dynamic_slice_in_dim(padded, lags + lag, len(rows)), None

        return jax.lax.scan(add_neighbour, jnp.zeros_like(rows), jnp.arange(-lags, lags + 1))[0]

    def covariance(self, theta: Float[Array, " d"]) -> Float[Array, "m m"]:
        """Return Ω(θ)."""
        if self.homoskedastic:
            return self.model.error_variance(theta, self.weights) * self.model.first_covariance(self.weights)
        rows = self.contributions(theta)
        return self.long_run(rows, rows)

    def covariance_times(self, theta: Float[Array, " d"], vector: Float[Array, " m"]) -> Float[Array, " m"]:
        """Return Ω(θ) v without forming Ω."""
        if self.homoskedastic:
            return self.covariance(theta) @ vector
        rows = self.contributions(theta)
        return self.long_run(rows, rows @ vector[:, None])[:, 0]

    def sandwich(self, theta: Float[Array, " d"], bread: Float[Array, "a m"]) -> Float[Array, "a a"]:
        """Return P Ω(θ) P' without forming Ω."""
        if self.homoskedastic:
            return bread @ self.covariance(theta) @ bread.T
        rows = self.contributions(theta) @ bread.T
        return self.long_run(rows, rows)

    def first_weight(self) -> Weight:
        return Weight(self.model.first_covariance(self.weights), self.model.active)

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
