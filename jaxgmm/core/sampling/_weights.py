"""Weights on a model's rows."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxgmm.core._model import Model, Wrapper


class Weighted(Wrapper):
    """A model whose row i has the moments w_i g_i. Apply `Clustered` afterwards.

    Args:
        weights: analytic or sampling weights. A row of weight zero is empty, and a negative weight fails the fit.
        frequency: each row stands for so many independent copies of itself.
    """

    inner: Model
    weights: Float[Array, " n"]
    start: Float[Array, " d"]
    sizes: Float[Array, " n"]
    frequency: bool = eqx.field(static=True)

    def __init__(self, model: Model, weights: Float[ArrayLike, " n"], *, frequency: bool = False):
        if np.shape(weights) != model.sizes.shape:
            raise ValueError(f"weights needs one for each of {model.sizes.size} rows, not shape {np.shape(weights)}.")
        xp = (
            np if isinstance(weights, np.ndarray) and isinstance(model.sizes, np.ndarray) else jnp
        )  # nothing to compile
        given = xp.asarray(weights, model.sizes.dtype)
        self.inner, self.start, self.frequency = model, model.start, frequency
        self.weights = xp.where(given < 0, xp.nan, given)  # pyright: ignore[reportAttributeAccessIssue]
        self.sizes = model.sizes * (given if frequency else given != 0)

    @property
    def copies(self) -> Float[Array, " n"] | None:
        return self.weights if self.frequency else None

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "n m"]:
        return (self.inner.cluster_sums(theta).T * self.weights).T

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " n"]) -> Float[Array, " m"]:
        return self.inner.total(theta, weights * self.weights)

    def first_covariance(self, weights: Float[Array, " n"]) -> Float[Array, "m m"]:
        return self.inner.first_covariance(weights * self.weights)

    def residuals(self, theta: Float[Array, " d"]) -> Float[Array, "n ..."]:
        """Return the errors times √w, whose squares add up to the weighted sum."""
        return (self.inner.residuals(theta).T * jnp.sqrt(self.weights)).T

    @property
    def row_instruments(self) -> Float[Array, "m n"] | None:
        instruments = self.inner.row_instruments
        return None if instruments is None else instruments * jnp.sqrt(self.weights)

    def error_variance(self, theta: Float[Array, " d"], weights: Float[Array, " n"]) -> Float[Array, ""]:
        mean_weight = (weights * self.weights) @ self.inner.sizes / (weights @ self.sizes)
        return self.inner.error_variance(theta, weights * self.weights) * mean_weight

    def take(self, rows: Int[Array, " k"]) -> Model | None:
        part = self.inner.take(rows)
        return None if part is None else Weighted(part, self.weights[rows], frequency=self.frequency)
