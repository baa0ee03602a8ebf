"""Static linear panels: least squares after a transformation within each unit."""

from typing import NamedTuple, get_args

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxgmm.core import LeastSquares, Model, check_choice
from jaxgmm.inference import independent_least_squares
from jaxgmm.models.shared import as_floats, take_rows
from jaxgmm.models.static._transforms import (
    StaticKind,
    complete_periods,
    static_rows,
    transformed,
    transformed_regressors,
)


class VarianceComponents(NamedTuple):
    """The variances of a random-effects model. They are NaN if the panel is too small to estimate them."""

    error: Float[Array, ""]
    """σ²_u."""
    effect: Float[Array, ""]
    """σ²_α, with a negative estimate set to zero."""
    theta: Float[Array, " N"]
    """The share of each unit's mean that is subtracted: 1 − √(σ²_u / (σ²_u + T_i σ²_α))."""


class StaticPanel(Model):
    """The model y_it = x_it'θ + α_i + u_it for N units on one grid of T periods, NaN where missing.

    The moments are X_i'(y_i − X_i θ) in transformed data, so `estimate(model, estimator="one_step")` is least
    squares with errors clustered by unit.

    Args:
        outcome: y.
        regressors: x. No constant or time dummy is added.
        kind: "within", "first_difference", "pooled", "between" (a row for each unit) or "random" (Swamy and
            Arora's feasible GLS; a bootstrap holds its variance components fixed).
    """

    outcome: Float[Array, "N R"]
    regressors: Float[Array, "N R d"]
    """Transformed, like `outcome`, and zero in the rows that are not `used`."""
    used: Bool[Array, "N R"]
    components: VarianceComponents | None
    """For random effects only."""
    start: Float[Array, " d"]
    sizes: Float[Array, " N"]
    kind: str = eqx.field(static=True)

    def __init__(
        self, outcome: Float[ArrayLike, "N T"], regressors: Float[ArrayLike, "N T d"], kind: StaticKind = "within"
    ):
        check_choice("kind", kind, get_args(StaticKind))
        y, x = as_floats(outcome, regressors)
        if y.ndim != 2 or x.ndim != 3 or x.shape[:2] != y.shape:
            raise ValueError(f"outcome and regressors need shapes (N, T) and (N, T, d), not {y.shape} and {x.shape}.")
        complete = complete_periods(y, x)
        self.kind, self.used = kind, static_rows(complete, kind)
        self.start, self.sizes = jnp.zeros(x.shape[2], y.dtype), self.used.any(axis=1).astype(y.dtype)
        if kind == "random":
            self.components = components = _swamy_arora(y, x, complete, self.sizes)
            self.outcome, self.regressors = (_quasi_demeaned(values, complete, components.theta) for values in (y, x))
        else:
            self.components = None
            self.outcome, self.regressors = transformed(y, complete, kind), transformed_regressors(x, complete, kind)

    @property
    def linear(self) -> bool:
        return True

    @property
    def width(self) -> int:
        return self.start.size

    def residuals(self, theta: Float[Array, " d"]) -> Float[Array, "N R"]:
        return self.outcome - self.regressors @ theta

    def take(self, rows: Int[Array, " k"]) -> Model:
        return take_rows(self, rows, lambda model: (model.outcome, model.regressors, model.used))

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "N d"]:
        return jnp.einsum("nrd,nr->nd", self.regressors, self.residuals(theta))

    def error_weights(self, combination: Float[Array, " d"]) -> Float[Array, "N R"]:
        return self.regressors @ combination

    @property
    def cell_sizes(self) -> Float[Array, " cells"]:
        return jnp.where(self.used, self.sizes[:, None], 0).ravel()

    def cell_sums(self, theta: Float[Array, " d"]) -> Float[Array, "cells d"]:
        return (self.regressors * self.residuals(theta)[..., None]).reshape(-1, theta.size)

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " N"]) -> Float[Array, " d"]:
        return jnp.tensordot(weights[:, None] * self.residuals(theta), self.regressors, 2)

    def first_covariance(self, weights: Float[Array, " N"]) -> Float[Array, "d d"]:
        return jnp.einsum("nrd,nre->de", self.regressors, weights[:, None, None] * self.regressors)

    def error_variance(self, theta: Float[Array, " d"], weights: Float[Array, " N"]) -> Float[Array, ""]:
        rows = (self.used.sum(axis=1).astype(weights.dtype) - (self.kind == "within")) * self.sizes
        return weights @ jnp.sum(self.residuals(theta) ** 2, axis=1) / (weights @ rows)


def _quasi_demeaned(
    levels: Float[Array, "N T ..."], complete: Bool[Array, "N T"], theta: Float[Array, " N"]
) -> Float[Array, "N T ..."]:
    kept = jnp.where(complete, 1 - theta[:, None], 0)
    return transformed(levels, complete, "within") + (kept.T * transformed(levels, complete, "between").T).T


class Regression(NamedTuple):
    """Least squares on whichever columns are independent."""

    factors: LeastSquares
    keep: Bool[Array, " d"]
    squares: Float[Array, ""]
    """The sum of squared residuals."""
    df: Float[Array, ""]
    """Its degrees of freedom, or NaN if it has none."""

    @staticmethod
    def of(y: Float[Array, "N R"], x: Float[Array, "N R d"], rows: Array) -> "Regression":
        factors, keep = independent_least_squares(x.reshape(y.size, -1))
        residuals, df = y.ravel() - factors.basis @ (y.ravel() @ factors.basis), rows - keep.sum()
        return Regression(factors, keep, residuals @ residuals, jnp.where(df > 0, df.astype(y.dtype), jnp.nan))

    @property
    def variance(self) -> Float[Array, ""]:
        return self.squares / self.df


def within_regression(
    y: Float[Array, "N T"], x: Float[Array, "N T d"], complete: Bool[Array, "N T"], copies: ArrayLike = 1
) -> Regression:
    rows = jnp.sum(copies * jnp.maximum(complete.sum(axis=1) - 1, 0))
    return Regression.of(transformed(y, complete, "within"), transformed_regressors(x, complete, "within"), rows)


def _swamy_arora(
    y: Float[Array, "N T"], x: Float[Array, "N T d"], complete: Bool[Array, "N T"], copies: Float[Array, " N"]
) -> VarianceComponents:
    """Equate the within and between sums of squares to their expectations: Baltagi and Chang (1994).

    The between regression weights unit i by T_i. With leverages h_i, its sum of squares has expectation
    (N − k) σ²_u + Σ T_i (1 − h_i) σ²_α. Each unit stands for so many `copies`.
    """
    periods = complete.sum(axis=1).astype(y.dtype)
    y, x, units = (y.T * jnp.sqrt(copies)).T, (x.T * jnp.sqrt(copies)).T, copies @ jnp.sign(periods)
    root = jnp.sqrt(periods)[:, None]
    means = root * transformed(y, complete, "between"), root[..., None] * transformed_regressors(x, complete, "between")
    error, between = within_regression(y, x, complete, copies).variance, Regression.of(*means, units)
    leverages = jnp.sum(between.factors.basis**2, axis=1)
    effect = jnp.maximum((between.squares - between.df * error) / (periods @ (copies - leverages)), 0)
    return VarianceComponents(error, effect, 1 - jnp.sqrt(error / (error + periods * effect)))
