"""How each static panel estimator turns variables in levels into the columns of a regression."""

from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxgmm.core import epsilon
from jaxgmm.models.shared import remove_effect, transformed_rows

StaticKind = Literal["within", "first_difference", "pooled", "between", "random"]


def complete_periods(*variables: Float[Array, "N T ..."]) -> Bool[Array, "N T"]:
    """Mark the periods in which no variable is NaN."""
    missing = [jnp.isnan(values).reshape(*values.shape[:2], -1).any(axis=2) for values in variables]
    return ~jnp.stack(missing).any(axis=0)


def static_rows(complete: Bool[Array, "N T"], kind: str) -> Bool[Array, "N R"]:
    """Mark the equations that exist: one a period, or under "between" one a unit."""
    if kind == "first_difference":
        return transformed_rows(complete.T, "fd").T
    if kind == "between":
        return complete.any(axis=1, keepdims=True)
    return complete & (complete.sum(axis=1, keepdims=True) > 1) if kind == "within" else complete


def transformed(levels: Float[Array, "N T ..."], complete: Bool[Array, "N T"], kind: str) -> Float[Array, "N R ..."]:
    """Demean, difference or average over each unit's complete periods. Rows that do not exist are zero."""
    series = jnp.where(complete, jnp.moveaxis(levels, (0, 1), (-2, -1)), 0)
    count = jnp.maximum(complete.sum(axis=1, keepdims=True), 1).astype(series.dtype)
    if kind == "first_difference":
        series = remove_effect(series.mT, complete.T, "fd").mT
    elif kind == "between":
        series = series.sum(axis=-1, keepdims=True) / count
    elif kind == "within":
        origin = jnp.where(complete, series, -jnp.inf).max(axis=-1, keepdims=True)
        series = jnp.where(complete, series - origin, 0)  # so that a constant gives exact zeros
        series = jnp.where(complete, series - series.sum(axis=-1, keepdims=True) / count, 0)
    return jnp.moveaxis(series, (-2, -1), (0, 1))


def is_rounding(remainder: Float[Array, "N R ..."], whole: Float[Array, "N T ..."]) -> Bool[Array, "..."]:
    """Mark each variable of which nothing but rounding error remains."""
    return jnp.abs(remainder).max(axis=(0, 1)) <= epsilon(whole) ** 0.75 * jnp.abs(whole).max(axis=(0, 1))


def transformed_regressors(
    levels: Float[Array, "N T d"], complete: Bool[Array, "N T"], kind: str
) -> Float[Array, "N R d"]:
    """Transform, and zero a column that is only rounding error, since rank decisions are blind to scale."""
    columns = transformed(levels, complete, kind)
    return columns * ~is_rounding(columns, transformed(levels, complete, "pooled"))
