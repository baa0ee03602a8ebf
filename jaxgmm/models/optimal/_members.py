"""Means and covariances among the members of a cluster, at a cost that does not depend on its size.

An equicorrelated matrix acts on a cluster's mean and on the deviations from it as two numbers, so none is formed.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

from jaxgmm.core import reciprocal

MAX_CORRELATION = 0.99
"""Where clipping stops a correlation or an autoregressive root."""


def masked(values: Float[Array, "N T ..."], keep: Bool[Array, "N T"]) -> Float[Array, "N T ..."]:
    """Put zeros, also for NaN, outside `keep`."""
    return jnp.where(_against(keep, values), values, 0)


def _against(cells: Shaped[Array, "N T"], values: Float[Array, "N T ..."]) -> Shaped[Array, "N T ..."]:
    return cells.reshape(*cells.shape, *[1] * (values.ndim - cells.ndim))


def mean_product(left: Float[Array, "... k"], right: Float[Array, "... k"], count: Array) -> Float[Array, "k k"]:
    """Return the symmetric part of Σ l r' / `count`, or zero if there is nothing to count."""
    total = left.reshape(-1, left.shape[-1]).T @ right.reshape(-1, right.shape[-1])
    return (total + total.T) / 2 * reciprocal(count.astype(total.dtype))


class Covariances(NamedTuple):
    """The variance of one unit, and its covariance with another unit of its cluster."""

    own: Float[Array, "..."]
    peer: Float[Array, "..."]

    @staticmethod
    def equicorrelated(variance: Float[Array, ""], correlation: Float[Array, ""]) -> "Covariances":
        return Covariances(variance, variance * correlation)

    def of_combination(self, weights: Float[Array, " k"]) -> "Covariances":
        return Covariances(weights @ self.own @ weights, weights @ self.peer @ weights)

    def of_mean(self, members: Float[Array, "..."]) -> Float[Array, "..."]:
        """Return λ for the mean of so many members."""
        return self.own + (members - 1) * self.peer

    @property
    def of_deviation(self) -> Float[Array, "..."]:
        """λ for the deviations from the mean."""
        return self.own - self.peer

    def correlation(self, allowed: Bool[ArrayLike, ""] = True) -> Float[Array, "..."]:
        return jnp.where(allowed, self.peer * reciprocal(self.own), 0)


class Members(eqx.Module):
    """The units of each cluster that are present in each period. Results are repeated for every member."""

    index: Int[Array, " N"]
    present: Bool[Array, "N T"]
    count: Float[Array, "N T"]
    """How many members are present, but at least one."""
    n_clusters: int = eqx.field(static=True)

    def __init__(self, index: Int[Array, " N"], n_clusters: int, present: Bool[Array, "N T"], dtype: jnp.dtype):
        self.index, self.n_clusters, self.present = index, n_clusters, present
        self.count = jnp.maximum(self.total(present.astype(dtype)), 1)

    def total(self, values: Float[Array, "N T ..."]) -> Float[Array, "N T ..."]:
        return jax.ops.segment_sum(masked(values, self.present), self.index, self.n_clusters)[self.index]

    def mean(self, values: Float[Array, "N T ..."]) -> Float[Array, "N T ..."]:
        return self.total(values) / _against(self.count, values)

    @property
    def has_peers(self) -> Bool[Array, "N T"]:
        return self.present & (self.count > 1)

    def peer_mean(self, values: Float[Array, "N T ..."]) -> Float[Array, "N T ..."]:
        """Average over the other members; zero for a unit that is absent or alone."""
        return masked((self.total(values) - values) * _against(reciprocal(self.count - 1), values), self.has_peers)

    def covariances(self, values: Float[Array, "N T k"]) -> Covariances:
        """Return mean(v v') and mean(v peer(v)'). Units that are alone do not count in the second."""
        values = masked(values, self.present)
        own = mean_product(values, values, self.present.sum())
        return Covariances(own, mean_product(values, self.peer_mean(values), self.has_peers.sum()))

    def weigh(self, values: Float[Array, "N T d"], errors: Covariances) -> Float[Array, "N T d"]:
        """Multiply by the inverse of the errors' covariance matrix within each cluster and period."""
        mean = self.mean(values)
        weighed = mean / errors.of_mean(self.count[..., None]) + (values - mean) / errors.of_deviation
        return masked(weighed, self.present)
