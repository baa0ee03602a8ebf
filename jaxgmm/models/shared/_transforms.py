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


def transformed_rows(
    complete: Bool[Array, "... T n"], transform: str, known: Bool[Array, "... T n"] | None = None
) -> Bool[Array, "... T n"]:
    """Mark the transformed rows that exist, given the periods in which a unit is complete.

    A variable that is `known` in other periods than those has the rows in which all that enters is known.
    """
    own = complete if known is None else known
    if transform == "fd":
        return own & lagged(own)
    rows = own & (_later_sum(complete.astype(jnp.float32)) > 0)
    return lagged(rows if known is None else rows & (_later_sum((complete & ~known).astype(jnp.float32)) == 0))


def remove_effect(
    values: Float[Array, "... T n"],
    complete: Bool[Array, "... T #n"],
    transform: str,
    known: Bool[Array, "... T n"] | None = None,
) -> Float[Array, "... T n"]:
    """Take first differences, which never bridge a gap, or forward orthogonal deviations.

    The deviation of period t is √(k/(k+1)) (x_t − mean of the k later complete periods). It is stored at
    t + 1, so that an instrument's lag means the same under both. Rows not in `transformed_rows` are zero.
    """
    if transform == "fd":
        result = values - lagged(values)
    else:
        later = _later_sum(complete.astype(values.dtype))
        origin = jnp.where(complete & (later == 0), values, 0).sum(axis=-2, keepdims=True)
        averaged = jnp.where(complete, values - origin, 0)  # so that a constant gives exact zeros
        own, later = averaged if known is None else values - origin, jnp.maximum(later, 1)
        result = lagged(jnp.sqrt(later / (later + 1)) * (own - _later_sum(averaged) / later))
    return jnp.where(transformed_rows(complete, transform, known), result, 0)


def stack_rows(
    levels: Float[Array, "... T N"],
    complete: Bool[Array, "T N"],
    transform: str,
    system: bool,
    known: Bool[Array, "... T N"] | None = None,
) -> Float[Array, "... R N"]:
    """Turn a variable in levels into its column of the estimating equations."""
    transformed = remove_effect(levels, complete, transform, known)
    own = complete if known is None else known
    return jnp.concatenate([transformed, jnp.where(own, levels, 0)], axis=-2) if system else transformed


def transform_matrix(periods: int, transform: str, dtype: jnp.dtype) -> Float[Array, "T T"]:
    """Return M, the transformation of a unit that is complete on the whole grid."""
    return remove_effect(jnp.eye(periods, dtype=dtype), jnp.ones((periods, 1), bool), transform)
