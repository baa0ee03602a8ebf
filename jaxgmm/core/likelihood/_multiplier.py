"""The inner problem: the multiplier λ that maximises the concave Σ w ρ(λ'g)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core._linalg import Weight, epsilon

Elementwise = Callable[[Float[Array, " G"]], Float[Array, " G"]]

_MOST_TRIALS = 200


def derivative(function: Elementwise) -> Elementwise:
    return lambda values: jax.jvp(function, (values,), (jnp.ones_like(values),))[1]


class _Ascent(NamedTuple):
    multiplier: Float[Array, " m"]
    value: Float[Array, ""]
    step: Float[Array, " m"]
    trials: Int[Array, ""]
    found: Bool[Array, ""]
    hopeless: Bool[Array, ""]


class Dual(NamedTuple):
    rho: Elementwise
    rows: Float[Array, "G m"]
    weights: Float[Array, " G"]
    active: Bool[Array, " m"]

    def gradient(self, multiplier: Float[Array, " m"]) -> Float[Array, " m"]:
        return (self.weights * derivative(self.rho)(self.rows @ multiplier)) @ self.rows

    def curvature(self, multiplier: Float[Array, " m"]) -> Weight:
        """Return minus the inverse Hessian."""
        bends = -self.weights * derivative(derivative(self.rho))(self.rows @ multiplier)
        return Weight((self.rows.T * bends) @ self.rows, self.active)

    def maximize(self) -> tuple[Float[Array, " m"], Bool[Array, ""]]:
        """Take Newton steps from zero, halved until the sum is defined and rises. Also say whether there is a maximum.

        Unless zero is inside the rows' convex hull, λ diverges while the gradient fades. So it is the step that must
        vanish, as measured by its effect on each λ'g.
        """
        zero, no, eps = jnp.zeros_like(self.rows[0]), jnp.array(False), epsilon(self.rows)

        def advance(last: _Ascent) -> _Ascent:
            trial = last.multiplier + last.step
            terms = self.weights * self.rho(index := self.rows @ trial)
            step = self.curvature(trial).times(self.gradient(trial))
            found = (jnp.abs(self.rows @ step) <= eps**0.5 * (1 + jnp.abs(index))).all()
            separated = (index.max() <= 0) & (index.min() < 0)
            moved = _Ascent(trial, terms.sum(), step, last.trials + 1, found, separated | ~jnp.isfinite(step).all())
            rises = jnp.isfinite(moved.value) & (moved.value >= last.value - eps**0.5 * jnp.abs(terms).sum())
            halved = last._replace(step=last.step / 2, trials=moved.trials, hopeless=last.trials == 0)
            return jax.tree.map(lambda new, old: jnp.where(rises, new, old), moved, halved)

        def going(state: _Ascent) -> Bool[Array, ""]:
            return ~state.found & ~state.hopeless & (state.trials < _MOST_TRIALS)

        end = jax.lax.while_loop(going, advance, _Ascent(zero, zero[0], zero, jnp.int32(0), no, no))
        return end.multiplier + end.step, end.found
