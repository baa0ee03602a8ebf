"""The least-squares regressions of a linear model's endogenous regressors on its instruments."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core import Fit, Model, Weight, changed_rows, jacobian, over_chunks
from jaxgmm.inference.weak._expansion import Expansion
from jaxgmm.inference.weak._hypotheses import Partialled, robust_moments


@runtime_checkable
class Instrumented(Protocol):
    """A model whose moments are instruments times its residuals."""

    def instrumented(self, errors: Float[Array, "n ..."]) -> Float[Array, "n m"]:
        """Return Z_i'e_i for any errors."""
        ...

    def instrument_products(self, weights: Float[Array, " n"]) -> Float[Array, "m m"]:
        """Return Σ w_i Z_i'Z_i."""
        ...


class _Regression(Model):
    """The moments Z'(Z π − X δ), where θ stacks δ and π."""

    inner: Any
    start: Float[Array, " d"]
    sizes: Float[Array, " n"]

    def residuals(self, theta: Float[Array, " d+m"]) -> Float[Array, "n ..."]:
        regressors = jax.jvp(self.inner.residuals, (self.start,), (theta[: self.start.size],))[1]
        predict = jax.linear_transpose(lambda errors: self.inner.instrumented(errors).sum(axis=0), regressors)
        return regressors + predict(theta[self.start.size :])[0]

    def cluster_sums(self, theta: Float[Array, " d+m"]) -> Float[Array, "n m"]:
        return self.inner.instrumented(self.residuals(theta))

    def first_covariance(self, weights: Float[Array, " n"]) -> Float[Array, "m m"]:
        return self.inner.instrument_products(weights)

    @property
    def copies(self) -> Float[Array, " n"] | None:
        return self.inner.copies

    @property
    def width(self) -> int:
        return self.inner.width


class FirstStage(NamedTuple):
    """Without the exogenous regressors, and with instruments such that Z'Z = I."""

    coefficients: Float[Array, "e l"]
    covariance: Float[Array, "e e l l"]
    """Of those, under the fit's dependence and without any assumption on the variances."""
    active: Bool[Array, " l"]
    products: Float[Array, "e e"]
    """X'X."""


def _is_instrumented(node: object) -> bool:
    return isinstance(node, Instrumented)


def has_first_stage(model: Model) -> bool:
    return model.linear and any(map(_is_instrumented, jax.tree.leaves(model, is_leaf=_is_instrumented)))


def first_stage(fit: Fit, endogenous: Int[Array, " e"], exogenous: Int[Array, " k"]) -> FirstStage:
    """Regress within the model's own clusters, weights and rows."""
    model, slope = fit.model, fit.first.jacobian
    regression = changed_rows(model, Partial(_as_regression))
    weight = Weight(regression.sample_covariance, fit.moments.active)
    axes, mixture, active = Partialled.of(slope, weight, fit.moments.active, endogenous, exogenous)
    least_squares = jnp.vstack([axes, -weight.times(slope @ axes)])
    sample = robust_moments(fit, regression).centred(False)
    table = Expansion.of(sample, jnp.zeros_like(least_squares[:, 0]), least_squares, mixture, active)
    products = over_chunks(_regressor_products, model, axes)
    return FirstStage(-(mixture @ slope @ axes).T, table.covariance[1:, 1:], active, products)


def _regressor_products(model: Model, axes: Float[Array, "d e"]) -> Float[Array, "e e"]:
    """Return X'X for combinations of a linear model's regressors."""
    regressors = jacobian(lambda step: model.residuals(axes @ step).ravel(), jnp.zeros_like(axes[0]), model.footprint)
    return regressors.T @ regressors


def _as_regression(model: Model) -> Model:
    return jax.tree.map(
        lambda node: _Regression(inner=node, start=node.start, sizes=node.sizes) if _is_instrumented(node) else node,
        model,
        is_leaf=_is_instrumented,
    )
