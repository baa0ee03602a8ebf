"""A model on some of its rows, in unchanged shapes."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core._model import Model, Wrapper


class Subsample(Wrapper):
    """The rows of `inner` that are `present`. The others count as empty, but their moments must be finite."""

    inner: Model
    present: Bool[Array, " n"]
    start: Float[Array, " d"]
    sizes: Float[Array, " n"]

    def __init__(self, model: Model, present: Bool[Array, " n"]):
        self.inner, self.present, self.start, self.sizes = model, present, model.start, model.sizes * present

    def _masked(self, rows: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
        return jnp.where(self.present, rows.T, 0).T

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "n m"]:
        return self._masked(self.inner.cluster_sums(theta))

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " n"]) -> Float[Array, " m"]:
        return self.inner.total(theta, self._masked(weights))

    def first_covariance(self, weights: Float[Array, " n"]) -> Float[Array, "m m"]:
        return self.inner.first_covariance(self._masked(weights))

    def residuals(self, theta: Float[Array, " d"]) -> Float[Array, "n ..."]:
        return self._masked(self.inner.residuals(theta))

    @property
    def row_instruments(self) -> Float[Array, "m n"] | None:
        instruments = self.inner.row_instruments
        return None if instruments is None else jnp.where(self.present, instruments, 0)

    def error_variance(self, theta: Float[Array, " d"], weights: Float[Array, " n"]) -> Float[Array, ""]:
        return self.inner.error_variance(theta, self._masked(weights))

    def take(self, rows: Int[Array, " k"]) -> Model | None:
        part = self.inner.take(rows)
        return None if part is None else Subsample(part, self.present[rows])
