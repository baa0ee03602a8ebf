"""The steps from which the estimators are built."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxgmm.core._criteria import continuously_updated, flat_chart, spherical_chart, with_fixed_weight
from jaxgmm.core._degeneracy import is_degenerate
from jaxgmm.core._linalg import LeastSquares, Weight
from jaxgmm.core._moments import Moments
from jaxgmm.core._solver import Solver
from jaxgmm.core._status import Status, failure, first_failure
from jaxgmm.core.search import Solution, minimize


class Step(eqx.Module):
    """An estimate with the weight that produced it."""

    params: Float[Array, " d"]
    weight: Weight
    total: Float[Array, " m"]
    jacobian: Float[Array, "m d"]
    """s and Γ at `params`, kept to spare the tests a pass over the data."""
    factors: LeastSquares
    """Of the whitened Jacobian."""
    status: Int[Array, ""]
    iterations: Int[Array, ""]

    @property
    def criterion(self) -> Float[Array, ""]:
        return self.weight.quadratic(self.total)

    @property
    def projection(self) -> Float[Array, "d m"]:
        """P = (Γ'WΓ)⁻¹Γ'W, so that θ̂ − θ ≈ −P s(θ)."""
        return self.weight.whiten_transposed(self.factors.pseudo_inverse.T).T

    @property
    def inverse_information(self) -> Float[Array, "d d"]:
        """(Γ'WΓ)⁻¹."""
        return self.factors.root @ self.factors.root.T


def solve(
    moments: Moments,
    weight: Weight | None,
    start: Float[Array, " d"],
    solver: Solver,
    *,
    efficient: bool = True,
    directions: Float[Array, "d k"] | None = None,
) -> Solution:
    """Minimise s'W s from `start`. No `weight` stands for Ω(θ)⁻¹. No iteration means `start` was the answer.

    `directions`, each about a standard error long, are those in which θ may move.
    """
    if weight is not None and moments.model.linear:
        return _solve_linear(moments, weight, start, solver, directions)
    problem = continuously_updated(moments) if weight is None else with_fixed_weight(moments, weight, efficient)
    if directions is None:
        return minimize(problem, start, solver)
    chart = (spherical_chart if moments.model.linear else flat_chart)(start, directions)
    return minimize(problem._replace(chart=chart), jnp.zeros_like(directions[0]), solver)


def _solve_linear(
    moments: Moments, weight: Weight, start: Float[Array, " d"], solver: Solver, directions: Float[Array, "d k"] | None
) -> Solution:
    slope = weight.whiten(moments.jacobian(start))
    factors = LeastSquares.of(slope if directions is None else slope @ directions)
    inverse = factors.pseudo_inverse if directions is None else directions @ factors.pseudo_inverse
    move, resolution = (
        -inverse @ weight.whiten(moments.total(start)),
        jnp.abs(inverse) @ jnp.abs(slope) @ jnp.abs(start),
    )
    moved = ~solver.is_negligible(move, jnp.linalg.norm(inverse, axis=1), resolution)
    return Solution(start + move, jnp.int32(Status.OK.value), moved.astype(jnp.int32), factors)


def _finish(
    moments: Moments, weight: Weight, status: Int[Array, ""], solution: Solution, total: Float[Array, " m"]
) -> Step:
    """Evaluate the Jacobian at a solution, and judge it."""
    theta, slope = solution.params, moments.jacobian(solution.params)
    factors = LeastSquares.of(weight.whiten(slope))
    status = first_failure(status, factors.status(), _finite(theta))
    pivots = jnp.where(status == Status.DIVERGED.value, solution.factors.pivots, factors.pivots)
    return Step(theta, weight, total, slope, dataclasses.replace(factors, pivots=pivots), status, solution.iterations)


def _nonlinear_step(
    moments: Moments,
    weight: Weight,
    weight_status: Int[Array, ""],
    start: Float[Array, " d"],
    solver: Solver,
    efficient: Bool[ArrayLike, ""],
) -> tuple[Step, Float[Array, "m m"]]:
    """Search for the estimate. Also return Ω there."""
    theta, status, iterations, factors, table, _, covariance = minimize(
        with_fixed_weight(moments, weight, efficient), start, solver
    )
    total, slope = table[0], table[1:].T
    degenerate = failure(is_degenerate(moments.model, start, theta, slope, covariance), Status.DEGENERATE)
    undefined = failure(jnp.isnan(total).any(), Status.NONFINITE)
    status = first_failure(undefined, weight_status, status, degenerate, factors.status())
    return Step(theta, weight, total, slope, factors, status, iterations), covariance


def _finite(values: Float[Array, " k"]) -> Int[Array, ""]:
    return failure(~jnp.isfinite(values).all(), Status.NONFINITE)


def _linear_step(
    weight: Weight,
    weight_status: Int[Array, ""],
    start: Float[Array, " d"],
    total: Float[Array, " m"],
    slope: Float[Array, "m d"],
) -> Step:
    """Solve in closed form, given s and Γ at `start`."""
    factors = LeastSquares.of(weight.whiten(slope))
    move = -factors.pseudo_inverse @ weight.whiten(total)
    status = first_failure(weight_status, factors.status(), _finite(start + move))
    return Step(start + move, weight, total + slope @ move, slope, factors, status, jnp.int32(0))


def first_step(moments: Moments, start: Float[Array, " d"], solver: Solver) -> Step:
    """Estimate with the model's own weight."""
    weight = moments.first_weight()
    status = weight.status(Status.SINGULAR_FIRST_WEIGHT)
    if not moments.model.linear:
        return _nonlinear_step(moments, weight, status, start, solver, efficient=False)[0]
    status = first_failure(_finite(total := moments.total(start)), status)
    rough = _linear_step(weight, status, start, total, moments.jacobian(start))
    # From a distant start, a second pass removes the rounding of large totals.
    move = -rough.factors.pseudo_inverse @ weight.whiten(total := moments.total(rough.params))
    return dataclasses.replace(rough, params=rough.params + move, total=total + rough.jacobian @ move)


def second_step(moments: Moments, first: Step, solver: Solver) -> Step:
    """Estimate with the weight Ω(θ₁)⁻¹."""
    weight = moments.efficient_weight(first.params)
    status = moments.weight_status(weight)
    if moments.model.linear:
        return _linear_step(weight, status, first.params, first.total, first.jacobian)
    return _nonlinear_step(moments, weight, status, first.params, solver, efficient=True)[0]


def two_steps(moments: Moments, start: Float[Array, " d"], solver: Solver) -> tuple[Step, Step]:
    """Take the first step and the second. Searches run in one loop, so that they are compiled once."""
    if moments.model.linear or moments.dependence.generalized_inverse:
        first = first_step(moments, start, solver)
        return first, second_step(moments, first, solver)

    def advance(last: tuple[Array, Array], efficient: Bool[Array, ""]) -> tuple[tuple[Array, Array], Step]:
        weight = Weight(last[1], moments.model.active)
        status = jnp.where(efficient, moments.weight_status(weight), weight.status(Status.SINGULAR_FIRST_WEIGHT))
        step, covariance = _nonlinear_step(moments, weight, status, last[0], solver, efficient)
        return (step.params, covariance), step

    steps = jax.lax.scan(advance, (start, moments.first_covariance()), jnp.array([False, True]))[1]
    return jax.tree.map(lambda leaf: leaf[0], steps), jax.tree.map(lambda leaf: leaf[1], steps)


class _Round(NamedTuple):
    solution: Solution
    rounds: Int[Array, ""]
    settled: Bool[Array, ""]


def iterate(moments: Moments, first: Step, solver: Solver) -> tuple[Step, Int[Array, ""]]:
    """Update weight and estimate in turn until Γ'Ω(θ)⁻¹s = 0. Also return the number of rounds."""

    def advance(last: _Round) -> _Round:
        weight = moments.efficient_weight(last.solution.params)
        params, status, iterations, factors, *_ = solve(moments, weight, last.solution.params, solver)
        status = first_failure(moments.weight_status(weight), status, _finite(params))
        solution = Solution(params, status, last.solution.iterations + iterations, factors)
        return _Round(solution, last.rounds + 1, iterations == 0)

    def unfinished(last: _Round) -> Bool[Array, ""]:
        return ~last.settled & (last.solution.status == Status.OK.value) & (last.rounds < solver.max_rounds)

    zero = jnp.int32(0)
    initial = _Round(Solution(first.params, zero, zero, first.factors), zero, jnp.array(False))
    solution, rounds, settled = jax.lax.while_loop(unfinished, advance, initial)
    status = first_failure(solution.status, failure(~settled, Status.NOT_CONVERGED))
    weight = moments.efficient_weight(solution.params)
    solution = solution._replace(iterations=zero) if moments.model.linear else solution
    return _finish(moments, weight, status, solution, moments.total(solution.params)), rounds


def update_continuously(moments: Moments, second: Step, solver: Solver) -> Step:
    """Minimise s(θ)'Ω(θ)⁻¹s(θ), from the two-step estimate."""
    directions = second.factors.root if moments.model.linear else None
    solution = solve(moments, None, second.params, solver, directions=directions)
    weight = Weight(solution.kept, moments.model.active)
    return _finish(
        moments, weight, first_failure(solution.status, moments.weight_status(weight)), solution, solution.table[0]
    )
