"""A model whose derivatives in θ are secants. Variances, tests and draws differentiate it as they do any other."""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

from jaxgmm.core._model import Clustered, Model, Summarised, Wrapper
from jaxgmm.core._moments import Moments
from jaxgmm.core._solver import Solver
from jaxgmm.core._subsample import Subsample
from jaxgmm.core.numerical._slopes import secants
from jaxgmm.core.sampling import Weighted
from jaxgmm.core.search import Box

_FIRST_GUESS = 0.1  # of a starting value, or of 1 if that is zero: its standard error, until a search has measured it
_Regrouping = Clustered | Weighted | Subsample


class SecantModel(Wrapper):
    """The values of `inner`, with the slopes of their expectation. They are taken within the `box`."""

    inner: Model
    spread: Float[Array, "d d"]
    box: Box | None
    start: Float[Array, " d"]
    sizes: Float[Array, " G"]

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "G m"]:
        return _evaluate("cluster_sums", self, theta, ())

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " G"]) -> Float[Array, " m"]:
        return _evaluate("total", self, theta, (weights,))

    def residuals(self, theta: Float[Array, " d"]) -> Float[Array, "..."]:
        return _evaluate("residuals", self, theta, ())

    def error_variance(self, theta: Float[Array, " d"], weights: Float[Array, " G"]) -> Float[Array, ""]:
        return _evaluate("error_variance", self, theta, (weights,))

    def first_covariance(self, weights: Float[Array, " G"]) -> Float[Array, "m m"]:
        return self.inner.first_covariance(weights)

    def error_weights(self, combination: Float[Array, " m"]) -> Any:
        return self.inner.error_weights(combination)

    @property
    def sample_covariance(self) -> Float[Array, "m m"]:
        return self.inner.sample_covariance

    @property
    def copies(self) -> Float[Array, " G"] | None:
        return self.inner.copies

    def take(self, rows: Int[Array, " k"]) -> Model | None:
        part = self.inner.take(rows)
        return None if part is None else dataclasses.replace(self, inner=part, sizes=part.sizes)


class SecantStatistics(SecantModel, Summarised):
    """The same for a model without data."""


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _evaluate(method: str, model: SecantModel, theta: Float[Array, " d"], weights: tuple[Array, ...]) -> Array:
    return getattr(model.inner, method)(theta, *weights)


@partial(_evaluate.defjvp, symbolic_zeros=True)
def _differentiate(method: str, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    model, theta, weights = primals
    of_data, of_theta, of_weights = (not all(isinstance(x, SymbolicZero) for x in jax.tree.leaves(t)) for t in tangents)
    if of_data or (of_weights and method != "total"):
        raise TypeError(
            "A fit with derivatives='numerical' cannot be differentiated, since its estimate may jump as the data "
            "move. Take differences of refits, or write smooth moments in JAX."
        )

    def function(point: Float[Array, " d"]) -> Array:
        return _evaluate(method, model, point, weights)

    value = function(theta)
    change = jnp.zeros_like(value)
    if of_theta:
        change += secants(function, theta, value, model.spread, model.box, model.footprint).slope @ tangents[1]
    if of_weights:
        change += tangents[2][0] @ model.cluster_sums(theta)
    return value, change


def uses_secants(moments: Moments, solver: Solver) -> bool:
    """A linear model, such as a wild bootstrap's draw, has exact slopes."""
    return solver.is_numerical and not moments.model.linear


def box_of(solver: Solver, params: Float[Array, " k"]) -> Box | None:
    return None if solver.bounds is None else Box(*solver.limits(params))


def spread_of(model: Model, theta: Float[Array, " d"]) -> Float[Array, "d d"]:
    """Return the spread that the model was given, or else a guess around θ."""
    while isinstance(model, _Regrouping):
        model = model.inner
    if isinstance(model, SecantModel):
        return model.spread
    return jnp.diag(_FIRST_GUESS * jnp.where(theta == 0, 1, jnp.abs(theta)))


def with_secants(moments: Moments, solver: Solver, spread: Float[Array, "d d"] | None = None) -> Moments:
    """Have the moments differentiated by secants, if the solver asks for that.

    The rule goes beneath clusters and weights, so that whatever regroups the rows keeps it.
    """
    if not uses_secants(moments, solver):
        return moments
    start = moments.model.start
    spread = spread_of(moments.model, start) if spread is None else spread

    def wrapped(model: Model) -> Model:
        if isinstance(model, _Regrouping):
            return eqx.tree_at(lambda outer: outer.inner, model, wrapped(model.inner))
        kind = SecantStatistics if isinstance(model, Summarised) else SecantModel
        inner = model.inner if isinstance(model, SecantModel) else model
        return kind(inner=inner, spread=spread, box=box_of(solver, start), start=model.start, sizes=model.sizes)

    return dataclasses.replace(moments, model=wrapped(moments.model))
