"""Linear instrumental variables."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxgmm.core._model import Model
from jaxgmm.models._arrays import as_floats, take_rows


class LinearIV(Model):
    """The moments z (y − x'θ), with two-stage least squares as the first step.

    `instruments` includes the exogenous regressors, and no constant is added.
    """

    outcome: Float[Array, " n"]
    regressors: Float[Array, "n d"]
    instruments: Float[Array, "n m"]
    start: Float[Array, " d"]
    sizes: Float[Array, " n"]

    def __init__(
        self,
        outcome: Float[ArrayLike, " n"],
        regressors: Float[ArrayLike, "n d"],
        instruments: Float[ArrayLike, "n m"],
    ):
        y, x, z = as_floats(outcome, regressors, instruments)
        if (y.ndim, x.ndim, z.ndim) != (1, 2, 2) or not len(y) == len(x) == len(z):
            raise ValueError(
                "outcome, regressors and instruments need shapes (n,), (n, d) and (n, m), "
                f"not {y.shape}, {x.shape} and {z.shape}."
            )
        self.outcome, self.regressors, self.instruments = y, x, z
        self.start, self.sizes = jnp.zeros(x.shape[1], y.dtype), jnp.ones_like(y)

    @property
    def linear(self) -> bool:
        return True

    def residuals(self, theta: Float[Array, " d"]) -> Float[Array, " n"]:
        return self.outcome - self.regressors @ theta

    def take(self, rows: Int[Array, " k"]) -> Model:
        return take_rows(self, rows, lambda model: (model.outcome, model.regressors, model.instruments))

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "n m"]:
        return self.instruments * self.residuals(theta)[:, None]

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " n"]) -> Float[Array, " m"]:
        return (weights * self.residuals(theta)) @ self.instruments

    def first_covariance(self, weights: Float[Array, " n"]) -> Float[Array, "m m"]:
        return self.instruments.T @ (weights[:, None] * self.instruments)

    def error_variance(self, theta: Float[Array, " d"], weights: Float[Array, " n"]) -> Float[Array, ""]:
        return weights @ self.residuals(theta) ** 2 / weights.sum()
