"""One end of the interval of values that a test does not reject."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core import without_derivative

_START = 2.0  # in standard errors, like all distances here
_INFINITY = 1e6
_FARTHEST_STEP = 4  # times the last accepted distance, so that no near end is stepped over
_SECANT_TURNS, _MOST_TURNS = 8, 100  # after the first, every other turn bisects


class _Search(NamedTuple):
    accepted: Float[Array, ""]
    rejected: Float[Array, ""]
    """The bracket."""
    failed: Bool[Array, ""]
    """Whether the test failed at its far side, rather than rejected."""
    tried: Float[Array, ""]
    excess: Float[Array, ""]
    following: Float[Array, ""]
    turns: Int[Array, ""]
    done: Bool[Array, ""]


def reach(
    critical: Callable[[Float[Array, ""]], Float[Array, ""]], room: Float[Array, ""], tolerance: float
) -> Float[Array, ""]:
    """Solve x = `critical`(x), the bootstrap's critical value of |t| for a hypothesis x standard errors away.

    It changes slowly with x, so a few secant steps suffice. Return `room`, which may be infinite, if nothing up to it
    is rejected, and NaN if the test fails before it rejects.
    """
    farthest = jnp.minimum(room, _INFINITY)

    def advance(last: _Search) -> _Search:
        x = last.following
        excess = x - critical(x)
        holds = excess <= 0
        low, high = jnp.where(holds, x, last.accepted), jnp.where(holds, last.rejected, x)
        slope = jnp.where(last.turns == 0, 1, (excess - last.excess) / (x - last.tried))
        secant, limit = x - excess / slope, jnp.where(jnp.isinf(high), _FARTHEST_STEP * low, high)
        is_usable = (low < secant) & (secant < limit) & ((last.turns < _SECANT_TURNS) | (last.turns % 2 == 1))
        following = jnp.where(is_usable, secant, jnp.where(jnp.isinf(high), limit, (low + high) / 2))
        is_root = jnp.abs(excess) <= tolerance * x
        failed = jnp.where(holds, last.failed, jnp.isnan(excess)) & ~is_root
        done = is_root | (high - low <= tolerance * jnp.maximum(low, 1)) | (low >= farthest)
        return _Search(low, high, failed, x, excess, jnp.minimum(following, farthest), last.turns + 1, done)

    zero = jnp.zeros_like(room)
    unknown = jnp.isnan(room)
    first = _Search(zero, zero + jnp.inf, unknown, zero, zero, jnp.minimum(_START, farthest), jnp.int32(0), unknown)
    found = without_derivative(
        lambda: jax.lax.while_loop(lambda last: ~last.done & (last.turns < _MOST_TURNS), advance, first),
        "A bootstrap interval with the null imposed cannot be differentiated. Use the fit's own conf_int.",
    )
    return jnp.where(found.failed | ~found.done, jnp.nan, jnp.where(found.accepted >= farthest, room, found.tried))
