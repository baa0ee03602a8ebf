"""The search for a minimum: one loop for every optimiser, and the judgement of where it ended."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core._linalg import LeastSquares, epsilon
from jaxgmm.core._small import diagonal, identity, inner, length
from jaxgmm.core._solver import Solver
from jaxgmm.core._status import Status, failure
from jaxgmm.core.search._divergence import Retained, all_retained, diverges, suspects, update_retained
from jaxgmm.core.search._framed import framed
from jaxgmm.core.search._problem import Linearization, Point, Problem, examine
from jaxgmm.core.search._trust_region import trust_region
from jaxgmm.core.tracing import (
    Closure,
    batched_like,
    differentiated_as,
    implicit_root,
    prepared,
    select,
    while_any,
    zeros,
)

_MARGIN = 0.5  # of the gradient that would just pass, so that measuring the standard errors seldom reopens the search
_LEAST_NOISE = (
    30  # the residual's noise is guessed to be no less than its first size over this, lest the guess chase zero
)
_ROUNDING_STEP = 100  # times ε: a relative step that rounding alone could call for
_ROUNDING_ERROR = 8  # times ε |J| |θ|: the error allowed for in the residual


class Solution(NamedTuple):
    params: Float[Array, " d"]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    factors: LeastSquares
    """Of the residual's Jacobian. A parameter that ran away has a pivot of zero."""
    table: Any = None
    kept: Any = None
    measured: Any = None
    """What the problem's `linearize` and `measure` gave at the solution."""
    held: Bool[Array, " k"] | None = None
    """Under bounds, the parameters that ended on one. `factors` treats them as constants."""


class _Search(NamedTuple):
    trial: Float[Array, " k"]
    state: Any
    """The optimiser's."""
    passes: Int[Array, ""]
    unfinished: Bool[Array, ""]
    gradient_tolerance: Float[Array, ""]
    """The length of the whitened gradient at which to stop."""
    variance_unknown: Bool[Array, ""]
    """Whether the residual's noise must still be guessed, from its own size."""
    retained: Retained


_Minimum = tuple[Solution, Float[Array, " k"]]
"""With its place in the search's coordinates."""


def minimize(problem: Problem, start: Float[Array, " k"], solver: Solver) -> Solution:
    """Search for a minimum. Its derivative, in whatever the problem reads, is that of the first-order conditions."""
    start = start if problem.box is None else problem.box.clip(start)
    theta = problem.theta(start)
    linearize, shapes = prepared(problem.linearize, theta)
    measure, chart = Closure.of(problem.measure, theta), problem.chart and Closure.of(problem.chart, start)
    search = partial(
        _search, problem._replace(linearize=linearize, measure=measure), start, solver, shapes, measure.shapes
    )
    return differentiated_as(search, _following, Problem(linearize, measure, chart=chart, box=problem.box))[0]


def _following(found: _Minimum, problem: Problem) -> _Minimum:
    """Follow a minimum as the problem changes: J'r stays zero, and a parameter that a bound holds moves with it.

    The unknowns are the departure from the minimum, in the coordinates where its Gauss-Newton Hessian is the identity.
    """
    solution, position = found
    axes, held = solution.factors.root, solution.held
    inward = 0 if problem.box is None else jax.lax.stop_gradient(problem.box.just_inside(position) - position)

    def params_at(departure: Float[Array, " k"], problem: Problem) -> Float[Array, " k"]:
        params, box = position + axes @ departure, problem.box
        if box is None or held is None:
            return params
        return jnp.where(held, jnp.where(position <= box.lower, box.lower, box.upper), params)

    def evaluate(params: Float[Array, " k"], problem: Problem) -> tuple[Linearization, Array, Array]:
        local = problem.linearize(problem.theta(params + inward))
        residual, slopes = local.whitened()
        return local, residual, problem.in_coordinates(params, slopes)

    def conditions(departure: Float[Array, " k"], problem: Problem) -> Float[Array, " k"]:
        _, residual, slopes = evaluate(params_at(departure, problem), problem)
        gradient = (axes.T @ slopes) @ residual
        return gradient if held is None else jnp.where(held, departure, gradient)

    params = params_at(implicit_root(conditions, jnp.zeros_like(position), problem), problem)
    theta, (local, _, slopes) = problem.theta(params), evaluate(params, problem)
    factors = LeastSquares.without(slopes.T, held)
    signs = jnp.sign(diagonal(factors.root))  # the search's factor has a positive diagonal
    factors = LeastSquares(factors.basis * signs, factors.root * signs, solution.factors.pivots)
    measured = problem.measure(theta)
    return solution._replace(
        params=theta, factors=factors, table=local.table, kept=local.kept, measured=measured
    ), params


