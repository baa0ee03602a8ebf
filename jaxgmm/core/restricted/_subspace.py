"""Parameters of which only some are free, and a model as a function of those."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxgmm.core._model import Clustered, Model, Summarised, Wrapper
from jaxgmm.core._subsample import Subsample
from jaxgmm.core.sampling import Weighted


class Subspace(eqx.Module):
    """θ = `origin` + `basis` φ, where φ are the entries of θ that are `free`."""

    origin: Float[Any, " d"]
    basis: Float[Any, "d k"]
    free: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, free: Float[Array, "... k"]) -> Float[Array, "... d"]:
        origin, basis = jnp.asarray(self.origin, free.dtype), jnp.asarray(self.basis, free.dtype)
        return origin + (basis * free[..., None, :]).sum(axis=-1)

    def take(self, theta: Float[Any, "... d"]) -> Float[Any, "... k"]:
        return theta[..., np.array(self.free)]


class OfFree(eqx.Module):
    """A function of θ, and of any further arguments, as one of φ."""

    function: Callable[..., Any]
    subspace: Subspace | None

    def __call__(self, free: Float[Array, " k"], *others: Any) -> Any:
        return self.function(free if self.subspace is None else self.subspace(free), *others)


class Restricted(Wrapper):
    """The moments s(θ(φ)). Estimators and tests see k parameters, so all degrees of freedom follow."""

    inner: Model
    subspace: Subspace
    start: Float[Array, " k"]
    sizes: Float[Array, " G"]

    def cluster_sums(self, theta: Float[Array, " k"]) -> Float[Array, "G m"]:
        return self.inner.cluster_sums(self.subspace(theta))

    def total(self, theta: Float[Array, " k"], weights: Float[Array, " G"]) -> Float[Array, " m"]:
        return self.inner.total(self.subspace(theta), weights)

    def residuals(self, theta: Float[Array, " k"]) -> Float[Array, "..."]:
        return self.inner.residuals(self.subspace(theta))

    def error_variance(self, theta: Float[Array, " k"], weights: Float[Array, " G"]) -> Float[Array, ""]:
        return self.inner.error_variance(self.subspace(theta), weights)

    def first_covariance(self, weights: Float[Array, " G"]) -> Float[Array, "m m"]:
        return self.inner.first_covariance(weights)

    @property
    def sample_covariance(self) -> Float[Array, "m m"]:
        return self.inner.sample_covariance

    @property
    def copies(self) -> Float[Array, " G"] | None:
        return self.inner.copies

    @property
    def row_instruments(self) -> Float[Array, "m G"] | None:
        return self.inner.row_instruments

    def error_weights(self, combination: Float[Array, " m"]) -> Array | None:
        return self.inner.error_weights(combination)

    def take(self, rows: Int[Array, " j"]) -> Model | None:
        part = self.inner.take(rows)
        return None if part is None else on_subspace(part, self.subspace, self.start)


class RestrictedStatistics(Restricted, Summarised):
    """The same for a model without data."""


def on_subspace(model: Model, subspace: Subspace, start: Float[ArrayLike, " k"]) -> Model:
    """Return the model as one of the free parameters. What groups, weights or masks its rows stays outermost."""
    if isinstance(model, Clustered | Weighted | Subsample):
        inner = on_subspace(model.inner, subspace, start)
        return eqx.tree_at(lambda model: (model.inner, model.start), model, (inner, start))
    kind = RestrictedStatistics if isinstance(model, Summarised) else Restricted
    return kind(inner=model, subspace=subspace, start=start, sizes=model.sizes)  # pyright: ignore[reportArgumentType]


def unrestricted(model: Model) -> Model:
    """Return the model without its restrictions, for what concerns only its rows."""

    def is_restricted(node: Any) -> bool:
        return isinstance(node, Restricted)

    return jax.tree.map(lambda x: unrestricted(x.inner) if is_restricted(x) else x, model, is_leaf=is_restricted)
