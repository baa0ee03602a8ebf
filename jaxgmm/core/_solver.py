"""Minimise a sum of squares with optax, in coordinates that undo the scaling of the problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core._linalg import LeastSquares, epsilon, jacobian
from jaxgmm.core._status import Status, failure, first_failure

_MEMORY = 5  # past values that a step may rise to, which lets it follow a curved valley
_STEPS_PER_RESTART = 100


class Solver(eqx.Module):
    """How nonlinear and continuously updated criteria are minimised.

    Attributes:
        optimizer: any optax optimiser. It sees a problem whose Hessian is near the identity and whose
            optimum is about one unit away, and is restarted in fresh coordinates every 100 steps.
            The default takes Newton steps with a backtracking line search.
        tolerance: a fit has converged when the Gauss-Newton step, which is the gradient in that metric,
            moves no parameter by more than this many standard errors. Default: √ε, 1.5e-8 in float64.
        max_iterations: the cap on optimiser steps in each GMM step. Default: 500, or 20,000 with `optimizer`.
        max_rounds: the cap on updates of the weight in iterated GMM.
    """

    optimizer: Any = eqx.field(static=True, default=None)
    tolerance: float | None = eqx.field(static=True, default=None)
    max_iterations: int | None = eqx.field(static=True, default=None)
    max_rounds: int = eqx.field(static=True, default=1000)

    @property
    def iteration_cap(self) -> int:
        if self.max_iterations is not None:
            return self.max_iterations
        return 500 if self.optimizer is None else 20_000

    def is_negligible(
        self, step: Float[Array, " d"], std_errors: Float[Array, " d"], resolution: Float[Array, " d"]
    ) -> Bool[Array, ""]:
        """Whether a step is within tolerance, or no more than rounding the parameters would cause."""
        tolerance = epsilon(step) ** 0.5 if self.tolerance is None else self.tolerance
        return jnp.all(jnp.abs(step) <= tolerance * std_errors + 8 * epsilon(step) * resolution)


class Problem(NamedTuple):
    """Minimise ‖residual(θ)‖² over θ = start + directions φ."""

    residual: Callable[[Float[Array, " d"]], Float[Array, " m"]]
    std_errors: Callable[[Float[Array, " d"], Float[Array, "d m"]], Float[Array, " d"]]
    """From θ and the pseudo-inverse of the residual's Jacobian: the scale on which steps are judged."""
    footprint: int
    directions: Float[Array, "d k"] | None = None


class Solution(NamedTuple):
    params: Float[Array, " d"]
    status: Int[Array, ""]
    iterations: Int[Array, ""]


class Linearization(NamedTuple):
    """The problem around θ in coordinates u, θ + root u, where the Gauss-Newton Hessian is the identity."""

    residual: Float[Array, " m"]
    root: Float[Array, "d k"]
    basis: Float[Array, "m k"]
    converged: Bool[Array, ""]

    @property
    def gradient(self) -> Float[Array, " k"]:
        return self.basis.T @ self.residual

    @property
    def step(self) -> Float[Array, " d"]:
        return -self.root @ self.gradient


def linearize(
    problem: Problem, theta: Float[Array, " d"], slope: Float[Array, "m d"], solver: Solver, nonlinear: bool
) -> Linearization:
    """Linearise at θ. In a nonlinear problem, parameters that have no effect of their own there stay put."""
    design = slope if problem.directions is None else slope @ problem.directions
    factors = LeastSquares(design, graded=nonlinear)
    if nonlinear:
        free, frozen = factors, factors.dependent
        factors = jax.lax.cond(frozen.any(), lambda: LeastSquares(design, frozen, graded=True), lambda: free)
    root = factors.root if problem.directions is None else problem.directions @ factors.root
    residual, inverse = problem.residual(theta), root @ factors.basis.T
    rounding = jnp.abs(slope) @ jnp.abs(theta)
    # Capped, or a parameter that runs away would pass as its Jacobian turns singular.
    cap = jnp.linalg.norm(rounding) / jnp.linalg.norm(slope, axis=0) / epsilon(theta) ** 0.5
    resolution = jnp.fmin(jnp.abs(inverse) @ rounding, cap)
    converged = solver.is_negligible(inverse @ residual, problem.std_errors(theta, inverse), resolution)
    return Linearization(residual, root, factors.basis, converged)


class _State(NamedTuple):
    theta: Float[Array, " d"]
    recent_values: Float[Array, " memory"]
    iterations: Int[Array, ""]
    status: Int[Array, ""]
    done: Bool[Array, ""]