def _search(problem: Problem, start: Float[Array, " k"], solver: Solver, shapes: Any, measured_shapes: Any) -> _Minimum:
    """Iterate until the gradient vanishes. A step that goes nowhere is failure, never convergence.

    Standard errors would cost a second pass in every iteration. So the search runs to a guess of the accuracy
    needed, measures them there, and goes on if the guess was too lax.
    """
    box, linearize = problem.box, problem.linearize
    blank = zeros(jax.eval_shape(partial(examine, problem), start, shapes))
    optimizer = trust_region(blank, problem.reweighted) if solver.optimizer is None else framed(solver.optimizer, blank)
    tolerance = solver.tolerance_for(start)

    def value_fn(params: Float[Array, " k"]) -> Float[Array, ""]:
        """The criterion with the gradient J'r, for an optimiser's line search."""
        held = jax.lax.stop_gradient(params)
        point = examine(problem, held, linearize(problem.probe(held)))
        return point.value + point.gradient @ (params - held)

    def is_running(search: _Search) -> Bool[Array, ""]:
        # On a single field, XLA would analyse the whole loop again and again in search of a count of its turns.
        return search.unfinished & (search.passes <= solver.iteration_cap)

    def iterate(search: _Search) -> _Search:
        trial = examine(problem, search.trial, linearize(problem.probe(search.trial)))
        update, state = optimizer.update(trial.gradient, search.state, search.trial, trial=trial, value_fn=value_fn)
        point, retained = state.point, update_retained(search.retained, search.state.point, state.point)
        next_trial = search.trial + update
        if box is not None:
            next_trial = box.confine(point.params, point.held, next_trial)
            retained = jnp.where(box.encloses(point.params), 1, retained)
        guess = tolerance * point.residual_norm / point.residual.size**0.5
        is_first_guess = search.variance_unknown & (search.passes == 0)
        limit = jnp.where(is_first_guess, guess / _LEAST_NOISE, search.gradient_tolerance)
        reached = length(point.whitened_gradient) <= jnp.maximum(limit, jnp.where(search.variance_unknown, guess, 0))
        reached |= _relative_step(point) <= _ROUNDING_STEP * epsilon(start)
        unfinished = ~reached & _can_go_on(state, retained)
        moved = _Search(next_trial, state, search.passes + 1, unfinished, limit, search.variance_unknown, retained)
        return select(is_running(search), moved, search)

    def search_and_measure(carry: tuple[_Search, Array, Any]) -> tuple[_Search, Array, Any]:
        search = while_any(is_running, iterate, carry[0])
        point = search.state.point
        measured = problem.measure(problem.theta(point.params))
        ratio = _step_over_tolerance(problem, point, measured, tolerance)
        limit = length(point.whitened_gradient) / jnp.minimum(1 / _MARGIN * ratio, 1 / epsilon(start))
        unfinished = (ratio > 1) & _can_go_on(search.state, search.retained)
        return search._replace(unfinished=unfinished, gradient_tolerance=limit, variance_unknown=false), ratio, measured

    false, retained = jnp.array(False), all_retained(start)
    limit = jnp.asarray(tolerance if problem.std_errors is None else tolerance * _MARGIN, start.dtype)
    variance_unknown = jnp.logical_not(problem.standardized)
    first = _Search(start, optimizer.init(start), jnp.int32(0), ~false, limit, variance_unknown, retained)
    initial = batched_like((start, problem.data), (first, limit, zeros(measured_shapes)))
    search, ratio, measured = while_any(lambda carry: is_running(carry[0]), search_and_measure, initial)
    return _conclude(problem, search, ratio <= 1, solver)._replace(measured=measured), search.state.point.params


def _can_go_on(state: Any, retained: Retained) -> Bool[Array, ""]:
    return state.point.finite & ~state.stuck & ~diverges(retained, state.point)


def _relative_step(point: Point) -> Float[Array, ""]:
    """The Gauss-Newton step over the parameters, both weighted by their slopes."""
    return length(point.slope_norms * point.gauss_newton_step) / point.sensitivity_norm


def _step_over_tolerance(problem: Problem, point: Point, measured: Any, tolerance: float) -> Float[Array, ""]:
    """Return the largest (|a'r| − rounding) / (tolerance · se(a'r)). The search has converged if it is at most one.

    a' runs over the rows of (J'J)⁻¹J', which give each parameter's Gauss-Newton step, and over those of Q', lest one
    huge standard error excuse everything.
    """
    eps, own = epsilon(point.params), identity(point.params.size, point.params.dtype)
    rows = inner(jnp.vstack([point.root.T, own]), point.basis.T)
    std_errors = length(rows) if problem.std_errors is None else problem.std_errors(measured, rows)
    # Rounding excuses only a small step, or a parameter that runs away would pass as the Jacobian turns singular.
    is_small = _relative_step(point) <= eps ** (1 / 3)
    rounding = jnp.where(is_small, _ROUNDING_ERROR * eps, 0) * inner(jnp.abs(rows), point.sensitivity)
    steps = jnp.abs(inner(rows, point.residual)) - rounding
    return jnp.where(steps <= 0, 0, steps / (tolerance * std_errors)).max()


def _conclude(problem: Problem, search: _Search, converged: Bool[Array, ""], solver: Solver) -> Solution:
    point: Point = search.state.point
    pivots = jnp.where(diagonal(point.root) == 0, 0, 1 / (diagonal(point.root) * point.slope_norms))
    pivots = pivots if point.held is None else jnp.where(point.held, 1, pivots)
    factors = LeastSquares(point.basis.T, point.root.T, pivots)
    failed = factors.dependent.any() | (~converged & (search.passes <= solver.iteration_cap))
    diverged = failed & suspects(search.retained)
    status = jnp.where(diverged.any(), Status.DIVERGED.value, failure(~converged, Status.NOT_CONVERGED))
    status = jnp.where(point.finite, status, Status.NONFINITE.value)
    factors = LeastSquares(factors.basis, factors.root, jnp.where(diverged.any(), jnp.where(diverged, 0, 1), pivots))
    theta = problem.theta(point.params)
    return Solution(theta, status, search.passes - 1, factors, point.table, point.kept, held=point.held)
