"""Classical minimum distance: match statistics whose variance is given."""

from collections.abc import Callable
from typing import Any, Literal, Self, get_args

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxgmm.core import Summarised, both_ways, check_choice, reciprocal
from jaxgmm.models.own._function import FunctionModel, as_vector, inverse
from jaxgmm.models.shared import as_floats

NamedWeight = Literal["efficient", "diagonal", "identity"]
ROUNDING = 1e-6
"""For each statistic: how far below zero rounding, even to float32, can put an eigenvalue of their correlations."""


class MinimumDistance(FunctionModel, Summarised):
    """The moments `statistics` − `model(theta)`. There are no rows to cluster, resample or reweight.

    Args:
        model: predicts the statistics; `theta` has the structure of `start`, as in `MomentFunction`.
        covariance: the variance of `statistics` themselves, so with any factor 1 / n in it. It may be singular,
            unless the weight is its inverse.
        weight: the first step's: "efficient", "diagonal", "identity" or a matrix. A second step is always efficient,
            so fit the others with `estimator="one_step"`.
    """

    _noise: Float[Array, "m+1 m"]
    """Rows that sum to zero, and whose products sum to the covariance. They stand in for the clusters."""
    _first_covariance: Float[Array, "m m"]

    def __init__(
        self,
        model: Callable[[Any], Any],
        statistics: Float[ArrayLike, " m"],
        covariance: Float[ArrayLike, "m m"],
        start: PyTree[ArrayLike],
        *,
        weight: NamedWeight | Float[ArrayLike, "m m"] = "efficient",
    ):
        values, variance = as_floats(statistics, covariance)
        count, dtype = values.size, values.dtype
        if values.ndim != 1 or variance.shape != (count, count):
            raise ValueError(
                f"statistics and covariance need shapes (m,) and (m, m), not {values.shape} and {variance.shape}."
            )
        self.function, self.data, self.sizes = model, values, jnp.full(count + 1, 1 / (count + 1), dtype)
        self._read_start(start, dtype)
        self._noise, self._first_covariance = _noise_rows(variance), _inverse_weight(weight, variance)

    def _with(self, covariance: Float[Array, "m m"], weight: NamedWeight | Float[ArrayLike, "m m"]) -> Self:
        parts = _noise_rows(covariance), _inverse_weight(weight, covariance)
        return eqx.tree_at(lambda model: (model._noise, model._first_covariance), self, parts)

    @property
    def width(self) -> int:
        return self.data.size

    def residuals(self, theta: Float[Array, " d"]) -> Float[Array, " m"]:
        return self.data - both_ways(self._predicted)(theta)

    def _predicted(self, theta: Float[Array, " d"]) -> Float[Array, " m"]:
        predicted = as_vector(self.function(self.unravel(theta)), theta.dtype, "The model must return a vector")
        if predicted.size != self.width:
            raise ValueError(
                f"The model returns {predicted.size} values for {self.width} statistics. A complex one counts as two."
            )
        return predicted

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "m+1 m"]:
        return self._noise + jnp.outer(self.sizes, self.residuals(theta))

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " m+1"]) -> Float[Array, " m"]:
        return (weights - 1) @ self._noise + weights.mean() * self.residuals(theta)

    def first_covariance(self, weights: Float[Array, " m+1"]) -> Float[Array, "m m"]:
        return self._first_covariance

    def error_variance(self, theta: Float[Array, " d"], weights: Float[Array, " m+1"]) -> Float[Array, "m m"]:
        return self._noise.T @ self._noise


def _noise_rows(covariance: Float[Array, "m m"]) -> Float[Array, "m+1 m"]:
    count, dtype = len(covariance), covariance.dtype
    last = (count + 1) ** -0.5
    simplex = jnp.vstack([jnp.eye(count, dtype=dtype) - (1 - last) / count, jnp.full(count, -last, dtype)])
    return simplex @ _root(covariance).T


def _inverse_weight(weight: NamedWeight | Float[ArrayLike, "m m"], covariance: Float[Array, "m m"]) -> Array:
    count = len(covariance)
    if isinstance(weight, str):
        check_choice("weight", weight, get_args(NamedWeight))
        identity = jnp.eye(count, dtype=covariance.dtype)
        return {"efficient": covariance, "diagonal": covariance * identity}.get(weight, identity)
    if jnp.shape(weight) != covariance.shape:
        raise ValueError(f"weight must be {count} by {count}, a row a statistic, not {jnp.shape(weight)}.")
    return inverse(jnp.asarray(weight, covariance.dtype))


def _root(covariance: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """Return R with R R' = `covariance`, which may be singular. NaN if it is no variance."""
    spreads = jnp.sqrt(jnp.diag(covariance))
    values, vectors = jnp.linalg.eigh(covariance * reciprocal(jnp.outer(spreads, spreads)))
    roots = jnp.sqrt(jnp.where(values < -ROUNDING * len(values), jnp.nan, jnp.maximum(values, 0)))
    triangle = jnp.linalg.cholesky(covariance)  # unlike eigenvectors, it has a derivative wherever it exists
    return jnp.where(jnp.isfinite(triangle).all(), triangle, spreads[:, None] * vectors * roots)
