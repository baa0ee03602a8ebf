"""The steps from which the estimators are built."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxgmm.core._criteria import (
    Criterion,
    continuously_updated,
    flat_chart,
    spherical_chart,
    with_deviance,
    with_fixed_weight,
    with_likelihood,
)
from jaxgmm.core._linalg import LeastSquares, Weight, epsilon
from jaxgmm.core._model import Deviance
from jaxgmm.core._moments import Moments
from jaxgmm.core._small import diagonal, inner
from jaxgmm.core._solver import Solver
from jaxgmm.core._status import Status, failure, first_failure
from jaxgmm.core.likelihood import Likelihood
from jaxgmm.core.numerical import solve_by_secants, uses_secants
from jaxgmm.core.search import Box, Minima, Problem, Solution, is_degenerate, lowest, minimize
from jaxgmm.core.tracing import batched_like, zeros

_CANCELLED = 1e-12  # of the terms that cancel in a moment's total
_FADED = 1e-6  # of a parameter's curvature at the model's start, below which it may have run off to a plateau
_FURTHER = 0.1  # of such a parameter. If the deviance does not rise that much further out, it has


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
    held: Bool[Array, " d"] | None = None
    """Under bounds, the parameters that lie on one. `factors` treats them as constants."""
    minima: Minima | None = None
    spread: Float[Array, "d d"] | None = None
    """With numerical derivatives, that of the secants behind `jacobian`."""

    def after(self, earlier: Int[Array, ""]) -> "Step":
        """Fail this step if what it rests on has failed."""
        return dataclasses.replace(self, status=first_failure(earlier, self.status))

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


def has_closed_form(moments: Moments, solver: Solver) -> bool:
    """Whether a step with a fixed weight needs no search."""
    return moments.model.linear and solver.bounds is None


def solve(
    moments: Moments,
    weight: Criterion,
    start: Float[Array, " d"],
    solver: Solver,
    *,
    efficient: bool = True,
    directions: Float[Array, "d k"] | None = None,
) -> Solution:
    """Minimise a criterion from `start` alone. No iteration means `start` was the answer.

    `directions`, each about a standard error long, are those in which θ may move. The solver's bounds are then on the
    distances along them.
    """
    if isinstance(weight, Weight) and has_closed_form(moments, solver):
        return _solve_linear(moments, weight, start, solver, directions)
    if uses_secants(moments, solver):
        return solve_by_secants(moments, weight, start, solver, efficient, directions)[0]
    if isinstance(weight, Likelihood):
        problem = with_likelihood(moments, weight)
    else:
        problem = continuously_updated(moments) if weight is None else with_fixed_weight(moments, weight, efficient)
    if directions is not None:
        chart = (spherical_chart if has_closed_form(moments, solver) else flat_chart)(start, directions)
        problem, start = problem._replace(chart=chart), jnp.zeros_like(directions[0])
    return minimize(_bounded(problem, start, solver), start, solver)


def _bounded(problem: Problem, start: Float[Array, " k"], solver: Solver) -> Problem:
    return problem if solver.bounds is None else problem._replace(box=Box(*solver.limits(start)))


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


def _nonlinear_step(
    moments: Moments,
    weight: Weight,
    weight_status: Int[Array, ""],
    start: Float[Array, " d"],
    solver: Solver,
    efficient: Bool[ArrayLike, ""],
) -> tuple[Step, Float[Array, "m m"]]:
    """Search for the estimate. Also return Ω there."""
    problem = _bounded(with_fixed_weight(moments, weight, efficient), start, solver)

    def search(start: Float[Array, " d"]) -> tuple[Step, Float[Array, "m m"]]:
        if uses_secants(moments, solver):
            solution, spread = solve_by_secants(moments, weight, start, solver, efficient)
        else:
            solution, spread = minimize(problem, start, solver), None
        theta, status, iterations, factors, table, _, covariance, held = solution
        total, slope = table[0], table[1:].T
        degenerate = failure(is_degenerate(moments, start, theta, slope, covariance), Status.DEGENERATE)
        undefined = failure(jnp.isnan(total).any(), Status.NONFINITE)
        status = first_failure(undefined, weight_status, status, degenerate, factors.status())
        return Step(theta, weight, total, slope, factors, status, iterations, held, spread=spread), covariance

    def judge(step: Step, covariance: Float[Array, "m m"]) -> tuple[Float[Array, ""], Float[Array, ""]]:
        noise = jnp.trace(weight.whiten(weight.whiten(covariance).T)) / weight.rank.astype(covariance.dtype)
        return step.criterion, jnp.where(efficient, 1, noise)

    return lowest(search, start, solver, lambda: moments.model.footprint, judge)


def step_at(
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


def _likelihood_step(moments: Moments, deviance: Deviance, start: Float[Array, " d"], solver: Solver) -> Step:
    """Minimise the deviance. Its score cannot rank the roots, nor say which equations a bound suspends.

    The step's weight makes this a GMM estimate too, whose sandwich is that of the free parameters' scores alone. With
    H = −Γ, it is the inverse of H_·f H_ff⁻¹ H_f·, plus a diagonal for the parameters that are held.
    """
    problem, scales = _bounded(with_deviance(moments, deviance), start, solver), diagonal(moments.first_covariance())

    def search(start: Float[Array, " d"]) -> tuple[Step, tuple[Float[Array, ""], Float[Array, ""]]]:
        found = minimize(problem, start, solver)
        total, slope = found.kept[0], found.kept[1:].T
        held = jnp.zeros(start.shape, bool) if found.held is None else found.held
        free = Weight(-slope, ~held)
        white = free.whiten(slope)
        weight = Weight(white.T @ white + jnp.diag(jnp.where(held, scales, 0)), moments.active)
        # On a plateau the score and its slope are both rounding, and their ratio would pass for a standard error.
        value, faded = found.table[0] @ found.table[0], ~held & (jnp.abs(diagonal(slope)) < _FADED * scales)
        further = deviance(jnp.where(faded, (1 + _FURTHER) * found.params, found.params), moments.weights)
        ran_off = faded.any() & (further <= value * (1 + epsilon(value) ** 0.5))
        pivots = jnp.where(ran_off, (~faded).astype(value.dtype), found.factors.pivots)
        found = found._replace(factors=dataclasses.replace(found.factors, pivots=pivots))
        status = first_failure(failure(ran_off, Status.DIVERGED), found.status, free.status(Status.UNIDENTIFIED))
        return step_at(moments, weight, status, found, total, slope), (value, jnp.trace(found.measured) / start.size)

    return lowest(search, start, solver, lambda: moments.model.footprint, lambda _, judged: judged)[0]


def finite(values: Float[Array, " k"]) -> Int[Array, ""]:
    return failure(~jnp.isfinite(values).all(), Status.NONFINITE)


def _linear_step(
    weight: Weight,
    weight_status: Int[Array, ""],
    start: Float[Array, " d"],
    total: Float[Array, " m"],
    slope: Float[Array, "m d"],
) -> Step:
    """Solve in closed form, given s and Γ at `start`."""
    white = weight.whiten(jnp.column_stack([slope, total]))
    factors = LeastSquares.of(white[:, :-1])
    move = -factors.solve(white[:, -1])
    status = first_failure(weight_status, factors.status(), finite(start + move))
    return Step(start + move, weight, total + inner(slope, move), slope, factors, status, jnp.int32(0))


def first_step(moments: Moments, start: Float[Array, " d"], solver: Solver) -> Step:
    """Estimate with the model's own weight."""
    deviance = moments.model.quasi_deviance
    if deviance is not None and moments.shift is None:  # recentred moments are no score
        return _likelihood_step(moments, deviance, start, solver)
    weight = moments.first_weight()
    status = weight.status(Status.SINGULAR_FIRST_WEIGHT)
    if not has_closed_form(moments, solver):
        return _nonlinear_step(moments, weight, status, start, solver, efficient=False)[0]
    status = first_failure(finite(total := moments.total(start)), status)
    rough = _linear_step(weight, status, start, total, moments.jacobian(start))
    if moments.counts is not None:  # a draw, or a group, starts at the sample's estimate
        return rough
    # From a distant start, a second pass removes the rounding of large totals.
    move = -rough.factors.solve(weight.whiten(total := moments.total(rough.params)))
    return dataclasses.replace(rough, params=rough.params + move, total=total + inner(rough.jacobian, move))


