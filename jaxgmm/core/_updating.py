"""The steps whose weight follows the estimate: iterated and continuously updated GMM, and empirical likelihood."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core._linalg import LeastSquares, Weight
from jaxgmm.core._moments import Moments
from jaxgmm.core._solver import Solver
from jaxgmm.core._status import Status, failure, first_failure
from jaxgmm.core._steps import Step, finite, has_closed_form, solve
from jaxgmm.core.likelihood import Likelihood
from jaxgmm.core.search import Solution, lowest


class _Round(NamedTuple):
    solution: Solution
    rounds: Int[Array, ""]
    settled: Bool[Array, ""]


def iterate(moments: Moments, first: Step, solver: Solver) -> tuple[Step, Int[Array, ""]]:
    """Update weight and estimate in turn until Γ'Ω(θ)⁻¹s = 0. Also return the number of rounds."""

    def advance(last: _Round) -> _Round:
        weight = moments.efficient_weight(last.solution.params)
        found = solve(moments, weight, last.solution.params, solver)
        status = first_failure(moments.weight_status(weight), found.status, finite(found.params))
        iterations = last.solution.iterations + found.iterations
        solution = Solution(found.params, status, iterations, found.factors, held=found.held)
        return _Round(solution, last.rounds + 1, found.iterations == 0)

    def unfinished(last: _Round) -> Bool[Array, ""]:
        return ~last.settled & (last.solution.status == Status.OK.value) & (last.rounds < solver.max_rounds)

    def search(start: Float[Array, " d"]) -> tuple[Step, Int[Array, ""]]:
        zero = jnp.int32(0)
        initial = _Round(Solution(start, zero, zero, first.factors, held=first.held), zero, jnp.array(False))
        solution, rounds, settled = jax.lax.while_loop(unfinished, advance, initial)
        status = first_failure(solution.status, failure(~settled, Status.NOT_CONVERGED))
        weight = moments.efficient_weight(solution.params)
        solution = solution._replace(iterations=zero) if has_closed_form(moments, solver) else solution
        return _finish(moments, weight, status, solution, moments.total(solution.params)), rounds

    return lowest(search, first.params, solver, lambda: moments.model.footprint)


def update_continuously(moments: Moments, second: Step, solver: Solver) -> Step:
    """Minimise s(θ)'Ω(θ)⁻¹s(θ), from the two-step estimate."""

    def search(start: Float[Array, " d"]) -> tuple[Step, None]:
        solution = solve(moments, None, start, solver, directions=_directions(moments, second, solver))
        weight = Weight(solution.kept, moments.active)
        status = first_failure(solution.status, moments.weight_status(weight))
        slope = second.jacobian if moments.model.linear else None
        return _finish(moments, weight, status, solution, solution.table[0], slope), None

    return lowest(search, second.params, solver, lambda: moments.model.footprint)[0]


def maximize_likelihood(moments: Moments, likelihood: Likelihood, second: Step, solver: Solver) -> Step:
    """Minimise the likelihood ratio from the two-step estimate. Ω and Γ are those under the implied probabilities."""

    def search(start: Float[Array, " d"]) -> tuple[Step, Float[Array, ""]]:
        solution = solve(moments, likelihood, start, solver, directions=_directions(moments, second, solver))
        tilt = likelihood.tilt(moments, theta := solution.params)
        tilted, infeasible = tilt.applied_to(moments), failure(tilt.defined & ~tilt.feasible, Status.INFEASIBLE)
        weight = tilted.efficient_weight(theta)
        status = first_failure(infeasible, solution.status, moments.weight_status(weight))
        return _finish(tilted, weight, status, solution, moments.total(theta)), tilt.ratio

    return lowest(search, second.params, solver, lambda: moments.model.footprint, lambda _, ratio: (ratio, 1))[0]


def _directions(moments: Moments, second: Step, solver: Solver) -> Float[Array, "d d"] | None:
    """A linear model is searched in standard errors, which lets the search pass through infinity."""
    return second.factors.root if has_closed_form(moments, solver) else None


def _finish(
    moments: Moments,
    weight: Weight,
    status: Int[Array, ""],
    solution: Solution,
    total: Float[Array, " m"],
    slope: Float[Array, "m d"] | None = None,
) -> Step:
    """Evaluate the Jacobian at a solution unless it is known, and judge the solution."""
    theta, slope = solution.params, moments.jacobian(solution.params) if slope is None else slope
    factors = LeastSquares.without(weight.whiten(slope), solution.held)
    status = first_failure(status, factors.status(), finite(theta))
    pivots = jnp.where(status == Status.DIVERGED.value, solution.factors.pivots, factors.pivots)
    factors = dataclasses.replace(factors, pivots=pivots)
    return Step(theta, weight, total, slope, factors, status, solution.iterations, solution.held)
