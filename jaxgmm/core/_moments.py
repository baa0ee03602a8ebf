"""A model's moments in one sample: their sum s, its Jacobian Γ and their covariance Ω.

All three are sums over clusters, never means, so no formula carries a factor n. Elementwise work is done on
transposes, with clusters last, because that is how panel models compute their sums.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core._dependence import Dependence, Independent
from jaxgmm.core._linalg import Weight
from jaxgmm.core._model import Model
from jaxgmm.core.chunks import lacks_terms, over_chunks
from jaxgmm.core.tracing import jacobian


class Selection(NamedTuple):
    """Some of a model's moments."""

    allowed: Bool[Array, " m"]
    active: Bool[Array, " m"]
    """Those of them that are not redundant."""


class Moments(eqx.Module):
    """The sample, or with `counts` and a `shift`, a bootstrap draw from it."""

    model: Model
    dependence: Dependence
    counts: Float[Array, " G"] | None = None
    """How often each cluster counts, if not once."""
    shift: Float[Array, " m"] | None = None
    """Subtracted from every observation's moments."""
    selection: Selection | None = None

    @property
    def active(self) -> Bool[Array, " m"]:
        """The moments in use."""
        return self.model.active if self.selection is None else self.selection.active

    @property
    def weights(self) -> Float[Array, " G"]:
        return jnp.ones_like(self.model.sizes) if self.counts is None else self.counts

    @property
    def n_clusters(self) -> Float[Array, ""]:
        return self.dependence.n_clusters(self)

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
        mean = sums.T @ self.weights / self.size if self.dependence.center else self.shift
        return sums if mean is None else (sums.T - jnp.outer(mean, self.model.sizes)).T

    def long_run(self, left: Float[Array, "G a"], right: Float[Array, "G b"]) -> Float[Array, "a b"]:
        """Return Σ l_g r_h' over the pairs of clusters that may be correlated."""
        return self.dependence.long_run(self, left, right)

    def summed(self, function: Callable[..., Any], *args: Any) -> Any:
        """Return function(self, *args), a sum over the `contributions`. Rows in chunks are not centred for it."""
        if lacks_terms(self.model):
            return over_chunks(_on_own_rows, self.model, function, *args)
        return function(self, *args)

    def with_covariance(self, function: Callable[..., Any], *args: Any) -> tuple[Float[Array, " a"], Array]:
        """The same for a function that returns some totals and their `long_run` covariance, which is then centred."""
        totals, covariance = self.summed(function, *args)
        if lacks_terms(self.model) and self.dependence.center:
            covariance -= jnp.outer(totals, totals) / self.size
        return totals, covariance

    def covariance(self, theta: Float[Array, " d"]) -> Float[Array, "m m"]:
        """Return Ω(θ)."""
        return self.dependence.covariance(self, theta)

    def covariance_times(self, theta: Float[Array, " d"], vector: Float[Array, " m"]) -> Float[Array, " m"]:
        """Return Ω(θ) v, more cheaply than by forming Ω."""
        return self.dependence.covariance_times(self, theta, vector)

    def sandwich(self, theta: Float[Array, " d"], bread: Float[Array, "a m"]) -> Float[Array, "a a"]:
        """Return P Ω(θ) P', more cheaply than by forming Ω."""
        return self.dependence.sandwich(self, theta, bread)

    def first_covariance(self) -> Float[Array, "m m"]:
        return self.model.sample_covariance if self.counts is None else self.model.first_covariance(self.counts)

    def first_weight(self) -> Weight:
        return Weight(self.first_covariance(), self.active)

    def efficient_weight(self, theta: Float[Array, " d"]) -> Weight:
        """Return Ω(θ)⁻¹."""
        return Weight(self.covariance(theta), self.active, self.dependence.generalized_inverse)

    def weight_status(self, weight: Weight) -> Int[Array, ""]:
        """Judge an efficient weight."""
        return self.dependence.weight_status(self, weight)

    def centred(self, center: bool = True) -> "Moments":
        """Return the same sample, with or without centring in Ω."""
        return dataclasses.replace(self, dependence=self.dependence.changed(center=center))


def _on_own_rows(model: Model, function: Callable[..., Any], *args: Any) -> Any:
    return function(Moments(model, Independent().suited(model)), *args)
