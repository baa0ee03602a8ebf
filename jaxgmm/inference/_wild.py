"""A wild bootstrap draw: the weight v_g of each cluster, and the moments."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxgmm.core import Model, Wrapper, epsilon, random_bits, remainder
from jaxgmm.inference._reference import Test

_FEW_CLUSTERS = 12  # below which signs alone give too few distinct p-values (Webb 2023)
_POINTS = np.sqrt([1, 1, 0.5, 0.5, 1.5, 1.5]) * [1, -1, 1, -1, 1, -1]  # the signs, then the rest of Webb's six
_COUNTLESS = 30  # clusters, whose patterns outnumber any draws


def count_patterns(clusters: int) -> tuple[int, int]:
    """Return how many values a weight takes, and how many patterns those give."""
    points = 6 if clusters < _FEW_CLUSTERS else 2
    return points, points ** min(clusters, _COUNTLESS)


def tie_margin(like: Array) -> float:
    """The relative gap within which two statistics are equal but for rounding, or the tolerance of a search."""
    return epsilon(like) ** 0.4


class Patterns(NamedTuple):
    """The weights of so many draws. If they have no more patterns than that, each pattern is taken once."""

    points: Int[Array, ""]
    total: Int[Array, ""]
    draws: int

    @staticmethod
    def of(clusters: Int[ArrayLike, ""], draws: int) -> "Patterns":
        table = jnp.array([count_patterns(count) for count in range(_COUNTLESS + 1)], jnp.int32)
        points, total = table[jnp.minimum(clusters, _COUNTLESS)]
        return Patterns(points, total, draws)

    @property
    def are_enumerated(self) -> Bool[Array, ""]:
        return self.total <= self.draws

    @property
    def used(self) -> Int[Array, ""]:
        """How many of the draws count."""
        return jnp.minimum(self.total, self.draws)

    def weights(self, key: PRNGKeyArray, number: Int[Array, ""] | None, like: Float[Array, " G"]) -> Float[Array, " G"]:
        """Draw a weight for each cluster, or if they are enumerated read them off the digits of `number`."""
        picks = remainder(random_bits(key, like.size), self.points.astype(jnp.uint32)).astype(jnp.int32)
        if number is not None:
            leading = min(like.size, _COUNTLESS)
            signs, webb = (
                np.minimum(base ** np.arange(leading), 2**_COUNTLESS).astype(np.int32) for base in (2.0, 6.0)
            )
            digits = number.astype(jnp.int32) // jnp.where(self.points == 2, signs, webb) % self.points
            picks = jnp.concatenate([jnp.where(self.are_enumerated, digits, picks[:leading]), picks[leading:]])
        return jax.lax.select_n(picks, *(jnp.full_like(like, point) for point in _POINTS))

    def test(self, stat: Float[Array, ""], draws: Float[Array, " draws"]) -> Test:
        """Count the draws that are at least as large, and the sample itself unless it is among them. NaN is left out.

        Every pattern of equal weights gives the sample's statistic, so no p-value is below their share.
        """
        valid, own = (~jnp.isnan(draws)).sum(), jnp.where(self.are_enumerated, 0, 1)
        larger = (draws >= stat * (1 - tie_margin(draws))).sum()
        pval = jnp.maximum((own + larger).astype(draws.dtype) / (own + valid).astype(draws.dtype), self._least(draws))
        return Test(stat, jnp.where(jnp.isnan(stat) | ~jnp.isfinite(draws).any(), jnp.nan, pval), (valid,), "bootstrap")

    def critical_value(self, draws: Float[Array, " draws"], level: ArrayLike) -> Float[Array, ""]:
        """Return the largest statistic to which `test` gives a p-value above 1 − `level`."""
        valid, level = (~jnp.isnan(draws)).sum(), jnp.asarray(level, draws.dtype)
        total = (valid + jnp.where(self.are_enumerated, 0, 1)).astype(draws.dtype)
        rank = jnp.ceil(level * total * (1 - 4 * epsilon(draws))).astype(int)
        can_reject = (rank <= valid) & (self._least(draws) <= 1 - level)
        critical = jnp.where(can_reject, jnp.sort(draws)[rank - 1] / (1 - tie_margin(draws)), jnp.inf)
        return jnp.where(jnp.isfinite(draws).any(), critical, jnp.nan)

    def _least(self, like: Array) -> Float[Array, ""]:
        return self.points.astype(like.dtype) / self.total.astype(like.dtype)


class Flipped(Wrapper):
    """The moments v_g s_g(θ̃) + Γ_g (θ − θ̃), with θ̃ as the `start`. They are linear, whatever the model."""

    inner: Model
    start: Float[Array, " d"]
    sizes: Float[Array, " G"]
    signs: Float[Array, " G"]

    @property
    def linear(self) -> bool:
        return True

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "G m"]:
        sums, change = jax.jvp(self.inner.cluster_sums, (self.start,), (theta - self.start,))
        return (sums.T * self.signs + change.T).T

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " G"]) -> Float[Array, " m"]:
        change = jax.jvp(lambda point: self.inner.total(point, weights), (self.start,), (theta - self.start,))[1]
        return self.inner.total(self.start, weights * self.signs) + change

    def residuals(self, theta: Float[Array, " d"]) -> Float[Array, "G ..."]:
        errors, change = jax.jvp(self.inner.residuals, (self.start,), (theta - self.start,))
        return (errors.T * self.signs + change.T).T

    @property
    def has_products(self) -> bool:
        return self.inner.has_products

    def first_covariance(self, weights: Float[Array, " G"]) -> Float[Array, "m m"]:
        return self.inner.first_covariance(weights)

    @property
    def sample_covariance(self) -> Float[Array, "m m"]:
        return self.inner.sample_covariance
