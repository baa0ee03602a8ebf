"""Transformations that remove a unit's effect, on a calendar grid with gaps."""

from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Shaped

Transform = Literal["fd", "fod"]


def lagged(values: Shaped[Array, "... T"], periods: int = 1) -> Shaped[Array, "... T"]:
    """Move values later in time, and fill the start with zeros."""
    padding = [(0, 0)] * (values.ndim - 1) + [(periods, 0)]
    return jnp.pad(values, padding)[..., : values.shape[-1]]


def _later_sum(values: Float[Array, "... T"]) -> Float[Array, "... T"]:
    periods = values.shape[-1]
    return values @ jnp.tril(jnp.ones((periods, periods), values.dtype), -1)


def transformed_rows(complete: Bool[Array, "... T"], transform: str) -> Bool[Array, "... T"]:
    """Mark the transformed rows that exist, given the periods in which a unit is complete."""
    if transform == "fd":
        return complete & lagged(complete)
    return lagged(complete) & (jax.lax.cummax(complete.astype(jnp.int8), complete.ndim - 1, reverse=True) > 0)


def remove_effect(
    values: Float[Array, "... T"], complete: Bool[Array, "... T"], transform: str
) -> Float[Array, "... T"]:
    """Take first differences, which never bridge a gap, or forward orthogonal deviations.

    The deviation of period t is √(k/(k+1)) (x_t − mean of the k later complete periods). It is stored at
    t + 1, so that an instrument's lag means the same under both. Rows that do not exist are zero.
    """
    if transform == "fd":
        result = values - lagged(values)
    else:
        is_first = complete & (jnp.cumsum(complete, axis=-1) == 1)
        origin = jnp.where(is_first, values, 0).sum(axis=-1, keepdims=True)
        values = jnp.where(complete, values - origin, 0)  # so that a constant gives exact zeros
        later = jnp.maximum(_later_sum(complete.astype(values.dtype)), 1)
        result = lagged(jnp.sqrt(later / (later + 1)) * (values - _later_sum(values) / later))
    return jnp.where(transformed_rows(complete, transform), result, 0)


def transform_matrix(periods: int, transform: str, dtype: jnp.dtype) -> Float[Array, "T T"]:
    """Return M, the transformation of a unit that is complete on the whole grid."""
    return remove_effect(jnp.eye(periods, dtype=dtype), jnp.ones(periods, bool), transform).T
