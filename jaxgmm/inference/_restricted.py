"""Estimates under restrictions."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxgmm.core import (
    Fit,
    LeastSquares,
    Solver,
    Status,
    epsilon,
    orthogonal_complement,
    reciprocal,
    solve,
    without_derivative,
)

_MOST_TURNS = 100


def restricted_estimate(fit: Fit, matrix: Float[Array, "p d"], gap: Float[Array, " p"]) -> Float[Array, " d"]:
    """Minimise the fit's criterion subject to R θ = R θ̂ − `gap`. NaN if that fails."""
    root = fit.final.factors.root
    factors = LeastSquares.of((matrix @ root).T)  # in these coordinates the criterion is nearly a sphere
    start = jnp.where(factors.dependent.any(), jnp.nan, fit.params - root @ factors.pseudo_inverse.T @ gap)
    if fit.solver.bounds is not None:
        return _within_bounds(fit, matrix, gap, jnp.where(jnp.isfinite(start), start, fit.params))
    return _search(fit, start, root @ orthogonal_complement(factors.basis), fit.solver)


def estimate_under(fit: Fit, restriction: ArrayLike | Callable[[Array], Array], value: ArrayLike) -> Float[Array, " d"]:
    """The same subject to R θ = `value`, or h(θ) = `value`. A function is linearised anew until θ settles."""
    theta, target = fit.params, jnp.asarray(value, fit.params.dtype).ravel()
    if not callable(restriction):
        matrix = jnp.atleast_2d(jnp.asarray(restriction, theta.dtype))
        return restricted_estimate(fit, matrix, matrix @ theta - target)

    def gap(point: Float[Array, " d"]) -> Float[Array, " p"]:
        return jnp.ravel(jnp.asarray(restriction(point))) - target

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        last, _, turns = state
        matrix = jax.jacfwd(gap)(last)
        new = restricted_estimate(fit, matrix, gap(last) + matrix @ (theta - last))
        return new, (jnp.abs(new - last) > epsilon(theta) ** 0.4 * fit.std_errors).any(), turns + 1

    first = theta, jnp.array(True), jnp.int32(0)
    found, is_moving, _ = without_derivative(
        lambda: jax.lax.while_loop(lambda state: state[1] & (state[2] < _MOST_TURNS), advance, first),
        "An estimate under a nonlinear restriction cannot be differentiated. Use a linear one, or the Wald test.",
    )
    return jnp.where(is_moving, jnp.nan, found)


def _search(fit: Fit, start: Float[Array, " d"], directions: Float[Array, "d k"], solver: Solver) -> Float[Array, " d"]:
    if not directions.size:
        return start
    solution = solve(
        fit.moments, fit.method.criterion(fit.final), start, solver, efficient=fit.efficient, directions=directions
    )
    return jnp.where(solution.status == Status.OK.value, solution.params, jnp.nan)


def _within_bounds(
    fit: Fit, matrix: Float[Array, "p d"], gap: Float[Array, " p"], guess: Float[Array, " d"]
) -> Float[Array, " d"]:
    """Solve the restrictions for p parameters, unbounded ones if possible, and search over the others in their box.

    The result is NaN if one of the p then breaks its bounds.
    """
    lower, upper = fit.solver.limits(guess)
    scaled = matrix * reciprocal(jnp.linalg.norm(fit.final.weight.whiten(fit.final.jacobian), axis=0))
    preference = jnp.where(jnp.isfinite(lower) | jnp.isfinite(upper), epsilon(guess) ** 0.25, 1)
    solved, kept = jnp.split(jax.lax.linalg.lu((scaled * preference).T)[2], [len(matrix)])
    inverse = jnp.where(LeastSquares.of(scaled.T).dependent.any(), jnp.nan, jnp.linalg.inv(matrix[:, solved]))
    guess = jnp.clip(guess, lower, upper)
    start = guess.at[solved].add(-inverse @ (gap + matrix @ (guess - fit.params)))
    directions = jnp.eye(guess.size, dtype=guess.dtype)[:, kept].at[solved].set(-inverse @ matrix[:, kept])
    solver = dataclasses.replace(fit.solver, bounds=((lower - start)[kept], (upper - start)[kept]))
    inside = jnp.clip(theta := _search(fit, start, directions, solver), lower, upper)
    rounding = 100 * epsilon(theta) * (jnp.abs(theta) + jnp.abs(fit.params))
    return jnp.where((jnp.abs(inside - theta) <= rounding).all(), inside, jnp.nan)
