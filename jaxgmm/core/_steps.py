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


def _factorise(moments: Moments, weight: Weight, theta: Float[Array, " d"]) -> LeastSquares:
    return LeastSquares(weight.whiten(moments.jacobian(theta)), graded=not moments.model.linear)


def _finish(weight: Weight, weight_status: Int[Array, ""], solution: Solution, factors: LeastSquares) -> Step:
    finite = failure(~jnp.isfinite(solution.params).all(), Status.NONFINITE)
    status = first_failure(weight_status, solution.status, factors.status(), finite)
    return Step(solution.params, weight, factors, status, solution.iterations)


def _step(
    moments: Moments, weight: Weight, status: Int[Array, ""], start: Float[Array, " d"], solver: Solver, first: bool
) -> Step:
    if not moments.model.linear:
        solution = solve(moments, weight, start, solver, efficient=not first)
        return _finish(weight, status, solution, _factorise(moments, weight, solution.params))
    theta, factors = start, _factorise(moments, weight, start)
    for _ in range(1 + first):  # from a distant start, a second pass removes the rounding of large totals
        theta -= factors.pseudo_inverse @ whitened(moments, weight, theta)
    return _finish(weight, status, Solution(theta, jnp.int32(Status.OK.value), jnp.int32(0)), factors)


def first_step(moments: Moments, start: Float[Array, " d"], solver: Solver) -> Step:
    """Estimate with the model's own weight."""
    weight = moments.first_weight()
    finite = failure(~jnp.isfinite(moments.total(start)).all(), Status.NONFINITE)
    status = first_failure(finite, weight.status(Status.SINGULAR_FIRST_WEIGHT))
    return _step(moments, weight, status, start, solver, first=True)


def second_step(moments: Moments, first: Float[Array, " d"], solver: Solver) -> Step:
    """Estimate with the weight Ω(θ₁)⁻¹."""
    weight = moments.efficient_weight(first)
    return _step(moments, weight, moments.weight_status(weight), first, solver, first=False)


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
        return _Round(Solution(params, status, last.solution.iterations + iterations), last.rounds + 1, iterations == 0)

    def unfinished(last: _Round) -> Bool[Array, ""]:
        return ~last.settled & (last.solution.status == Status.OK.value) & (last.rounds < solver.max_rounds)

    zero = jnp.int32(0)
    last = jax.lax.while_loop(unfinished, advance, _Round(Solution(first, zero, zero), zero, jnp.array(False)))
    status = first_failure(last.solution.status, failure(~last.settled, Status.NOT_CONVERGED))
    weight = moments.efficient_weight(last.solution.params)
    solution = last.solution._replace(iterations=zero) if moments.model.linear else last.solution
    return _finish(weight, status, solution, _factorise(moments, weight, solution.params)), last.rounds


def update_continuously(moments: Moments, start: Float[Array, " d"], solver: Solver) -> Step:
    """Minimise s(θ)'Ω(θ)⁻¹s(θ)."""
    solution = solve(moments, None, start, solver)
    weight = moments.efficient_weight(solution.params)
    status = first_failure(solution.status, moments.weight_status(weight))
    return _finish(weight, status, solution, _factorise(moments, weight, solution.params))