def second_step(moments: Moments, first: Step, solver: Solver) -> Step:
    """Estimate with the weight Ω(θ₁)⁻¹."""
    weight = moments.efficient_weight(first.params)
    status = first_failure(moments.weight_status(weight), rounding_status(weight, first.params, first.jacobian))
    if has_closed_form(moments, solver):
        return _linear_step(weight, status, first.params, first.total, first.jacobian)
    if moments.model.quasi_deviance is not None:  # stay by the root that it chose
        step = _nonlinear_step(moments, weight, status, first.params, dataclasses.replace(solver, starts=None), True)[0]
        return dataclasses.replace(step, minima=first.minima)
    return _nonlinear_step(moments, weight, status, first.params, solver, efficient=True)[0]


def rounding_status(weight: Weight, theta: Float[Array, " d"], slope: Float[Array, "m d"]) -> Int[Array, ""]:
    """Refuse Ω(θ)⁻¹ if some moments are zero in every cluster but for rounding, as a dummy's for one cluster is.

    As a correlation matrix, such an Ω looks regular. If all moments are zero the fit is perfect, under any weight.
    """
    rounding = _CANCELLED * inner(jnp.abs(slope), jnp.abs(theta))
    is_noise, inverted = diagonal(weight.covariance) <= rounding**2, (weight.scale > 0) & (not weight.generalized)
    return failure((inverted & jnp.stack([is_noise, ~is_noise])).any(axis=1).all(), Status.SINGULAR_WEIGHT)


def two_steps(moments: Moments, start: Float[Array, " d"], solver: Solver) -> tuple[Step, Step]:
    """Take the first step and the second. Searches run in one loop, so that they are compiled once."""
    if has_closed_form(moments, solver) or moments.dependence.generalized_inverse:
        first = first_step(moments, start, solver)
        return first, second_step(moments, first, solver)

    @jax.jit  # traced once, for its shapes and for the loop
    def take(theta: Array, slope: Array, covariance: Array, efficient: Bool[Array, ""]) -> tuple[Step, Array]:
        weight = Weight(covariance, moments.active)
        status = first_failure(moments.weight_status(weight), rounding_status(weight, theta, slope))
        status = jnp.where(efficient, status, weight.status(Status.SINGULAR_FIRST_WEIGHT))
        return _nonlinear_step(moments, weight, status, theta, solver, efficient)

    def advance(carry: tuple[Step, Step, Array], efficient: Bool[Array, ""]) -> tuple[tuple[Step, Step, Array], None]:
        _, last, covariance = carry
        return (last, *take(last.params, last.jacobian, covariance, efficient)), None

    covariance, efficient = moments.first_covariance(), jnp.array([False, True])
    slope = jax.ShapeDtypeStruct((len(covariance), start.size), start.dtype)
    blank = dataclasses.replace(zeros(take.eval_shape(start, slope, covariance, efficient[0])[0]), params=start)
    return jax.lax.scan(advance, batched_like(moments, (blank, blank, covariance)), efficient)[0][:2]
