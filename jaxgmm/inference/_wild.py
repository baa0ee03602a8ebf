"""The moments of a wild bootstrap draw."""

import jax
from jaxtyping import Array, Float

from jaxgmm.core import Model, Wrapper


class Flipped(Wrapper):
    """The moments ε_g s_g(θ̂) + Γ_g (θ − θ̂), with θ̂ as the `start`. They are linear, whatever the model."""

    inner: Model
    start: Float[Array, " d"]
    sizes: Float[Array, " G"]
    signs: Float[Array, " G"]

    @property
    def linear(self) -> bool:
        return True

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "G m"]:
        sums, change = jax.jvp(self.inner.cluster_sums, (self.start,), (theta - self.start,))
        return (sums.T * self.signs + change.T).T

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " G"]) -> Float[Array, " m"]:
        change = jax.jvp(lambda point: self.inner.total(point, weights), (self.start,), (theta - self.start,))[1]
        return self.inner.total(self.start, weights * self.signs) + change

    def residuals(self, theta: Float[Array, " d"]) -> Float[Array, "G ..."]:
        errors, change = jax.jvp(self.inner.residuals, (self.start,), (theta - self.start,))
        return (errors.T * self.signs + change.T).T

    @property
    def has_products(self) -> bool:
        return self.inner.has_products

    def first_covariance(self, weights: Float[Array, " G"]) -> Float[Array, "m m"]:
        return self.inner.first_covariance(weights)

    @property
    def sample_covariance(self) -> Float[Array, "m m"]:
        return self.inner.sample_covariance