def minimize(problem: Problem, start: Float[Array, " d"], solver: Solver) -> Solution:
    """Iterate until the gradient vanishes. A step that goes nowhere is failure, never convergence."""

    def iterate(state: _State) -> _State:
        theta, budget = state.theta, solver.iteration_cap - state.iterations
        slope = jacobian(problem.residual, theta, problem.footprint)
        local = linearize(problem, theta, slope, solver, nonlinear=True)
        recent = jnp.roll(state.recent_values, 1).at[0].set(local.residual @ local.residual / 2)
        finite = jnp.isfinite(recent[0]) & jnp.isfinite(local.step).all()
        status = first_failure(failure(~finite, Status.NONFINITE), failure(~local.converged, Status.NOT_CONVERGED))

        def move() -> tuple[Float[Array, " d"], Int[Array, ""]]:
            root, gradient = _newton_coordinates(problem, theta, local)

            def value(u: Float[Array, " k"]) -> Float[Array, ""]:
                return jnp.sum(problem.residual(theta + root @ u) ** 2) / 2

            if solver.optimizer is None:
                return theta + root @ _line_search(value, gradient, recent.max()), jnp.int32(1)
            u, steps = _run_optimizer(solver.optimizer, value, gradient, budget)
            return theta + root @ u, steps

        proceed = finite & ~local.converged & (budget > 0)
        moved, steps = jax.lax.cond(proceed, move, lambda: (theta, jnp.int32(0)))
        return _State(moved, recent, state.iterations + steps, status, ~proceed | jnp.all(moved == theta))

    initial = _State(start, jnp.zeros(_MEMORY, start.dtype), jnp.int32(0), jnp.int32(0), jnp.array(False))
    final = jax.lax.while_loop(lambda state: ~state.done, iterate, initial)
    return Solution(final.theta, final.status, final.iterations)


def _newton_coordinates(
    problem: Problem, theta: Float[Array, " d"], local: Linearization
) -> tuple[Float[Array, "d k"], Float[Array, " k"]]:
    """Add the curvature that Gauss-Newton omits, and return the new root and gradient.

    The curvature is weighted by the part of the residual that no step can remove. That is the exact Hessian
    at the optimum, and no correction at all where the residual can reach zero.
    """
    remainder = local.residual - local.basis @ local.gradient
    origin = jnp.zeros_like(local.gradient)
    slope = jax.grad(lambda u: remainder @ problem.residual(theta + local.root @ u))
    curvature = jacobian(slope, origin, problem.footprint)
    curvature = jnp.where(jnp.isfinite(curvature).all(), curvature, 0)
    values, vectors = jnp.linalg.eigh(jnp.eye(origin.size, dtype=theta.dtype) + curvature)
    values = jnp.where(values > 1e-4, values, jnp.maximum(-values, 0.05))  # go downhill where not convex
    change = vectors * jax.lax.rsqrt(values)
    return local.root @ change, change.T @ local.gradient


def _line_search(
    value: Callable[[Float[Array, " k"]], Float[Array, ""]],
    gradient: Float[Array, " k"],
    ceiling: Float[Array, ""],
) -> Float[Array, " k"]:
    import optax

    # The slack lets the last steps through, whose gain is below the rounding error of the criterion.
    search = optax.scale_by_backtracking_linesearch(60, decrease_factor=0.5, rtol=epsilon(gradient) ** 0.5)
    optimizer = optax.chain(optax.sgd(1.0), search)
    origin = jnp.zeros_like(gradient)
    step, _ = optimizer.update(gradient, optimizer.init(origin), origin, value=ceiling, grad=gradient, value_fn=value)
    return jnp.asarray(step)


def _run_optimizer(
    optimizer: Any,
    value: Callable[[Float[Array, " k"]], Float[Array, ""]],
    gradient: Float[Array, " k"],
    budget: Int[Array, ""],
) -> tuple[Float[Array, " k"], Int[Array, ""]]:
    """Run the user's optimiser until the gradient has shrunk a hundredfold, or it is time to restart."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    reach = jnp.linalg.norm(gradient)

    def scaled(v: Float[Array, " k"]) -> Float[Array, ""]:
        return value(reach * v) / reach**2

    def advance(carry: tuple) -> tuple:
        v, state, steps, _ = carry
        height, slope = jax.value_and_grad(scaled)(v)
        update, state = optimizer.update(slope, state, v, value=height, grad=slope, value_fn=scaled)
        going = (jnp.linalg.norm(slope) > 0.01) & jnp.isfinite(scaled(v + update))
        return jnp.where(going, v + update, v), state, steps + 1, going

    def unfinished(carry: tuple) -> Bool[Array, ""]:
        return carry[3] & (carry[2] < jnp.minimum(budget, _STEPS_PER_RESTART))

    origin = jnp.zeros_like(gradient)
    initial = (origin, optimizer.init(origin), jnp.int32(0), jnp.array(True))
    v, _, steps, _ = jax.lax.while_loop(unfinished, advance, initial)
    return reach * v, steps
