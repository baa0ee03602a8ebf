"""Difference and system GMM, by the conventions of Stata's xtabond2 (Roodman 2009)."""

from collections.abc import Sequence
from typing import Literal, get_args

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxgmm.core._estimate import check_choice
from jaxgmm.core._linalg import independent_columns
from jaxgmm.core._model import Model
from jaxgmm.models._arrays import as_floats, take_rows
from jaxgmm.models._instruments import Instruments
from jaxgmm.models._layout import Block, Column, IVBlock, plan_columns
from jaxgmm.models._transforms import Transform, remove_effect, transform_matrix, transformed_rows

FirstWeight = Literal["full", "block", "identity"]


class DynamicPanel(Model):
    """The model y_it = x_it'θ + η_i + u_it for N units on one grid of T periods, NaN where missing.

    Args:
        outcome: y.
        regressors: x, lags of y included. No constant or time dummy is added.
        instruments: `GMMBlock`s and `IVBlock`s. Redundant columns are switched off; see `active`.
        transform: "fd" for first differences, "fod" for forward orthogonal deviations.
        system: add the equations in levels.
        first_weight: H in (Σ Z_i'H Z_i)⁻¹: "full", "block" or "identity", xtabond2's h(3), h(2) and h(1).
        presample: how many leading periods only supply instruments, usually the longest lag in x.
    """

    outcome: Float[Array, "N T"]
    regressors: Float[Array, "N T d"]
    complete: Bool[Array, "N T"]
    """Where y, x and the standard instruments all exist."""
    start: Float[Array, " d"]
    sizes: Float[Array, " N"]
    transform: str = eqx.field(static=True)
    system: bool = eqx.field(static=True)
    first_weight: str = eqx.field(static=True)
    _instruments: Instruments
    _columns: tuple[Column, ...] = eqx.field(static=True)
    _active: Bool[Array, " m"]

    def __init__(
        self,
        outcome: Float[ArrayLike, "N T"],
        regressors: Float[ArrayLike, "N T d"],
        instruments: Sequence[Block],
        *,
        transform: Transform = "fd",
        system: bool = False,
        first_weight: FirstWeight = "full",
        presample: int = 0,
    ):
        check_choice("transform", transform, get_args(Transform))
        check_choice("first_weight", first_weight, get_args(FirstWeight))
        y, x, *values = as_floats(outcome, regressors, *(block.values for block in instruments))
        if y.ndim != 2 or x.ndim != 3 or any(array.shape[:2] != y.shape for array in (x, *values)):
            raise ValueError(
                "outcome, regressors and instruments need shapes (N, T), (N, T, d) and (N, T, ...), "
                f"not {y.shape}, {x.shape} and {[array.shape for array in values]}."
            )
        if not system and any(block.equation == "level" for block in instruments):
            raise ValueError("An instrument for the level equation needs system=True.")
        self.transform, self.system, self.first_weight = transform, system, first_weight
        self._columns = tuple(plan_columns(instruments, y.shape[1], system, presample))
        if not self._columns:
            raise ValueError(f"No instrument falls within the {y.shape[1]} periods. Use shorter lags.")

        blocks = [(block, array.reshape(*y.shape, -1)) for block, array in zip(instruments, values, strict=True)]
        complete = (jnp.arange(y.shape[1]) >= presample) & ~jnp.isnan(y)
        for array in (x, *(array for block, array in blocks if isinstance(block, IVBlock))):
            complete &= ~jnp.isnan(array).any(axis=2)
        self.complete = complete
        self.outcome, self.regressors = jnp.where(complete, y, 0), jnp.where(complete[..., None], x, 0)
        self.start, self.sizes = jnp.zeros(x.shape[2], y.dtype), self.used.any(axis=1).astype(y.dtype)
        self._instruments = Instruments([self._sources(*pair) for pair in blocks], self._columns)
        self._active = independent_columns(self.first_covariance(jnp.ones_like(self.sizes)))

    def _sources(self, block: Block, values: Float[Array, "N T v"]) -> Float[Array, "N v R"]:
        """What a block's variables put in each row, before lagging."""
        series = values.swapaxes(1, 2)
        if isinstance(block, IVBlock):
            return self._stack(series, self.complete[:, None])
        if self.system:
            series = jnp.concatenate([series, jnp.diff(series, prepend=jnp.nan)], axis=2)
        return jnp.where(jnp.isnan(series), 0, series)

    def _stack(self, levels: Float[Array, "... T"], complete: Bool[Array, "... T"]) -> Float[Array, "... R"]:
        return stack_rows(levels, complete, self.transform, self.system)

    @property
    def linear(self) -> bool:
        return True

    @property
    def active(self) -> Bool[Array, " m"]:
        return self._active

    @property
    def width(self) -> int:
        return len(self._columns)

    @property
    def used(self) -> Bool[Array, "N R"]:
        """The rows that enter the moments: T transformed ones, then in a system T in levels."""
        rows = transformed_rows(self.complete, self.transform)
        return jnp.hstack([rows, self.complete]) if self.system else rows

    def level_residuals(self, theta: Float[Array, " d"]) -> Float[Array, "N T"]:
        """Return η_i + u_it, and zero in incomplete periods."""
        return self.outcome - self.regressors @ theta

    def residuals(self, theta: Float[Array, " d"]) -> Float[Array, "N R"]:
        return self._stack(self.level_residuals(theta), self.complete)

    def take(self, rows: Int[Array, " k"]) -> Model:
        return take_rows(
            self, rows, lambda model: (model.outcome, model.regressors, model.complete, model._instruments.sources)
        )

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "N m"]:
        return self._instruments.times(self.residuals(theta))

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " N"]) -> Float[Array, " m"]:
        return self._instruments.total(weights[:, None] * self.residuals(theta))

    def first_covariance(self, weights: Float[Array, " N"]) -> Float[Array, "m m"]:
        identity = jnp.eye(self.outcome.shape[1], dtype=self.outcome.dtype)
        matrix = self._error_transform(self.transform)
        middle = matrix @ matrix.T
        if self.system:
            cross = matrix if self.first_weight == "full" else 0 * matrix
            middle = jnp.block([[middle, cross], [cross.T, identity]])
        return self._instruments.gram(middle, self.used, weights)

    def _error_transform(self, transform: str) -> Float[Array, "T T"]:
        """The map from white noise to transformed errors that the first-step weight assumes."""
        periods, dtype = self.outcome.shape[1], self.outcome.dtype
        if self.first_weight == "identity":
            return jnp.eye(periods, dtype=dtype)
        return transform_matrix(periods, transform, dtype)

    @property
    def variance_from_levels(self) -> bool:
        """Whether σ² comes from the level rows rather than the transformed ones."""
        return self.system and self.first_weight == "identity"

    def error_variance(self, theta: Float[Array, " d"], weights: Float[Array, " N"]) -> Float[Array, ""]:
        periods = self.outcome.shape[1]
        rows = slice(periods, None) if self.variance_from_levels else slice(periods)
        squares = jnp.sum(self.residuals(theta)[:, rows] ** 2, axis=1)
        counts = self.used[:, rows].sum(axis=1).astype(squares.dtype)
        doubled = self.transform == "fd" and self.first_weight != "identity"
        return weights @ squares / (weights @ counts) / (1 + doubled)

    def differenced_residuals(self, theta: Float[Array, " d"]) -> Float[Array, "N T"]:
        """Return Δu_it whatever the transformation, and zero where it does not exist."""
        return remove_effect(self.level_residuals(theta), self.complete, "fd")

    def white_noise_covariances(self, loadings: Float[Array, "N T"]) -> tuple[Float[Array, ""], Float[Array, " m"]]:
        """For errors of unit variance, return Var(Σ w_i'Δu_i) and its covariance with the moments."""
        on_errors = loadings @ self._error_transform("fd")
        rows = on_errors @ self._error_transform(self.transform).T
        rows = jnp.hstack([rows, jnp.zeros_like(rows)]) if self.system else rows
        return jnp.sum(on_errors**2), self._instruments.total(jnp.where(self.used, rows, 0))


def stack_rows(
    levels: Float[Array, "... T"], complete: Bool[Array, "... T"], transform: str, system: bool
) -> Float[Array, "... R"]:
    """Turn a variable in levels into its column of the estimating equations."""
    transformed = remove_effect(levels, complete, transform)
    return jnp.concatenate([transformed, jnp.where(complete, levels, 0)], axis=-1) if system else transformed
