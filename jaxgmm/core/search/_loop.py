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
from jaxgmm.core.search._framed import framed
from jaxgmm.core.search._problem import Point, Problem, examine
from jaxgmm.core.search._trust_region import trust_region
from jaxgmm.core.tracing import batched_like, prepared, select, while_any, zeros

_FADED = 1e-7  # of a growing parameter's effect, below which it is blamed for a failure
_OUTRUN = 1e-16  # the same against the other parameters, at which the search gives up
# It also gives up at these shares, if the next step would make the parameter so many times larger.
_HOPELESS = ((_FADED, 1e3), (1e-40, 0.1), (1e-120, 0))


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
    aim: Float[Array, ""]
    """The length of the gradient at which to stop."""
    guessing: Bool[Array, ""]
    """Whether the residual's variance is still unknown."""
    fade: Float[Array, "2 k"]
    """The share of its effect that each parameter has kept while it grew: by itself, and against the others."""


def minimize(problem: Problem, start: Float[Array, " k"], solver: Solver) -> Solution:
    """Iterate until the gradient vanishes. A step that goes nowhere is failure, never convergence.

    Standard errors would cost a second pass in every iteration. So the search runs to a guess of the accuracy
    needed, measures them there, and goes on if the guess was too lax.
    """
    start = start if (box := problem.box) is None else box.clip(start)
    linearize, shapes = prepared(problem.linearize, problem.theta(start))
    blank = zeros(jax.eval_shape(partial(examine, problem), start, shapes))
    optimizer = trust_region(blank, problem.reweighted) if solver.optimizer is None else framed(solver.optimizer, blank)
    tolerance = solver.tolerance_for(start)

    def value_fn(params: Float[Array, " k"]) -> Float[Array, ""]:
        held = jax.lax.stop_gradient(params)
        point = examine(problem, held, linearize(problem.probe(held)))
        return point.value + point.gradient @ (params - held)

    def going(search: _Search) -> Bool[Array, ""]:
        # On a single field, XLA would analyse the whole loop again and again in search of a count of its turns.
        return search.unfinished & (search.passes <= solver.iteration_cap)

    def advance(search: _Search) -> _Search:
        trial = examine(problem, search.trial, linearize(problem.probe(search.trial)))
        update, state = optimizer.update(trial.gradient, search.state, search.trial, trial=trial, value_fn=value_fn)
        point, fade = state.point, _fade(search.fade, search.state.point, state.point)
        target = search.trial + update
        if box is not None:
            target, fade = box.confine(point.params, point.held, target), jnp.where(box.encloses(point.params), 1, fade)
        # The guess: the residual's own size, but no less than a thirtieth of what it was at the start.
        guess = tolerance * point.lengths[-2] / point.residual.size**0.5
        aim = jnp.where(search.guessing & (search.passes == 0), guess / 30, search.aim)
        reached = length(point.pull) <= jnp.maximum(aim, jnp.where(search.guessing, guess, 0))
        reached |= _relative_step(point) <= 100 * epsilon(start)
        unfinished = ~reached & _can_go_on(state, fade)
        moved = _Search(target, state, search.passes + 1, unfinished, aim, search.guessing, fade)
        return select(going(search), moved, search)

    def settle(carry: tuple[_Search, Array, Any]) -> tuple[_Search, Array, Any]:
        search = while_any(going, advance, carry[0])
        measured = problem.measure(problem.theta(search.state.point.params))
        excess = _excess(problem, point := search.state.point, measured, tolerance)
        aim = length(point.pull) / jnp.minimum(2 * excess, 1 / epsilon(start))
        unfinished = (excess > 1) & _can_go_on(search.state, search.fade)
        return search._replace(unfinished=unfinished, aim=aim, guessing=no), excess, measured

    no, whole = jnp.array(False), jnp.ones((2, start.size), start.dtype)
    margin = 1 if problem.std_errors is None else 0.5  # so that measuring them seldom reopens the search
    aim, guessing = jnp.asarray(tolerance * margin, start.dtype), jnp.logical_not(problem.standardized)
    first = _Search(start, optimizer.init(start), jnp.int32(0), ~no, aim, guessing, whole)
    unmeasured = zeros(jax.eval_shape(problem.measure, problem.theta(start)))
    initial = batched_like((start, problem.data), (first, aim, unmeasured))
    search, excess, measured = while_any(lambda carry: going(carry[0]), settle, initial)
    return _conclude(problem, search, excess <= 1, solver)._replace(measured=measured)


