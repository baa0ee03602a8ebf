"""Linear models in a form that is cheap to fit many times."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core._linalg import WORKING_SIZE, jacobian
from jaxgmm.core._model import Model


class Tabulated(Model):
    """A linear model reduced to per-cluster tables, so that a refit never touches the data."""

    start: Float[Array, " d"]
    sizes: Float[Array, " G"]
    sums_at_start: Float[Array, "G m"]
    slopes: Float[Array, "d G m"]
    first_constant: Float[Array, "m m"]
    first_terms: Float[Array, "G m m"]
    in_use: Bool[Array, " m"]

    def __init__(self, model: Model, around: Float[Array, " d"]):
        no_weights = jnp.zeros_like(model.sizes)
        self.start, self.sizes, self.in_use = around, model.sizes, model.active
        self.sums_at_start = model.cluster_sums(around)
        self.slopes = jnp.moveaxis(jacobian(model.cluster_sums, around, model.footprint), -1, 0)
        self.first_constant = constant = model.first_covariance(no_weights)

        def first_term(cluster: Int[Array, ""]) -> Float[Array, "m m"]:
            part, weights = model.isolate(cluster)
            return part.first_covariance(weights) - constant

        self.first_terms = jax.lax.map(first_term, jnp.arange(model.sizes.size))

    @staticmethod
    def suits(model: Model) -> bool:
        """Whether the model is linear, and its tables are small."""
        size = model.sizes.size * model.width * (model.width + model.start.size)
        return model.linear and model.sizes.size <= 2_000 and size <= WORKING_SIZE

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "G m"]:
        return self.sums_at_start + jnp.tensordot(theta - self.start, self.slopes, 1)

    @property
    def linear(self) -> bool:
        return True

    @property
    def active(self) -> Bool[Array, " m"]:
        return self.in_use

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " G"]) -> Float[Array, " m"]:
        return weights @ self.sums_at_start + (theta - self.start) @ (weights @ self.slopes)

    def first_covariance(self, weights: Float[Array, " G"]) -> Float[Array, "m m"]:
        return self.first_constant + jnp.tensordot(weights, self.first_terms, 1)
