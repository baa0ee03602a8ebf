"""Transformations that remove a unit's effect, on a calendar grid with gaps. Time is the last axis but one."""

from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Shaped

Transform = Literal["fd", "fod"]


def lagged(values: Shaped[Array, "... T n"], fill: float = 0) -> Shaped[Array, "... T n"]:
    """Move values one period later."""
    padding = [(0, 0, 0)] * (values.ndim - 2) + [(1, -1, 0), (0, 0, 0)]
    return jax.lax.pad(values, jnp.asarray(fill, values.dtype), padding)


def _later_sum(values: Float[Array, "... T n"]) -> Float[Array, "... T n"]:
    periods = values.shape[-2]
    return jnp.triu(jnp.ones((periods, periods), values.dtype), 1) @ values


def transformed_rows(complete: Bool[Array, "... T n"], transform: str) -> Bool[Array, "... T n"]:
    """Mark the transformed rows that exist, given the periods in which a unit is complete."""
    if transform == "fd":
        return complete & lagged(complete)
    return lagged(complete & (_later_sum(complete.astype(jnp.float32)) > 0))


def remove_effect(
    values: Float[Array, "... T n"], complete: Bool[Array, "... T #n"], transform: str
) -> Float[Array, "... T n"]:
    """Take first differences, which never bridge a gap, or forward orthogonal deviations.

    The deviation of period t is √(k/(k+1)) (x_t − mean of the k later complete periods). It is stored at
    t + 1, so that an instrument's lag means the same under both. Rows that do not exist are zero.
    """
    if transform == "fd":
        result = values - lagged(values)
    else:
        later = _later_sum(complete.astype(values.dtype))
        origin = jnp.where(complete & (later == 0), values, 0).sum(axis=-2, keepdims=True)
        values = jnp.where(complete, values - origin, 0)  # so that a constant gives exact zeros
        later = jnp.maximum(later, 1)
        result = lagged(jnp.sqrt(later / (later + 1)) * (values - _later_sum(values) / later))
    return jnp.where(transformed_rows(complete, transform), result, 0)


def stack_rows(
    levels: Float[Array, "... T N"], complete: Bool[Array, "T N"], transform: str, system: bool
) -> Float[Array, "... R N"]:
    """Turn a variable in levels into its column of the estimating equations."""
    transformed = remove_effect(levels, complete, transform)
    return jnp.concatenate([transformed, jnp.where(complete, levels, 0)], axis=-2) if system else transformed


def transform_matrix(periods: int, transform: str, dtype: jnp.dtype) -> Float[Array, "T T"]:
    """Return M, the transformation of a unit that is complete on the whole grid."""
    return remove_effect(jnp.eye(periods, dtype=dtype), jnp.ones((periods, 1), bool), transform)