def _can_go_on(state: Any, fade: Float[Array, "2 k"]) -> Bool[Array, ""]:
    return state.point.finite & ~state.stuck & ~_runs_away(fade, state.point)


def _relative_step(point: Point) -> Float[Array, ""]:
    return length(point.norms * point.step) / point.lengths[-1]


def _excess(problem: Problem, point: Point, measured: Any, tolerance: float) -> Float[Array, ""]:
    """Return the Gauss-Newton step over `tolerance` standard errors, less what rounding explains.

    It is judged for each parameter, and in the gradient's own coordinates, lest one huge error excuse everything.
    """
    eps, own = epsilon(point.params), identity(point.params.size, point.params.dtype)
    rows = inner(jnp.vstack([point.root.T, own]), point.basis.T)
    std_errors = length(rows) if problem.std_errors is None else problem.std_errors(measured, rows)
    # Rounding excuses only a small step, or a parameter that runs away would pass as the Jacobian turns singular.
    rounding = jnp.where(_relative_step(point) <= eps ** (1 / 3), 8 * eps, 0) * inner(jnp.abs(rows), point.sensitivity)
    steps = jnp.abs(inner(rows, point.residual)) - rounding
    return jnp.where(steps <= 0, 0, steps / (tolerance * std_errors)).max()


def _fade(fade: Float[Array, "2 k"], last: Point, point: Point) -> Float[Array, "2 k"]:
    """Count a parameter's loss of effect while it grows. Any gain of effect makes up for it."""
    # How far it must move to change the residual by one in a way that the others cannot. Zero stands for infinity.
    spreads = length(jnp.stack([last.root.T, point.root.T]))
    before, after = jnp.where(spreads > 0, spreads, jnp.inf)
    change = jnp.where(after == before, 1, before / after)
    change = change / jnp.stack([1, jnp.minimum(change.max(), 1)])[:, None]
    growing = jnp.abs(point.params) > 1.005 * jnp.abs(last.params)
    return jnp.fmin(fade * jnp.where(growing, change, jnp.maximum(change, 1)), 1)


def _runs_away(fade: Float[Array, "2 k"], point: Point) -> Bool[Array, ""]:
    """Whether a parameter has lost its effect and is still driven outward, or has lost more than units can explain."""
    outward = point.step * jnp.sign(point.params)
    hopeless = (fade[0] > 0) & (fade[1] < _OUTRUN)
    for share, growth in _HOPELESS:
        hopeless |= (fade[0] < share) & (outward > growth * jnp.abs(point.params))
    return hopeless.any()


def _conclude(problem: Problem, search: _Search, converged: Bool[Array, ""], solver: Solver) -> Solution:
    point: Point = search.state.point
    pivots = jnp.where(diagonal(point.root) == 0, 0, 1 / (diagonal(point.root) * point.norms))
    pivots = pivots if point.held is None else jnp.where(point.held, 1, pivots)
    factors = LeastSquares(point.basis.T, point.root.T, pivots)
    failed = factors.dependent.any() | (~converged & (search.passes <= solver.iteration_cap))
    runaway = failed & (search.fade[0] < _FADED)
    status = jnp.where(runaway.any(), Status.DIVERGED.value, failure(~converged, Status.NOT_CONVERGED))
    status = jnp.where(point.finite, status, Status.NONFINITE.value)
    factors = LeastSquares(factors.basis, factors.root, jnp.where(runaway.any(), jnp.where(runaway, 0, 1), pivots))
    theta = problem.theta(point.params)
    return Solution(theta, status, search.passes - 1, factors, point.table, point.kept, held=point.held)
