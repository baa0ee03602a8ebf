"""The GMM criteria, and the steps from which the estimators are built."""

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
    factors: LeastSquares
    """Of the whitened Jacobian at `params`."""
    status: Int[Array, ""]
    iterations: Int[Array, ""]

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
    return (moments.efficient_weight(theta) if weight is None else weight).whiten(moments.total(theta))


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

    problem = Problem(
        lambda theta: whitened(moments, weight, theta), std_errors, moments.model.footprint, directions
    )
    if weight is None or not moments.model.linear:
        return minimize(problem, start, solver)
    local = linearize(problem, start, weight.whiten(moments.jacobian(start)), solver, freeze=False)
    return Solution(start + local.step, jnp.int32(Status.OK.value), (~local.converged).astype(jnp.int32))


def _finish(moments: Moments, weight: Weight, weight_status: Int[Array, ""], solution: Solution) -> Step:
    slope = moments.jacobian(solution.params)
    factors = LeastSquares(weight.whiten(slope))
    status = first_failure(
        weight_status,
        solution.status,
        factors.status(),
        failure(~jnp.isfinite(solution.params).all(), Status.NONFINITE),
    )
    iterations = jnp.zeros_like(solution.iterations) if moments.model.linear else solution.iterations
    return Step(solution.params, weight, factors, status, iterations)


def first_step(moments: Moments, start: Float[Array, " d"], solver: Solver) -> Step:
    """Estimate with the model's own weight."""
    weight = moments.first_weight()
    status = first_failure(
        failure(~jnp.isfinite(moments.total(start)).all(), Status.NONFINITE),
        weight.status(Status.SINGULAR_FIRST_WEIGHT),
    )
    solution = solve(moments, weight, start, solver, efficient=False)
    if moments.model.linear:  # once more from the residuals, which removes the rounding of large totals
        solution = solve(moments, weight, solution.params, solver, efficient=False)
    return _finish(moments, weight, status, solution)


def second_step(moments: Moments, first: Float[Array, " d"], solver: Solver) -> Step:
    """Estimate with the weight Ω(θ₁)⁻¹."""
    weight = moments.efficient_weight(first)
    return _finish(moments, weight, moments.weight_status(weight), solve(moments, weight, first, solver))


class _Round(NamedTuple):
    solution: Solution
    rounds: Int[Array, ""]
    settled: Bool[Array, ""]


def iterate(moments: Moments, first: Float[Array, " d"], solver: Solver) -> tuple[Step, Int[Array, ""]]:
    """Update weight and estimate in turn until Γ'Ω(θ)⁻¹s = 0. Also return the number of rounds."""

    def advance(last: _Round) -> _Round:
        weight = moments.efficient_weight(last.solution.params)
        params, status, iterations = solve(moments, weight, last.solution.params, solver)
        status = first_failure(
            moments.weight_status(weight), status, failure(~jnp.isfinite(params).all(), Status.NONFINITE)
        )
        return _Round(
            Solution(params, status, last.solution.iterations + iterations), last.rounds + 1, iterations == 0
        )

    def unfinished(last: _Round) -> Bool[Array, ""]:
        return ~last.settled & (last.solution.status == Status.OK.value) & (last.rounds < solver.max_rounds)

    zero = jnp.int32(0)
    last = jax.lax.while_loop(
        unfinished, advance, _Round(Solution(first, zero, zero), zero, jnp.array(False))
    )
    status = first_failure(last.solution.status, failure(~last.settled, Status.NOT_CONVERGED))
    weight = moments.efficient_weight(last.solution.params)
    return _finish(moments, weight, status, last.solution), last.rounds


def update_continuously(moments: Moments, start: Float[Array, " d"], solver: Solver) -> Step:
    """Minimise s(θ)'Ω(θ)⁻¹s(θ)."""
    solution = solve(moments, None, start, solver)
    weight = moments.efficient_weight(solution.params)
    step = _finish(moments, weight, first_failure(solution.status, moments.weight_status(weight)), solution)
    return eqx.tree_at(lambda step: step.iterations, step, solution.iterations)
