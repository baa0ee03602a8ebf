"""The slope of a function's expectation, by secants at the scale of the standard errors.

Fix L directions u_l of unit covariance, and let δ_l = 2 R u_l, where the `spread` R has R R' near the variance of θ̂.
The slope is the coefficient in the regression of f(θ + δ_l) − f(θ − δ_l) on 2 δ_l. A sample moment may jump, but over
such a distance it makes so many small jumps that they follow its expectation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxgmm.core._linalg import WORKING_SIZE, reciprocal
from jaxgmm.core.search import Box

REACH = 2  # standard errors, either side


class Secants(NamedTuple):
    slope: Float[Array, "... d"]
    points: Float[Array, "2L d"]
    values: Float[Array, "2L ..."]
    defined: Bool[Array, " L"]
    """Whether the function is finite at one end at least."""


def directions(size: int) -> Float[np.ndarray, "L d"]:
    """Return 16 or more rows with U'U / L = I, of which no two are equal or opposite: cosines of type IV."""
    count = 16 * -(-size // 8)
    return np.sqrt(2) * np.cos(np.pi * np.outer(np.arange(count) + 0.5, np.arange(size) + 0.5) / count)


def at_each(function: Callable[[Array], Array], points: Float[Array, "k d"], footprint: int) -> Float[Array, "k ..."]:
    """Evaluate as many points at once as memory allows. One of them touches `footprint` elements."""
    count = len(points)
    size = max(size for size in range(1, count + 1) if count % size == 0 and size <= max(1, WORKING_SIZE // footprint))
    return jax.vmap(function)(points) if size == count else jax.lax.map(function, points, batch_size=size)


def secants(
    function: Callable[[Array], Array],
    theta: Float[Array, " d"],
    value: Float[Array, "..."],
    spread: Float[Array, "d d"],
    box: Box | None,
    footprint: int,
) -> Secants:
    """`value` is the function's at θ. A secant stops at a bound, and ends at θ on a side where the function is NaN."""
    offsets = REACH * directions(theta.size).astype(theta.dtype) @ spread.T
    points = jnp.vstack([theta + offsets, theta - offsets])
    points = points if box is None else box.clip(points)
    values = at_each(function, points, footprint)

    flat = values.reshape(len(points), -1)
    finite = jnp.isfinite(flat).all(axis=1, keepdims=True)
    runs = jnp.subtract(*jnp.split(jnp.where(finite, jax.lax.stop_gradient(points - theta), 0), 2))
    rises = jnp.subtract(*jnp.split(jnp.where(finite, flat, value.ravel()), 2))
    scale = reciprocal(jnp.abs(runs).max(axis=0))
    slope = rises.T @ jnp.linalg.pinv(runs * scale).T * scale
    return Secants(slope.reshape(*value.shape, theta.size), points, values, finite.reshape(2, -1).any(axis=0))
