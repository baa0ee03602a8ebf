"""Bounds on the coordinates of a search, kept by an active set: Nocedal and Wright (2006), section 16.5."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


class Box(NamedTuple):
    """Infinite where there is no bound."""

    lower: Float[Array, " k"]
    upper: Float[Array, " k"]

    def clip(self, params: Float[Array, " k"]) -> Float[Array, " k"]:
        return jnp.where(self.lower <= self.upper, jnp.clip(params, self.lower, self.upper), jnp.nan)

    def just_inside(self, params: Float[Array, " k"]) -> Float[Array, " k"]:
        """Step off a bound at zero by far less than rounding, so that σ² or √v has a slope there, of the right sign."""
        return jnp.clip(params, self.lower + _margin(params), self.upper - _margin(params))

    def switches_off(self, params: Float[Array, " k"], effects: Float[Array, " k"]) -> Bool[Array, " k"]:
        """Mark the parameters that owe their effect to that step alone, as γ does in σ² r^γ when σ² is on its bound.

        Such an effect is of the order of the margin. The power leaves room for the data's units.
        """
        stepped = self.just_inside(params) != params
        return stepped.any() & ~stepped & (effects < _margin(params) ** 0.75)

    def blocks(self, params: Float[Array, " k"], direction: Float[Array, " k"]) -> Bool[Array, " k"]:
        """Mark the parameters that lie on a bound, and that `direction` does not lead inside."""
        return ((params <= self.lower) & (direction <= 0)) | ((params >= self.upper) & (direction >= 0))

    def confine(self, origin: Float[Array, " k"], held: Bool[Array, " k"], target: Array) -> Float[Array, " k"]:
        """Shorten a step so that it ends exactly on the first bound that it meets, and slides along those it is on."""
        step = target - origin
        active, bound = held | self.blocks(origin, step), jnp.where(step < 0, self.lower, self.upper)
        size_to_bound = jnp.where(active | (step == 0), jnp.inf, (bound - origin) / step)
        step_size = jnp.minimum(size_to_bound.min(), 1)
        meets_bound = size_to_bound <= step_size
        moved = jnp.where(meets_bound, bound, jnp.where(step_size < 1, origin + step_size * step, target))
        return self.clip(jnp.where(active, origin, moved))

    def encloses(self, params: Float[Array, " k"]) -> Bool[Array, " k"]:
        """Mark the parameters that cannot run off to infinity on their side of zero."""
        return jnp.isfinite(jnp.where(params < 0, self.lower, self.upper))


def _margin(params: Float[Array, " k"]) -> float:
    """So small that it changes no sum, but its square does not underflow."""
    return float(jnp.finfo(params.dtype).tiny) ** (1 / 3)
