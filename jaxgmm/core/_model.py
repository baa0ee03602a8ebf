"""What a model is: a pure function from parameters to cluster sums of moments."""

from abc import abstractmethod
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxgmm.core._small import identity
from jaxgmm.core.tracing import is_traced

Deviance = Callable[[Float[Array, " d"], Float[Array, " G"]], Float[Array, ""]]
"""Σ w_g D_g(θ), from θ and the weights."""


class Model(eqx.Module):
    """Moment conditions for G independent clusters, m moments and d parameters.

    A subclass provides `start`, `sizes` and `cluster_sums`; every estimator and test then works on it.
    Cluster `weights` are all one in the sample, and are the clusters' counts in a bootstrap draw.
    """

    start: eqx.AbstractVar[Float[Array, " d"]]
    sizes: eqx.AbstractVar[Float[Array, " G"]]
    """Observations (in a panel, units) in each cluster. Zero marks an empty cluster."""

    @abstractmethod
    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "G m"]:
        """Return s_g(θ), the sum of the moments in each cluster."""

    @property
    def linear(self) -> bool:
        """Whether the moments are affine in θ, so that each step has a closed form."""
        return False

    @property
    def active(self) -> Bool[Array, " m"]:
        """The moments in use. A redundant one is switched off here, which keeps shapes static."""
        return jnp.ones(self.width, bool)

    @property
    def copies(self) -> Float[Array, " G"] | None:
        """Under frequency weights, how many independent clusters each row sums."""
        return None

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " G"]) -> Float[Array, " m"]:
        """Return Σ w_g s_g(θ). Override it where there is a cheaper way."""
        return self.cluster_sums(theta).T @ weights

    def first_covariance(self, weights: Float[Array, " G"]) -> Float[Array, "m m"]:
        """Return the inverse of the first-step weight: a constant, or a weighted sum over clusters."""
        return identity(self.width, self.start.dtype)

    @property
    def sample_covariance(self) -> Float[Array, "m m"]:
        """`first_covariance` at weights of one. Override it if it is already known."""
        return self.first_covariance(jnp.ones_like(self.sizes))

    def residuals(self, theta: Float[Array, " d"]) -> Float[Array, "..."]:
        """Return the errors that the instruments multiply, for a model of that form."""
        raise TypeError(f"{type(self).__name__} has moments but no residuals.")

    @property
    def row_instruments(self) -> Float[Array, "m G"] | None:
        """Z', if s_g is z_g times one of the `residuals`, and `first_covariance` is Σ w_g z_g z_g'. Optional."""
        return None

    def error_weights(self, combination: Float[Array, " m"]) -> Float[Array, "G ..."] | None:
        """Return the weight of each error in a combination of the moments, if those are instruments times errors."""
        instruments = self.row_instruments
        return None if instruments is None else combination @ instruments

    @property
    def quasi_deviance(self) -> Deviance | None:
        """D ≥ 0, if the moments are the score −∂D/∂θ / 2, and the first step is to minimise D itself. Optional."""
        return None

    @property
    def has_products(self) -> bool:
        """Whether it holds a table of those z_g z_g', from which Ω too is quickly summed."""
        return False

    def error_variance(self, theta: Float[Array, " d"], weights: Float[Array, " G"]) -> Float[Array, ""]:
        """Return σ² such that Ω = σ² `first_covariance` under homoskedasticity. If there is none, return Ω."""
        raise TypeError(f"{type(self).__name__} has no homoskedastic covariance; use a robust one.")

    def take(self, rows: Int[Array, " k"]) -> "Model | None":
        """Return the model on some of its clusters. Optional: it makes work cluster by cluster cheaper."""
        return None

    @property
    def shares_effects(self) -> bool:
        """Whether the data are net of effects that several clusters share, so that each bears on the others."""
        return False

    def reabsorbed(self, weights: Float[Array, " G"]) -> "Model":
        """Return the model with those effects estimated under these weights."""
        return self

    def isolate(self, cluster: Int[Array, ""]) -> tuple["Model", Float[Array, " k"]]:
        """Return a model and weights that amount to one cluster alone."""
        part = self.take(cluster[None])
        if part is None:
            return self, (jnp.arange(self.sizes.size) == cluster).astype(self.sizes.dtype)
        return part, jnp.ones_like(part.sizes)

    @property
    def width(self) -> int:
        """The number of moments m, active or not."""
        return eqx.filter_eval_shape(type(self).cluster_sums, self, self.start).shape[1]

    @property
    def footprint(self) -> int:
        """Roughly how many array elements one evaluation touches."""
        return sum(leaf.size for leaf in jax.tree.leaves(self) if eqx.is_array(leaf)) + (self.sizes.size * self.width)


class Summarised(Model):
    """A model of statistics rather than data. Its `error_variance` is their covariance, which is given."""


class Wrapper(Model):
    """A model that regroups or reweights the moments of `inner`."""

    inner: eqx.AbstractVar[Model]

    @property
    def linear(self) -> bool:
        return self.inner.linear

    @property
    def active(self) -> Bool[Array, " m"]:
        return self.inner.active

    @property
    def width(self) -> int:
        return self.inner.width

    @property
    def footprint(self) -> int:
        return self.inner.footprint

    @property
    def shares_effects(self) -> bool:
        return self.inner.shares_effects

    def reabsorbed(self, weights: Float[Array, " G"]) -> Model:
        return eqx.tree_at(lambda model: model.inner, self, self.inner.reabsorbed(weights))


