"""Group moments by K-means, for the diagonal J test: Hayakawa (2014), section 4.1.

The points are the moments' columns, with a coordinate for each cluster. Only their inner products matter, so
the work does not grow with the sample.
"""

from typing import Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxgmm.core import Fit, check_choice, reciprocal
from jaxgmm.inference._diagonal import centred_moments

Distance = Literal["correlation", "euclidean"]

_MAX_ROUNDS = 100


def block_limit(clusters: int) -> int:
    """Return the most moments whose covariance is safe to invert: by Hayakawa's rule, a tenth of the sample."""
    return max(1, clusters // 10)


def kmeans_groups(
    fit: Fit,
    key: PRNGKeyArray,
    n_groups: int | None = None,
    *,
    max_size: int | None = None,
    distance: Distance = "correlation",
    restarts: int = 10,
) -> Int[Array, " m"]:
    """Group moments that are alike at the estimate. Groups count from 0; inactive moments, or a failed fit's, get −1.

    Args:
        n_groups: K. By default the fewest groups that could respect `max_size`.
        max_size: larger groups are split in two until none is left. Default: a tenth of the clusters.
        distance: "correlation" for 1 − correlation, or "euclidean", which depends on the moments' units.
        restarts: how many k-means++ starts to try.
    """
    check_choice("distance", distance, get_args(Distance))
    for name, count in (("n_groups", n_groups), ("max_size", max_size), ("restarts", restarts)):
        if count is not None and count < 1:
            raise ValueError(f"{name} must be at least 1, not {count}.")
    width, spherical = fit.model.width, distance == "correlation"
    max_size = max_size or block_limit(fit.model.sizes.size)
    n_groups = min(n_groups or -(-width // max_size), width)
    gram = centred_moments(fit).centred(spherical).covariance(fit.params)
    points = _Points(gram, fit.model.active & fit.ok, spherical)
    first_key, split_key = jax.random.split(key)
    labels = points.cluster(first_key, n_groups, restarts)
    return labels if max_size >= width else _split_large(points, labels, split_key, max_size, restarts)


class _Points(eqx.Module):
    """Points given by their inner products. Those that are not `present` get the label −1."""

    gram: Float[Array, "m m"]
    present: Bool[Array, " m"]
    spherical: bool = eqx.field(static=True)

    def __init__(self, gram: Float[Array, "m m"], present: Bool[Array, " m"], spherical: bool):
        gram = jnp.where(present[:, None] & present, gram, 0)
        scale = jnp.sqrt(reciprocal(jnp.diag(gram) if spherical else jnp.diag(gram).max(keepdims=True)))
        self.gram, self.present, self.spherical = scale[:, None] * gram * scale, present, spherical

    def cluster(self, key: PRNGKeyArray, count: int, restarts: int) -> Int[Array, " m"]:
        """Return the labels from the start that ends nearest to its centroids."""
        uniforms = jax.random.uniform(key, (restarts, count), self.gram.dtype)
        labels, losses = jax.vmap(lambda uniforms: self._settle(self._seed(uniforms), count))(uniforms)
        return labels[losses.argmin()]

    def _seed(self, uniforms: Float[Array, " K"]) -> Int[Array, " m"]:
        """Draw each centre with a chance in proportion to its squared distance from the nearest so far."""
        index, lengths = jnp.arange(len(self.gram)), jnp.diag(self.gram)
        tiny = jnp.finfo(lengths.dtype).eps  # so that a point's duplicate can be drawn, once no other is left

        def add_centre(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            labels, nearest = state
            chances = jnp.cumsum(nearest)
            centre = ((chances >= uniforms[number] * chances[-1]) & (nearest > 0)).argmax()
            squares = jnp.maximum(lengths + lengths[centre] - 2 * self.gram[centre], tiny)
            squares = jnp.where(index == centre, 0, squares)
            return jnp.where(squares < nearest, number, labels), jnp.minimum(squares, nearest)

        nearest = 5 * self.present.astype(lengths.dtype)  # no squared distance exceeds 4
        return jax.lax.fori_loop(0, len(uniforms), add_centre, (jnp.full_like(index, -1), nearest))[0]

    def _settle(self, labels: Int[Array, " m"], count: int) -> tuple[Int[Array, " m"], Float[Array, ""]]:
        """Move points to their nearest centroids until none moves, or a move would empty a group."""

        def advance(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            labels, _, rounds, _ = state
            members = labels == jnp.arange(count)[:, None]
            distances = self._distances(members)
            moved = jnp.where(self.present, distances.argmin(axis=0), -1)
            emptied = (members.any(axis=1) & ~(moved == jnp.arange(count)[:, None]).any(axis=1)).any()
            going = (moved != labels).any() & ~emptied & (rounds < _MAX_ROUNDS)
            return jnp.where(going, moved, labels), jnp.where(members, distances, 0).sum(), rounds + 1, going

        initial = (labels, jnp.zeros((), self.gram.dtype), jnp.int32(0), jnp.array(True))
        return jax.lax.while_loop(lambda state: state[3], advance, initial)[:2]

    def _distances(self, members: Bool[Array, "K m"]) -> Float[Array, "K m"]:
        """Return 1 − correlation, or the squared distance, between each group's centroid and each point."""
        shares = members.astype(self.gram.dtype)
        shares *= reciprocal(shares.sum(axis=1, keepdims=True))
        products = shares @ self.gram
        lengths = jnp.sum(shares * products, axis=1, keepdims=True)
        if self.spherical:
            distances = 1 - products * jnp.sqrt(reciprocal(jnp.maximum(lengths, 0)))
        else:
            distances = jnp.diag(self.gram) - 2 * products + lengths
        return jnp.where(members.any(axis=1, keepdims=True), distances, jnp.inf)


def _split_large(
    points: _Points, labels: Int[Array, " m"], key: PRNGKeyArray, max_size: int, restarts: int
) -> Int[Array, " m"]:
    """Split the largest group by 2-means until none exceeds `max_size`. Neither half is ever empty."""

    def sizes(labels: Int[Array, " m"]) -> Int[Array, " m"]:
        return (labels == jnp.arange(len(labels))[:, None]).sum(axis=1)

    def split(labels: Int[Array, " m"]) -> Int[Array, " m"]:
        largest, fresh = _Points(points.gram, labels == sizes(labels).argmax(), points.spherical), labels.max() + 1
        return jnp.where(largest.cluster(jax.random.fold_in(key, fresh), 2, restarts) == 1, fresh, labels)

    return jax.lax.while_loop(lambda labels: sizes(labels).max() > max_size, split, labels)


def adjusted_rand_index(first: Int[ArrayLike, " m"], second: Int[ArrayLike, " m"]) -> Float[Array, ""]:
    """Return Hubert and Arabie's (1985) agreement between two groupings: 1 if they are the same, near 0 by chance."""
    first, second = jnp.asarray(first), jnp.asarray(second)
    if first.ndim != 1 or first.shape != second.shape:
        raise ValueError(f"The groupings must be vectors of one length, not shapes {first.shape} and {second.shape}.")
    same = [labels[:, None] == labels for labels in (first, second)]
    in_first, in_second, in_both = (pairs.sum().astype(float) - len(first) for pairs in (*same, same[0] & same[1]))
    expected = in_first * in_second / (len(first) * (len(first) - 1))
    return jnp.where((same[0] == same[1]).all(), 1, (in_both - expected) / ((in_first + in_second) / 2 - expected))
