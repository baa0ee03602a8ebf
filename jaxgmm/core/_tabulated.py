"""Models in forms that are cheap to evaluate many times, or under many weights."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core._linalg import WORKING_SIZE
from jaxgmm.core._model import Model, Wrapper
from jaxgmm.core._small import combination
from jaxgmm.core.tracing import jacobian


class AffineTable(eqx.Module):
    """An affine function of θ with a row for each cluster, stored transposed: its value at `origin`, and slopes."""

    origin: Float[Array, " d"]
    value: Float[Array, "k G"]
    slopes: Float[Array, "d k G"]

    @staticmethod
    def of(
        function: Callable[[Array], Float[Array, "G k"]], origin: Float[Array, " d"], footprint: int
    ) -> "AffineTable":
        slopes = jacobian(lambda theta: function(theta).T, origin, footprint)
        return AffineTable(origin, function(origin).T, jnp.moveaxis(slopes, -1, 0))

    def __call__(self, theta: Float[Array, " d"]) -> Float[Array, "G k"]:
        return (self.value + jnp.tensordot(theta - self.origin, self.slopes, 1)).T


class Affine(Model):
    """A model whose cluster sums are a table."""

    sums: eqx.AbstractVar[AffineTable]

    @property
    def linear(self) -> bool:
        return True

    @property
    def width(self) -> int:
        return len(self.sums.value)

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "G m"]:
        return self.sums(theta)

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " G"]) -> Float[Array, " m"]:
        totals = jnp.concatenate([self.sums.value[None], self.sums.slopes]) @ weights
        return totals[0] + combination(theta - self.sums.origin, totals[1:])


class Tabulated(Affine):
    """A linear model whose moments no longer touch the data."""

    inner: Model
    start: Float[Array, " d"]
    sizes: Float[Array, " G"]
    sums: AffineTable

    def __init__(self, model: Model, around: Float[Array, " d"]):
        self.inner, self.start, self.sizes = model, around, model.sizes
        self.sums = AffineTable.of(model.cluster_sums, around, model.footprint)

    @staticmethod
    def suits(model: Model) -> bool:
        """Whether the model is linear, and its tables are small."""
        size = model.sizes.size * model.width * (model.width + model.start.size)
        return model.linear and model.sizes.size <= 2_000 and size <= WORKING_SIZE

    @property
    def active(self) -> Bool[Array, " m"]:
        return self.inner.active

    @property
    def footprint(self) -> int:
        return self.sums.value.size

    def first_covariance(self, weights: Float[Array, " G"]) -> Float[Array, "m m"]:
        return self.inner.first_covariance(weights)

    @property
    def sample_covariance(self) -> Float[Array, "m m"]:
        return self.inner.sample_covariance

    def error_variance(self, theta: Float[Array, " d"], weights: Float[Array, " G"]) -> Float[Array, ""]:
        return self.inner.error_variance(theta, weights)

    def residuals(self, theta: Float[Array, " d"]) -> Float[Array, "..."]:
        return self.inner.residuals(theta)

    @property
    def has_products(self) -> bool:
        return self.inner.has_products


class Reweighable(Affine):
    """Tables of the first-step covariance too, so that a bootstrap draw needs no data at all."""

    start: Float[Array, " d"]
    sizes: Float[Array, " G"]
    sums: AffineTable
    first_constant: Float[Array, "m m"]
    first_terms: Float[Array, "G m m"]
    in_use: Bool[Array, " m"]

    def __init__(self, model: Model, around: Float[Array, " d"]):
        self.start, self.sizes, self.in_use = around, model.sizes, model.active
        self.sums = AffineTable.of(model.cluster_sums, around, model.footprint)
        some, weights = model.isolate(jnp.int32(0))
        self.first_constant = constant = some.first_covariance(0 * weights)

        def first_term(cluster: Int[Array, ""]) -> Float[Array, "m m"]:
            part, weights = model.isolate(cluster)
            return part.first_covariance(weights) - constant

        clusters = jnp.arange(model.sizes.size)
        at_once = clusters.size * some.footprint * model.width <= WORKING_SIZE
        self.first_terms = jax.vmap(first_term)(clusters) if at_once else jax.lax.map(first_term, clusters)

    @property
    def active(self) -> Bool[Array, " m"]:
        return self.in_use

    def first_covariance(self, weights: Float[Array, " G"]) -> Float[Array, "m m"]:
        return self.first_constant + jnp.tensordot(weights, self.first_terms, 1)


class WithProducts(Wrapper):
    """A model with `row_instruments`, and a table of their distinct products, which one matrix product sums."""

    inner: Model
    start: Float[Array, " d"]
    sizes: Float[Array, " G"]
    products: Float[Array, "pairs G"]

    def __init__(self, model: Model, instruments: Float[Array, "m G"]):
        first, second = np.triu_indices(model.width)
        self.inner, self.start, self.sizes = model, model.start, model.sizes
        self.products = instruments[first] * instruments[second]

    @property
    def has_products(self) -> bool:
        return True

    @property
    def row_instruments(self) -> Float[Array, "m G"] | None:
        return self.inner.row_instruments

    def first_covariance(self, weights: Float[Array, " G"]) -> Float[Array, "m m"]:
        first, second = np.triu_indices(self.width)
        place = np.zeros((self.width, self.width), np.int32)
        place[first, second] = place[second, first] = np.arange(len(first))
        return (self.products @ weights)[place]

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "G m"]:
        return self.inner.cluster_sums(theta)

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " G"]) -> Float[Array, " m"]:
        return self.inner.total(theta, weights)

    def residuals(self, theta: Float[Array, " d"]) -> Float[Array, " G"]:
        return self.inner.residuals(theta)

    def error_variance(self, theta: Float[Array, " d"], weights: Float[Array, " G"]) -> Float[Array, ""]:
        return self.inner.error_variance(theta, weights)


def reweighable(model: Model, around: Float[Array, " d"], needs_data: bool) -> Model:
    """Return the model with whatever tables it allows and memory holds. σ² has none, and so `needs_data`."""
    instruments = model.row_instruments
    if instruments is not None and instruments.size * (model.width + around.size) <= WORKING_SIZE:
        model = model if model.has_products else WithProducts(model, instruments)
        return Tabulated(model, around) if model.linear else model
    return Reweighable(model, around) if Tabulated.suits(model) and not needs_data else model