class Clustered(Wrapper):
    """A model whose observations or units are grouped into wider clusters.

    `index` numbers each one's cluster from 0. Give `n_clusters` when `index` is a traced value.
    """

    inner: Model
    index: Int[Array, " n"]
    start: Float[Array, " d"]
    sizes: Float[Array, " G"]
    _order: Int[Array, " n"]
    """The rows, sorted by cluster."""
    _largest: int = eqx.field(static=True)
    """A bound on the rows in one cluster."""
    _in_equal_runs: bool = eqx.field(static=True)

    def __init__(
        self, model: Model, index: Int[ArrayLike, " n"], n_clusters: int | None = None, *, _largest: int | None = None
    ):
        if np.shape(index) != model.sizes.shape:
            raise ValueError(
                f"index needs a cluster for each of {model.sizes.size} rows, but has shape {np.shape(index)}."
            )
        self._largest, self._in_equal_runs = model.sizes.size, False
        traced = is_traced(index)
        if not traced:
            codes = np.asarray(index)
            n_clusters = int(codes.max()) + 1 if n_clusters is None else n_clusters
            if codes.dtype.kind not in "iu" or codes.min() < 0 or codes.max() >= n_clusters:
                raise ValueError(f"index must hold integers from 0 to {n_clusters - 1}.")
            self._largest = int(np.bincount(codes).max())
            self._in_equal_runs = codes.size == n_clusters * self._largest and bool((codes[1:] >= codes[:-1]).all())
        elif n_clusters is None:
            raise ValueError("index is a traced value: give n_clusters, or build index with NumPy.")
        if _largest is not None:  # of the rows that are not empty, so that the program suits other samples too
            self._largest, self._in_equal_runs = min(_largest, model.sizes.size), False
        self.inner, self.index, self.start = model, jnp.asarray(index), model.start
        if isinstance(model.sizes, np.ndarray) and not traced:  # nothing to compile
            self.sizes = jnp.asarray(np.bincount(index, model.sizes, n_clusters or 0).astype(model.sizes.dtype))
        else:
            self.sizes = jax.ops.segment_sum(model.sizes, self.index, n_clusters)
        # XLA takes seconds to sort a constant.
        self._order = jnp.argsort(self.index) if traced else jnp.asarray(np.argsort(index, stable=True))

    def aggregate(self, values: Float[Array, "n ..."]) -> Float[Array, "G ..."]:
        """Sum rows within clusters."""
        if self._in_equal_runs:  # several times faster than a scatter
            runs = values.T.reshape(-1, self._largest) @ jnp.ones(self._largest, values.dtype)
            return runs.reshape(*values.T.shape[:-1], -1).T
        return jax.ops.segment_sum(values, self.index, self.sizes.size)

    def isolate(self, cluster: Int[Array, ""]) -> tuple[Model, Float[Array, " k"]]:
        first = jnp.searchsorted(self.index[self._order], cluster)
        rows = jax.lax.dynamic_slice_in_dim(self._order, first, self._largest)  # with some of its neighbours' rows
        part = self.inner.take(rows)
        if part is None:
            return self.inner, (self.index == cluster).astype(self.sizes.dtype)
        return part, (self.index[rows] == cluster).astype(self.sizes.dtype)

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "G m"]:
        return self.aggregate(self.inner.cluster_sums(theta))

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " G"]) -> Float[Array, " m"]:
        return self.inner.total(theta, weights[self.index])

    def first_covariance(self, weights: Float[Array, " G"]) -> Float[Array, "m m"]:
        return self.inner.first_covariance(weights[self.index])

    @property
    def sample_covariance(self) -> Float[Array, "m m"]:
        return self.inner.sample_covariance

    @property
    def quasi_deviance(self) -> Deviance | None:
        deviance = self.inner.quasi_deviance
        return deviance and (lambda theta, weights: deviance(theta, weights[self.index]))

    def residuals(self, theta: Float[Array, " d"]) -> Float[Array, "..."]:
        return self.inner.residuals(theta)

    def error_variance(self, theta: Float[Array, " d"], weights: Float[Array, " G"]) -> Float[Array, ""]:
        return self.inner.error_variance(theta, weights[self.index])

    def reabsorbed(self, weights: Float[Array, " G"]) -> Model:
        return super().reabsorbed(weights[self.index])


class Finer(Model):
    """A panel whose rows are parts of its units."""

    inner: eqx.AbstractVar[Model]


def unclustered(model: Model) -> Model:
    """Return the model on its own observations or units."""
    return unclustered(model.inner) if isinstance(model, Clustered | Finer) else model


def sum_by_cluster(model: Model, values: Float[Array, "n ..."]) -> Float[Array, "G ..."]:
    """Sum a row for each observation or unit within the model's clusters."""
    return model.aggregate(sum_by_cluster(model.inner, values)) if isinstance(model, Clustered) else values
