"""The inner problem: the multiplier λ that maximises the concave P(λ) = Σ w ρ(λ'g).

This is the dual of the choice of probabilities: Newey and Smith (2004). For damped Newton steps see Owen (2001).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core._linalg import Weight, epsilon
from jaxgmm.core.tracing import differentiated_as, held_still

Elementwise = Callable[[Float[Array, " G"]], Float[Array, " G"]]

_MOST_TRIALS = 200  # halvings included. Near the hull's edge a step only doubles λ, so many may be needed


def derivative(function: Elementwise) -> Elementwise:
    return lambda values: jax.jvp(function, (values,), (jnp.ones_like(values),))[1]


class _Ascent(NamedTuple):
    multiplier: Float[Array, " m"]
    value: Float[Array, ""]
    step: Float[Array, " m"]
    trials: Int[Array, ""]
    converged: Bool[Array, ""]
    failed: Bool[Array, ""]
    """Whether P is known to have no maximum, or cannot be computed."""


class Dual(NamedTuple):
    rho: Elementwise
    rows: Float[Array, "G m"]
    weights: Float[Array, " G"]
    active: Bool[Array, " m"]

    def gradient(self, multiplier: Float[Array, " m"]) -> Float[Array, " m"]:
        """Return Σ w ρ′(λ'g) g."""
        return (self.weights * derivative(self.rho)(self.rows @ multiplier)) @ self.rows

    def curvature(self, multiplier: Float[Array, " m"]) -> Weight:
        """Return minus the inverse Hessian, (−Σ w ρ″(λ'g) g g')⁻¹."""
        concavity = -self.weights * derivative(derivative(self.rho))(self.rows @ multiplier)
        return Weight((self.rows.T * concavity) @ self.rows, self.active)

    def maximize(self) -> tuple[Float[Array, " m"], Bool[Array, ""]]:
        """Return λ, and whether there is a maximum. One more Newton step has the derivative of λ."""

        def newton_step(found: tuple[Array, Array], dual: Dual) -> tuple[Array, Array]:
            multiplier, feasible = found
            return multiplier + held_still(dual).curvature(multiplier).times(dual.gradient(multiplier)), feasible

        return differentiated_as(self._ascend, newton_step, self)

    def _ascend(self) -> tuple[Float[Array, " m"], Bool[Array, ""]]:
        """Take Newton steps from zero, halved until the sum is defined and rises.

        Unless zero is inside the rows' convex hull, λ diverges while the gradient fades. So it is the step that must
        vanish, as measured by its effect on each λ'g.
        """
        zero, false = jnp.zeros_like(self.rows[0]), jnp.array(False)
        tolerance = epsilon(self.rows) ** 0.5  # Newton's error is squared by the last step, which leaves ε

        def iterate(last: _Ascent) -> _Ascent:
            trial = last.multiplier + last.step
            index = self.rows @ trial
            terms = self.weights * self.rho(index)
            step = self.curvature(trial).times(self.gradient(trial))
            converged = (jnp.abs(self.rows @ step) <= tolerance * (1 + jnp.abs(index))).all()
            separated = (index.max() <= 0) & (index.min() < 0)  # all rows lie on one side of a plane through zero
            moved = _Ascent(trial, terms.sum(), step, last.trials + 1, converged, separated | ~jnp.isfinite(step).all())
            accepted = jnp.isfinite(moved.value) & (moved.value >= last.value - tolerance * jnp.abs(terms).sum())
            halved = last._replace(step=last.step / 2, trials=moved.trials, failed=last.trials == 0)
            return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), moved, halved)

        def is_running(state: _Ascent) -> Bool[Array, ""]:
            return ~state.converged & ~state.failed & (state.trials < _MOST_TRIALS)

        end = jax.lax.while_loop(is_running, iterate, _Ascent(zero, zero[0], zero, jnp.int32(0), false, false))
        return end.multiplier + end.step, end.converged
