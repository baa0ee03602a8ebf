"""Clustering in two ways: Cameron, Gelbach and Miller (2011)."""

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

if TYPE_CHECKING:
    from jaxgmm.core._moments import Moments


class MultiWay(Dependence):
    """Ω = Ω_A + Ω_B − Ω_AB: rows may be correlated if they share either label."""

    labels: tuple[Int[ArrayLike, " G"], ...]
    """Each row's cluster in the first way, in the second, and in their intersection."""
    counts: tuple[int, ...] = eqx.field(static=True)
    """Bounds on those."""

    def _totals(self, values: Float[Array, "G ..."]) -> list[Array]:
        return [jax.ops.segment_sum(values, *way) for way in zip(self.labels, self.counts, strict=True)]

    def smooth(self, values: Float[Array, "b G"]) -> Float[Array, "b G"]:
        first, second, both = (sums[at] for sums, at in zip(self._totals(values.T), self.labels, strict=True))
        return (first + second - both).T

    def suited(self, model: Model) -> Dependence:
        if (shape := np.shape(self.labels[0])) != model.sizes.shape:
            raise ValueError(f"two_way needs labels for each of {model.sizes.size} rows, but has shape {shape}.")
        return self

    def _in_each_way(self, sample: "Moments") -> Int[Array, " 2"]:
        return jnp.stack([(sizes > 0).sum() for sizes in self._totals(sample.model.sizes * sample.weights)[:2]])

    def n_clusters(self, sample: "Moments") -> Float[Array, ""]:
        return self._in_each_way(sample).min().astype(sample.weights.dtype)

    def weight_status(self, sample: "Moments", weight: Weight) -> Int[Array, ""]:
        too_few = self._in_each_way(sample).sum() < sample.active.sum()
        return first_failure(failure(too_few, Status.SINGULAR_WEIGHT), weight.status())


def two_way(first: Int[ArrayLike, " n"], second: Int[ArrayLike, " n"]) -> MultiWay:
    """Cluster a model's rows in two ways, as the `dependence` of `estimate`. The labels are integers.

    A variance that is not positive semidefinite has its negative eigenvalues set to zero.
    """
    if np.ndim(first) != 1 or np.shape(first) != np.shape(second):
        raise ValueError(f"two_way needs two labels for each row, not shapes {np.shape(first)} and {np.shape(second)}.")
    if any(jnp.result_type(labels).kind not in "iu" for labels in (first, second)):
        raise ValueError("two_way needs integer labels.")
    if any(isinstance(labels, jax.core.Tracer) for labels in (first, second)):  # pyright: ignore
        rows, pairs = np.size(first), jnp.stack([first, second], axis=1)
        ways = [jnp.unique(way, return_inverse=True, size=rows, axis=0)[1].ravel() for way in (*pairs.T, pairs)]
        return MultiWay(tuple(ways), (rows,) * 3)
    ways = [np.unique(np.asarray(way), return_inverse=True)[1] for way in (first, second)]
    ways.append(np.unique(ways[0] * (ways[1].max() + 1) + ways[1], return_inverse=True)[1])
    return MultiWay(tuple(way.astype(np.int32) for way in ways), tuple(int(way.max()) + 1 for way in ways))
