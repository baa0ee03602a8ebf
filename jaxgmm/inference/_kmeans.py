"""Group moments by K-means, for the diagonal J test: Hayakawa (2014), section 4.1.

The points are the moments' columns, with a coordinate for each cluster. Only their inner products matter, so
the work does not grow with the sample.
"""

from typing import Any, Literal, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxgmm.core import Fit, check_choice, epsilon, reciprocal
from jaxgmm.inference._diagonal import centred_moments
from jaxgmm.inference._reference import Count

Distance = Literal["correlation", "euclidean"]
Init = Literal["k-means++", "points", "partition"]
Objective = Literal["centroid", "pairwise"]

_MAX_ROUNDS = 100


def block_limit(clusters: Any) -> Any:
    """Return the most moments whose covariance is safe to invert: by Hayakawa's rule, a tenth of the sample."""
    return clusters // 10 + (clusters < 10)


def kmeans_groups(
    fit: Fit,
    key: PRNGKeyArray,
    n_groups: int | None = None,
    *,
    max_size: int | None = None,
    distance: Distance = "correlation",
    restarts: int = 10,
    init: Init = "k-means++",
    objective: Objective = "centroid",
) -> Int[Array, " m"]:
    """Group moments that are alike at the estimate. Groups count from 0; inactive moments, or a failed fit's, get −1.

    Args:
        n_groups: K. By default the fewest groups that could respect `max_size`.
        max_size: larger groups are split in two until none is left. Default: a tenth of the clusters.
        distance: "correlation" for 1 − correlation, or "euclidean", which depends on the moments' units.
        restarts: how many starts to try.
        init: how to start: from centres drawn by "k-means++", from random "points", or from a random "partition".
        objective: the sum of the distances to the "centroid", or of the "pairwise" distances within groups.
    """
    for name, count in (("n_groups", n_groups), ("max_size", max_size), ("restarts", restarts)):
        if count is not None and count < 1:
            raise ValueError(f"{name} must be at least 1, not {count}.")
    limit = max_size or block_limit(fit.model.sizes.size)
    wanted = -(-fit.model.width // limit) if n_groups is None else n_groups
    return group_moments(fit, key, min(wanted, fit.model.width), limit, distance, restarts, init, objective)


def group_moments(
    fit: Fit,
    key: PRNGKeyArray,
    n_groups: Count,
    max_size: Count,
    distance: Distance = "correlation",
    restarts: int = 10,
    init: Init = "k-means++",
    objective: Objective = "centroid",
) -> Int[Array, " m"]:
    """The same, with sizes that may be traced."""
    check_choice("distance", distance, get_args(Distance))
    check_choice("init", init, get_args(Init))
    check_choice("objective", objective, get_args(Objective))
    spherical = distance == "correlation"
    gram = centred_moments(fit).centred(spherical).covariance(fit.params)
    points = _Points(gram, fit.moments.active & fit.ok, _Method(spherical, objective, init, restarts))
    first_key, split_key = jax.random.split(key)
    labels = points.cluster(first_key, n_groups)
    is_small = isinstance(max_size, int) and max_size >= len(gram)
    return labels if is_small else _split_large(points, labels, split_key, max_size)


class _Method(NamedTuple):
    spherical: bool
    objective: Objective
    init: Init
    restarts: int

    def loss(self, sizes: Array, traces: Array, squares: Array) -> Array:
        """Return the objective of groups from their sizes, Σ‖x‖² and ‖Σx‖²."""
        if self.objective == "pairwise":
            return sizes * traces - squares
        return sizes - jnp.sqrt(jnp.maximum(squares, 0)) if self.spherical else traces - squares * reciprocal(sizes)


class _Online(NamedTuple):
    labels: Int[Array, " m"]
    products: Float[Array, "K m"]
    """Of each group's sum with each point."""
    loss: Float[Array, ""]
    last: Int[Array, ""]
    """The point that moved last."""
    moves: Int[Array, ""]
    going: Bool[Array, ""]


class _Points(eqx.Module):
    """Points given by their inner products, and how to group them. Those that are not `present` get the label −1."""

    gram: Float[Array, "m m"]
    present: Bool[Array, " m"]
    method: _Method = eqx.field(static=True)

    def __init__(self, gram: Float[Array, "m m"], present: Bool[Array, " m"], method: _Method):
        gram = jnp.where(present[:, None] & present, gram, 0)
        scale = jnp.sqrt(reciprocal(jnp.diag(gram) if method.spherical else jnp.diag(gram).max(keepdims=True)))
        self.gram, self.present, self.method = scale[:, None] * gram * scale, present, method

    def cluster(self, key: PRNGKeyArray, count: Count) -> Int[Array, " m"]:
        """Return the labels from the start that ends with the lowest objective."""
        dealt, width, restarts = self.method.init == "partition", len(self.gram), self.method.restarts
        slots = count if isinstance(count, int) else width  # for the groups

        def from_start(uniforms: Float[Array, " draws"]) -> tuple[Int[Array, " m"], Float[Array, ""]]:
            labels = self._deal(uniforms, count) if dealt else self._seed(uniforms, count)
            return self._move_singly(self._move_together(labels, slots), slots, count)

        length, stride = (width, width) if dealt else (slots, count)
        uniforms = jax.random.uniform(key, (restarts * length,), self.gram.dtype)
        labels, losses = jax.vmap(from_start)(uniforms[jnp.arange(restarts)[:, None] * stride + jnp.arange(length)])
        return labels[losses.argmin()]

    def _deal(self, uniforms: Float[Array, " m"], count: Count) -> Int[Array, " m"]:
        """Deal the points out in random order, so that no group starts empty."""
        ranks = jnp.argsort(jnp.argsort(jnp.where(self.present, uniforms, 1))).astype(int)
        return jnp.where(self.present, ranks % count, -1)

    def _seed(self, uniforms: Float[Array, " K"], count: Count) -> Int[Array, " m"]:
        """Draw centres among the points. In k-means++ the chance grows as the squared distance from the nearest."""
        index, lengths = jnp.arange(len(self.gram)), jnp.diag(self.gram)
        tiny = jnp.finfo(lengths.dtype).eps  # so that a point's duplicate can be drawn, once no other is left

        def add_centre(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            labels, nearest = state
            chances = jnp.cumsum(nearest if self.method.init == "k-means++" else jnp.sign(nearest))
            centre = ((chances >= uniforms[number] * chances[-1]) & (nearest > 0)).argmax()
            squares = jnp.maximum(lengths + lengths[centre] - 2 * self.gram[centre], tiny)
            squares = jnp.where(index == centre, 0, squares)
            return jnp.where(squares < nearest, number, labels), jnp.minimum(squares, nearest)

        nearest = 5 * self.present.astype(lengths.dtype)  # no squared distance exceeds 4
        return jax.lax.fori_loop(0, count, add_centre, (jnp.full_like(index, -1), nearest))[0]

    def _move_together(self, labels: Int[Array, " m"], count: int) -> Int[Array, " m"]:
        """The batch phase: move all points to their nearest centroids until none moves, or a group would empty."""

        def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            labels, rounds, _ = state
            members = labels == jnp.arange(count)[:, None]
            moved = jnp.where(self.present, self._distances(members).argmin(axis=0), -1)
            emptied = (members.any(axis=1) & ~(moved == jnp.arange(count)[:, None]).any(axis=1)).any()
            going = (moved != labels).any() & ~emptied & (rounds < _MAX_ROUNDS)
            return jnp.where(going, moved, labels), rounds + 1, going

        return jax.lax.while_loop(lambda state: state[2], advance, (labels, jnp.int32(0), jnp.array(True)))[0]

    def _distances(self, members: Bool[Array, "K m"]) -> Float[Array, "K m"]:
        """Return 1 − correlation, or the squared distance, between each group's centroid and each point."""
        shares = members.astype(self.gram.dtype)
        shares *= reciprocal(shares.sum(axis=1, keepdims=True))
        products = shares @ self.gram
        lengths = jnp.sum(shares * products, axis=1, keepdims=True)
        if self.method.spherical:
            distances = 1 - products * jnp.sqrt(reciprocal(jnp.maximum(lengths, 0)))
        else:
            distances = jnp.diag(self.gram) - 2 * products + lengths
        return jnp.where(members.any(axis=1, keepdims=True), distances, jnp.inf)

    def _move_singly(
        self, labels: Int[Array, " m"], slots: int, count: Count
    ) -> tuple[Int[Array, " m"], Float[Array, ""]]:
        """The online phase: take the points in turn, and move any that lowers the objective. Also return that.

        A point may gain by leaving its nearest centroid, since it no longer pulls that centroid towards itself.
        """
        groups, index, own = jnp.arange(slots)[:, None], jnp.arange(len(labels)), jnp.diag(self.gram)

        def advance(state: _Online) -> _Online:
            members = state.labels == groups
            sizes, traces, squares = (
                jnp.where(members, values, 0).sum(axis=1, keepdims=True)
                for values in (jnp.ones_like(own), own, state.products)
            )
            losses, sign = self.method.loss(sizes, traces, squares), jnp.where(members, -1, 1)
            toggled = self.method.loss(sizes + sign, traces + sign * own, squares + 2 * sign * state.products + own)
            leaving = jnp.where(members, jnp.where(sizes > 1, toggled - losses, jnp.inf), 0).sum(axis=0)
            joining = jnp.where(members | (groups >= count), jnp.inf, toggled - losses)
            gains = self.present & (leaving + joining.min(axis=0) < -100 * epsilon(own) * squares.max())
            point = jnp.where(gains, (index - state.last - 1) % len(index), len(index)).argmin()
            going = gains.any() & (state.moves < _MAX_ROUNDS * len(index))
            target = jnp.where(going, joining[:, point].argmin(), state.labels[point])
            change = (groups == target).astype(own.dtype) - (groups == state.labels[point]).astype(own.dtype)
            labels, products = (
                jnp.where(index == point, target, state.labels),
                state.products + change * self.gram[point],
            )
            return _Online(labels, products, losses.sum(), point, state.moves + 1, going)

        products = (labels == groups).astype(own.dtype) @ self.gram
        first = _Online(labels, products, jnp.zeros((), own.dtype), index[-1], jnp.int32(0), jnp.array(True))
        last = jax.lax.while_loop(lambda state: state.going, advance, first)
        return last.labels, last.loss


def _split_large(points: _Points, labels: Int[Array, " m"], key: PRNGKeyArray, max_size: Count) -> Int[Array, " m"]:
    """Split the largest group by 2-means until none exceeds `max_size`. Neither half is ever empty."""

    def sizes(labels: Int[Array, " m"]) -> Int[Array, " m"]:
        return (labels == jnp.arange(len(labels))[:, None]).sum(axis=1)

    def split(labels: Int[Array, " m"]) -> Int[Array, " m"]:
        largest, fresh = _Points(points.gram, labels == sizes(labels).argmax(), points.method), labels.max() + 1
        return jnp.where(largest.cluster(jax.random.fold_in(key, fresh), 2) == 1, fresh, labels)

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
