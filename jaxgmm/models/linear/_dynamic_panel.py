"""Difference and system GMM, by the conventions of Stata's xtabond2 (Roodman 2009)."""

from collections.abc import Sequence
from typing import Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxgmm.core import Model, check_choice, independent_columns
from jaxgmm.models.linear._blocks import Block, Column, IVBlock, is_required, plan_columns
from jaxgmm.models.linear._instruments import Instruments
from jaxgmm.models.shared import (
    Transform,
    as_floats,
    lagged,
    remove_effect,
    stack_rows,
    transform_matrix,
    transformed_rows,
)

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

    # Units come last in what is stored, so that loops over the data are long and contiguous.
    _outcome: Float[Array, "T N"]
    _regressors: Float[Array, "d T N"]
    _complete: Bool[Array, "T N"]
    start: Float[Array, " d"]
    sizes: Float[Array, " N"]
    transform: str = eqx.field(static=True)
    system: bool = eqx.field(static=True)
    first_weight: str = eqx.field(static=True)
    _instruments: Instruments
    _sample_covariance: Float[Array, "m m"]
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
        blocks = [(block, array.reshape(*y.shape, -1).T) for block, array in zip(instruments, values, strict=True)]
        y, x = y.T, x.T
        complete = (jnp.arange(len(y)) >= presample)[:, None] & ~jnp.isnan(y)
        for array in (x, *(array for block, array in blocks if is_required(block))):
            complete &= ~jnp.isnan(array).any(axis=0)
        self._complete, self._outcome, self._regressors = complete, jnp.where(complete, y, 0), jnp.where(complete, x, 0)
        self.start, self.sizes = jnp.zeros(len(x), y.dtype), self._used.any(axis=0).astype(y.dtype)

        if not (columns := plan_columns(instruments, len(y), system, presample)):
            raise ValueError(f"No instrument falls within the {len(y)} periods. Use shorter lags.")
        self._instruments = Instruments.of([self._sources(*pair) for pair in blocks], columns)
        self._sample_covariance = DynamicPanel.first_covariance(self, jnp.ones_like(self.sizes))
        self._active = independent_columns(self._sample_covariance)

    def _sources(self, block: Block, series: Float[Array, "v T N"]) -> Float[Array, "v R N"]:
        """What a block's variables put in each row, before lagging."""
        if isinstance(block, IVBlock) and not block.passthru:
            known = ~jnp.isnan(series)
            return stack_rows(jnp.where(known, series, 0), self._complete, self.transform, self.system, known)
        if self.system:
            series = jnp.concatenate([series, series if block.passthru else series - lagged(series, jnp.nan)], axis=1)
        return jnp.where(jnp.isnan(series), 0, series)

    def _stack(self, levels: Float[Array, "... T N"]) -> Float[Array, "... R N"]:
        return stack_rows(levels, self._complete, self.transform, self.system)

    @property
    def outcome(self) -> Float[Array, "N T"]:
        return self._outcome.T

    @property
    def regressors(self) -> Float[Array, "N T d"]:
        return self._regressors.T

    @property
    def complete(self) -> Bool[Array, "N T"]:
        """Where y, x and the standard instruments all exist."""
        return self._complete.T

    @property
    def used(self) -> Bool[Array, "N R"]:
        """The rows that enter the moments: T transformed ones, then in a system T in levels."""
        return self._used.T

    @property
    def _used(self) -> Bool[Array, "R N"]:
        rows = transformed_rows(self._complete, self.transform)
        return jnp.vstack([rows, self._complete]) if self.system else rows

    @property
    def columns(self) -> tuple[Column, ...]:
        return self._instruments.columns

    @property
    def linear(self) -> bool:
        return True

    @property
    def active(self) -> Bool[Array, " m"]:
        return self._active

    @property
    def width(self) -> int:
        return self._instruments.width

    def _errors(self, theta: Float[Array, " d"]) -> Float[Array, "T N"]:
        return self._outcome - (self._regressors.reshape(theta.size, -1).T @ theta).reshape(self._outcome.shape)

    def level_residuals(self, theta: Float[Array, " d"]) -> Float[Array, "N T"]:
        """Return the errors in levels, which include the unit's effect, and zero in incomplete periods."""
        return self._errors(theta).T

    def differenced_residuals(self, theta: Float[Array, " d"]) -> Float[Array, "N T"]:
        """Return Δu_it whatever the transformation, and zero where it does not exist."""
        return remove_effect(self._errors(theta), self._complete, "fd").T

    def residuals(self, theta: Float[Array, " d"]) -> Float[Array, "N R"]:
        return self._weighted(self._stack(self._errors(theta))).T

    @property
    def row_scale(self) -> Bool[Array, "R N"] | Float[Array, "R N"]:
        """What multiplies each row of y, X and Z."""
        return self._used

    def _weighted(self, rows: Float[Array, "R N"]) -> Float[Array, "R N"]:
        """Apply `row_scale` to rows that are zero where unused."""
        return rows

    def take(self, rows: Int[Array, " k"]) -> Model:
        return eqx.tree_at(_by_unit, self, replace_fn=lambda array: array[..., rows])

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "N m"]:
        return self._instruments.times(self._weighted(self.residuals(theta).T)).T

    def instrumented(self, errors: Float[Array, "N R"]) -> Float[Array, "N m"]:
        return self._instruments.times(self._weighted(jnp.where(self._used, errors.T, 0))).T

    def error_weights(self, combination: Float[Array, " m"]) -> Float[Array, "N R"]:
        scale = self.row_scale.astype(combination.dtype)  # the root of a weight, and copies have independent errors
        (values,) = jax.linear_transpose(self._instruments.total, scale)(combination)
        return (values * (scale**2 if self.copies is None else scale)).T

    def instrument_products(self, weights: Float[Array, " N"]) -> Float[Array, "m m"]:
        return self._instruments.gram(jnp.eye(len(self._used), dtype=weights.dtype), self.row_scale, weights)

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " N"]) -> Float[Array, " m"]:
        return self._instruments.total(self._weighted(self.residuals(theta).T) * weights)

    def first_covariance(self, weights: Float[Array, " N"]) -> Float[Array, "m m"]:
        matrix = self.error_transform(self.transform)
        middle = matrix @ matrix.T
        if self.system:
            cross = matrix if self.first_weight == "full" else 0 * matrix
            middle = jnp.block([[middle, cross], [cross.T, jnp.eye(len(matrix), dtype=matrix.dtype)]])
        return self._instruments.gram(middle, self.row_scale, weights)

    @property
    def sample_covariance(self) -> Float[Array, "m m"]:
        return self._sample_covariance

    def error_transform(self, transform: str) -> Float[Array, "T T"]:
        """The map from white noise to transformed errors that the first-step weight assumes."""
        periods, dtype = len(self._outcome), self._outcome.dtype
        if self.first_weight == "identity":
            return jnp.eye(periods, dtype=dtype)
        return transform_matrix(periods, transform, dtype)

    @property
    def variance_from_levels(self) -> bool:
        """Whether σ² comes from the level rows rather than the transformed ones."""
        return self.system and self.first_weight == "identity"

    def variance_shares(self, weights: Float[Array, " N"]) -> Float[Array, "R N"]:
        """The weight of each squared residual in σ²."""
        used = self._used
        in_levels = jnp.arange(len(used))[:, None] >= len(self._outcome)
        counts = jnp.where(used & (in_levels == self.variance_from_levels), weights, 0)
        doubled = self.transform == "fd" and self.first_weight != "identity"
        return counts / (counts.sum() * (1 + doubled))

    def error_variance(self, theta: Float[Array, " d"], weights: Float[Array, " N"]) -> Float[Array, ""]:
        return jnp.vdot(self.variance_shares(weights), self.residuals(theta).T ** 2)

    def white_noise_covariances(self, loadings: Float[Array, "N T"]) -> tuple[Float[Array, ""], Float[Array, " m"]]:
        """For errors of unit variance, return Var(Σ w_i'Δu_i) and its covariance with the moments."""
        on_errors = self.error_transform("fd").T @ loadings.T
        rows = self.error_transform(self.transform) @ on_errors
        rows = jnp.vstack([rows, jnp.zeros_like(rows)]) if self.system else rows
        return jnp.sum(on_errors**2), self._instruments.total(self._weighted(jnp.where(self._used, rows, 0)))


def _by_unit(panel: DynamicPanel) -> tuple[Array, ...]:
    """The arrays whose last axis runs over units."""
    return panel.sizes, panel._outcome, panel._regressors, panel._complete, panel._instruments.sources
