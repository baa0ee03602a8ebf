"""Solve θ = M(θ), where M re-estimates with the instruments that θ implies."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core import Solver, fixed_point

Update = Callable[[Float[Array, " d"]], tuple[Float[Array, " d"], Float[Array, " d"]]]
"""From θ to M(θ) and its standard errors."""

_STRIDE = 0.05
_POLE = 1e3  # a gap this large inside a bracket shows that the sign changed through infinity
_ROUNDING = 100  # how many times more rounding M(θ) carries than θ


class FixedPoint(NamedTuple):
    params: Float[Array, " d"]
    found: Bool[Array, ""]
    rounds: Int[Array, ""]
    """Evaluations of M."""

    def following(self, update: Update) -> "FixedPoint":
        """Follow it as the data change."""
        std_errors = update(self.params)[1]
        return self._replace(
            params=fixed_point(lambda theta, update: update(theta)[0], self.params, std_errors, update)
        )


def substitute(update: Update, start: Float[Array, " d"], solver: Solver) -> FixedPoint:
    """Repeat θ ← M(θ). This suits an M that depends little on θ."""

    def advance(last: FixedPoint) -> FixedPoint:
        params, std_errors = update(last.params)
        found = solver.is_negligible(params - last.params, std_errors, _ROUNDING * jnp.abs(params))
        return FixedPoint(params, found, last.rounds + 1)

    def unfinished(last: FixedPoint) -> Bool[Array, ""]:
        return ~last.found & jnp.isfinite(last.params).all() & (last.rounds < solver.max_rounds)

    return jax.lax.while_loop(unfinished, advance, FixedPoint(start, jnp.array(False), jnp.int32(0)))


class _Search(NamedTuple):
    trial: Float[Array, ""]
    latest: Float[Array, " 2"]
    """The last point tried and its gap M(ρ) − ρ."""
    opposite: Float[Array, " 2"]
    """The same for the other end of the bracket; NaN until there is one."""
    found: Bool[Array, ""]
    stuck: Bool[Array, ""]
    rounds: Int[Array, ""]


def bracket(update: Update, start: Float[Array, " 1"], limit: float, solver: Solver) -> FixedPoint:
    """Walk from `start` towards M(ρ), within ±`limit`, until M(ρ) − ρ changes sign; then close in on the root.

    The bracket shrinks by false position with Anderson and Björck's damping. ρ is a number without units.
    """

    def advance(last: _Search) -> _Search:
        point = last.trial
        params, std_errors = update(point[None])
        gap = params[0] - point
        ratio = gap / last.latest[1]
        damped = last.opposite.at[1].multiply(jnp.where(ratio < 1, 1 - ratio, 0.5))
        far, far_gap = opposite = jnp.where(ratio < 0, last.latest, damped)
        walk = jnp.clip(point + _STRIDE * jnp.sign(gap), -limit, limit)
        trial = jnp.where(jnp.isnan(far), walk, point - gap * (point - far) / (gap - far_gap))
        # Near a pole the standard error explodes, and must not excuse a large gap.
        found = solver.is_negligible(gap, jnp.minimum(std_errors[0], 1), jnp.full_like(gap, _ROUNDING))
        stuck = (trial == point) | jnp.isnan(trial) | (~jnp.isnan(far) & (jnp.abs(gap) > _POLE))
        return _Search(trial, jnp.stack([point, gap]), opposite, found, stuck, last.rounds + 1)

    def unfinished(last: _Search) -> Bool[Array, ""]:
        return ~last.found & ~last.stuck & (last.rounds < solver.max_rounds)

    unknown, no = jnp.full(2, jnp.nan, start.dtype), jnp.array(False)
    initial = _Search(jnp.clip(start[0], -limit, limit), unknown, unknown, no, no, jnp.int32(0))
    final = jax.lax.while_loop(unfinished, advance, initial)
    return FixedPoint(final.latest[:1], final.found, final.rounds)
