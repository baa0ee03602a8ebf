"""Clustering in several ways: Cameron, Gelbach and Miller (2011)."""

from itertools import combinations
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxgmm.core._dependence import Dependence
from jaxgmm.core._linalg import Weight
from jaxgmm.core._model import Model
from jaxgmm.core._status import Status, failure, first_failure
from jaxgmm.core.limits import check_limit
from jaxgmm.core.tracing import is_traced

if TYPE_CHECKING:
    from jaxgmm.core._moments import Moments


class MultiWay(Dependence):
    """Rows may be correlated if they share a cluster in any way: Ω = Ω_A + Ω_B − Ω_AB for two.

    In general each set of ways adds the one-way Ω on its intersection, with a minus if it has an even number of them.
    """

    labels: tuple[Int[ArrayLike, " G"], ...]
    """Each row's cluster in each way, and then in each intersection."""
    counts: tuple[int, ...] = eqx.field(static=True)
    """Bounds on those."""
    signs: tuple[int, ...] = eqx.field(static=True, default=(1, 1, -1))
    ways: int = eqx.field(static=True, default=2)
    clips_eigenvalues: bool = eqx.field(static=True, default=False)
    """Repair the variance as Cameron, Gelbach and Miller do, although the result then depends on the units."""

    def _totals(self, values: Float[Array, "G ..."]) -> list[Array]:
        return [jax.ops.segment_sum(values, *way) for way in zip(self.labels, self.counts, strict=True)]

    def smooth(self, values: Float[Array, "b G"]) -> Float[Array, "b G"]:
        terms = zip(self.signs, self._totals(values.T), self.labels, strict=True)
        first, *others = (sign * sums[labels] for sign, sums, labels in terms)
        return sum(others, first).T

    def suited(self, model: Model) -> Dependence:
        if (shape := np.shape(self.labels[0])) != model.sizes.shape:
            raise ValueError(f"two_way needs labels for each of {model.sizes.size} rows, but has shape {shape}.")
        return self

    def in_each_way(self, values: Float[Array, " G"]) -> list[Array]:
        return self._totals(values)[: self.ways]

    def _counted(self, sample: "Moments") -> Int[Array, " ways"]:
        return jnp.stack([(way > 0).sum() for way in self.in_each_way(sample.model.sizes * sample.weights)])

    def n_clusters(self, sample: "Moments") -> Float[Array, ""]:
        return self._counted(sample).min().astype(sample.weights.dtype)

    def weight_status(self, sample: "Moments", weight: Weight) -> Int[Array, ""]:
        too_few = self._counted(sample).sum() < sample.active.sum()
        return first_failure(failure(too_few, Status.SINGULAR_WEIGHT), weight.status())

    def repaired(self, variance: Float[Array, "d d"]) -> tuple[Dependence, Float[Array, "d d"]]:
        dependence, fixed = super().repaired(variance)
        if not (self.clips_eigenvalues and (repair := dependence.repair)):
            return dependence, fixed
        values, vectors = jnp.linalg.eigh(variance)
        clipped = (vectors * jnp.maximum(values, 0)) @ vectors.T
        return dependence, jnp.where((repair.eigenvalues > 0) & ~repair.negative.any(), clipped, fixed)


def two_way(first: Int[ArrayLike, " n"], second: Int[ArrayLike, " n"], *further: Int[ArrayLike, " n"]) -> MultiWay:
    """Cluster a model's rows in two ways or more, as the `dependence` of `estimate`. The labels are integers."""
    ways = first, second, *further
    check_limit("ways", len(ways), "The number of ways of clustering")
    if np.ndim(first) != 1 or len(set(map(np.shape, ways))) > 1:
        raise ValueError(f"two_way needs one label for each row in each way, not shapes {list(map(np.shape, ways))}.")
    if any(jnp.result_type(labels).kind not in "iu" for labels in ways):
        raise ValueError("two_way needs integer labels.")
    sets = [chosen for size in range(len(ways)) for chosen in combinations(ways, size + 1)]
    signs = tuple(1 if len(chosen) % 2 else -1 for chosen in sets)
    if any(map(is_traced, ways)):
        rows = np.size(first)
        labels = [
            jnp.unique(jnp.stack(chosen, 1), return_inverse=True, size=rows, axis=0)[1].ravel() for chosen in sets
        ]
        return MultiWay(tuple(labels), (rows,) * len(sets), signs, len(ways))
    numbered = tuple(map(_intersection, sets))
    return MultiWay(numbered, tuple(int(labels.max()) + 1 for labels in numbered), signs, len(ways))


def _intersection(ways: tuple[Int[ArrayLike, " n"], ...]) -> Int[np.ndarray, " n"]:
    """Number the distinct combinations of labels."""
    joint = np.zeros(np.size(ways[0]), np.int64)
    for way in ways:
        labels = np.unique(np.asarray(way), return_inverse=True)[1]
        joint = np.unique(joint * (labels.max() + 1) + labels, return_inverse=True)[1]
    return joint.astype(np.int32)
