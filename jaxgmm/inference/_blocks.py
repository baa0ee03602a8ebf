"""A series whose clusters are its overlapping blocks, for the block bootstrap."""

from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxgmm.core import Fit, Kernel, Model, Wrapper


class Blocks(Wrapper):
    """Cluster t sums the `length` periods from t on, and wraps around the end: Politis and Romano (1992).

    Each period is in as many blocks as any other, so that their mean is the sample's.
    """

    inner: Model
    start: Float[Array, " d"]
    sizes: Float[Array, " G"]
    length: Int[Array, ""]
    first: Int[Array, ""]
    periods: Int[Array, ""]
    """From the `first` with rows to the last. The clusters beyond so many are empty."""

    def __init__(self, model: Model, length: Int[Array, ""]):
        has_rows = model.sizes > 0
        self.inner, self.start, self.length, self.first = model, model.start, length, has_rows.argmax()
        self.periods = has_rows.size - has_rows[::-1].argmax() - self.first
        self.sizes = self.summed(model.sizes)

    def summed(self, rows: Float[Array, "G ..."]) -> Float[Array, "G ..."]:
        count = len(rows)
        twice_round = rows[self.first + (jnp.arange(2 * count) - 1) % self.periods]
        running, starts = jnp.cumsum(twice_round, axis=0), jnp.arange(count)
        return jnp.where(starts < self.periods, (running[starts + self.length] - running[:count]).T, 0).T

    def _of_periods(self, weights: Float[Array, " G"]) -> Float[Array, " G"]:
        """Add up the weights of the blocks that hold each period."""
        return jax.linear_transpose(self.summed, weights)(weights)[0]

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "G m"]:
        return self.summed(self.inner.cluster_sums(theta))

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " G"]) -> Float[Array, " m"]:
        return self.inner.total(theta, self._of_periods(weights))

    def first_covariance(self, weights: Float[Array, " G"]) -> Float[Array, "m m"]:
        return self.inner.first_covariance(self._of_periods(weights))


def blocks_of(fit: Fit, length: int | None) -> Blocks:
    """By default they are as long as the bandwidth of the fit's kernel, rounded up."""
    kernel = cast(Kernel, fit.moments.dependence)
    bandwidth = kernel.lags + 1 if kernel.bandwidth is None else kernel.bandwidth
    return Blocks(fit.model, jnp.maximum(jnp.ceil(length or bandwidth), 1).astype(int))
