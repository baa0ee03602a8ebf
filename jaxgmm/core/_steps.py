"""The GMM criteria, and the steps from which the estimators are built."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core._linalg import LeastSquares, Weight
from jaxgmm.core._moments import Moments
from jaxgmm.core._solver import Problem, Solution, Solver, linearize, minimize
from jaxgmm.core._status import Status, failure, first_failure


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


def whitened(moments: Moments, weight: Weight | None, theta: Float[Array, " d"]) -> Float[Array, " m"]:
    """Return r with r'r = s'W s. No `weight` stands for the continuously updated Ω(θ)⁻¹."""
    if weight is not None:
        return weight.whiten(moments.total(theta))
    # With the factor C held still, C Ω(θ) C' = I + E, where E is zero but has derivatives. The series of
    # (I + E)^(−1/2) gets two of them right from products with vectors, far cheaper than through a factorisation.
    held = jax.lax.stop_gradient(moments).efficient_weight(jax.lax.stop_gradient(theta))

    def excess(vector: Float[Array, " m"]) -> Float[Array, " m"]:
        return held.whiten(moments.covariance_times(theta, held.whiten_transposed(vector))) - vector

    white = held.whiten(moments.total(theta))
    once = excess(white)
    return white - once / 2 + 3 / 8 * excess(once)


def solve(
    moments: Moments,
    weight: Weight | None,
    start: Float[Array, " d"],
    solver: Solver,
    *,
    efficient: bool = True,
    directions: Float[Array, "d k"] | None = None,
) -> Solution:
    """Minimise s'W s from `start`, along `directions` if given. No iteration means `start` was the answer."""

    def std_errors(theta: Float[Array, " d"], inverse: Float[Array, "d m"]) -> Float[Array, " d"]:
        if efficient or weight is None:
            return jnp.linalg.norm(inverse, axis=1)
        return jnp.sqrt(jnp.diag(moments.sandwich(theta, weight.whiten_transposed(inverse.T).T)))

    problem = Problem(lambda theta: whitened(moments, weight, theta), std_errors, moments.model.footprint, directions)
    if weight is None or not moments.model.linear:
        return minimize(problem, start, solver)
    local = linearize(problem, start, weight.whiten(moments.jacobian(start)), solver, nonlinear=False)
    return Solution(start + local.step, jnp.int32(Status.OK.value), (~local.converged).astype(jnp.int32))


def _finish(moments: Moments, weight: Weight, weight_status: Int[Array, ""], solution: Solution) -> Step:
    """Evaluate the moments and their Jacobian at a solution, and judge it."""
    theta, slope = solution.params, moments.jacobian(solution.params)
    factors = LeastSquares(weight.whiten(slope), graded=not moments.model.linear)
    status = first_failure(weight_status, solution.status, factors.status(), _finite(theta))
    return Step(theta, weight, moments.total(theta), slope, factors, status, solution.iterations)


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
    factors = LeastSquares(weight.whiten(slope))
    move = -factors.pseudo_inverse @ weight.whiten(total)
    status = first_failure(weight_status, factors.status(), _finite(start + move))
    return Step(start + move, weight, total + slope @ move, slope, factors, status, jnp.int32(0))


def first_step(moments: Moments, start: Float[Array, " d"], solver: Solver) -> Step:
    """Estimate with the model's own weight."""
    weight, total = moments.first_weight(), moments.total(start)
    status = first_failure(_finite(total), weight.status(Status.SINGULAR_FIRST_WEIGHT))
    if not moments.model.linear:
        return _finish(moments, weight, status, solve(moments, weight, start, solver, efficient=False))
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
    return _finish(moments, weight, status, solve(moments, weight, first.params, solver))


class _Round(NamedTuple):
    solution: Solution
    rounds: Int[Array, ""]
    settled: Bool[Array, ""]


def iterate(moments: Moments, first: Float[Array, " d"], solver: Solver) -> tuple[Step, Int[Array, ""]]:
    """Update weight and estimate in turn until Γ'Ω(θ)⁻¹s = 0. Also return the number of rounds."""

    def advance(last: _Round) -> _Round:
        weight = moments.efficient_weight(last.solution.params)
        params, status, iterations = solve(moments, weight, last.solution.params, solver)
        status = first_failure(moments.weight_status(weight), status, _finite(params))
        return _Round(Solution(params, status, last.solution.iterations + iterations), last.rounds + 1, iterations == 0)

    def unfinished(last: _Round) -> Bool[Array, ""]:
        return ~last.settled & (last.solution.status == Status.OK.value) & (last.rounds < solver.max_rounds)

    zero = jnp.int32(0)
    last = jax.lax.while_loop(unfinished, advance, _Round(Solution(first, zero, zero), zero, jnp.array(False)))
    status = first_failure(last.solution.status, failure(~last.settled, Status.NOT_CONVERGED))
    weight = moments.efficient_weight(last.solution.params)
    solution = last.solution._replace(iterations=zero) if moments.model.linear else last.solution
    return _finish(moments, weight, status, solution), last.rounds


def update_continuously(moments: Moments, start: Float[Array, " d"], solver: Solver) -> Step:
    """Minimise s(θ)'Ω(θ)⁻¹s(θ)."""
    solution = solve(moments, None, start, solver)
    weight = moments.efficient_weight(solution.params)
    status = first_failure(solution.status, moments.weight_status(weight))
    return _finish(moments, weight, status, solution)
