"""Minimise a GMM criterion by secants, and describe the solution as the search with derivatives does."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxgmm.core._criteria import Criterion, continuously_updated, with_fixed_weight, with_likelihood
from jaxgmm.core._linalg import LeastSquares, Weight
from jaxgmm.core._moments import Moments
from jaxgmm.core._solver import Solver
from jaxgmm.core._status import Status
from jaxgmm.core.likelihood import Likelihood
from jaxgmm.core.numerical._local import BlackBox
from jaxgmm.core.numerical._model import box_of, spread_of, with_secants
from jaxgmm.core.numerical._search import minimize_by_secants
from jaxgmm.core.search import Solution


def solve_by_secants(
    moments: Moments,
    weight: Criterion,
    start: Float[Array, " d"],
    solver: Solver,
    efficient: Bool[ArrayLike, ""],
    directions: Float[Array, "d k"] | None = None,
) -> tuple[Solution, Float[Array, "k k"]]:
    """As `solve`. Also return the spread of the secants there."""
    if directions is None:
        origin, guess = start, jnp.linalg.norm(spread_of(moments.model, start), axis=1)
    else:
        origin, guess = jnp.zeros_like(directions[0]), jnp.ones_like(directions[0])

    def theta_at(position: Float[Array, " k"]) -> Float[Array, " d"]:
        return position if directions is None else start + directions @ position

    def residual(position: Float[Array, " k"]) -> Float[Array, " m"]:
        theta = theta_at(position)
        if isinstance(weight, Likelihood):
            return weight.whitened(moments, theta, 0)
        return (moments.efficient_weight(theta) if weight is None else weight).whiten(moments.total(theta))

    def noise(position: Float[Array, " k"]) -> Float[Array, "m m"]:
        if isinstance(weight, Weight):
            return weight.whiten(weight.whiten(moments.covariance(theta_at(position))).T)
        return jnp.diag(moments.active).astype(start.dtype)

    standardized = efficient if isinstance(weight, Weight) else True
    black_box = BlackBox(residual, noise, standardized, box_of(solver, origin), moments.model.footprint)
    found = minimize_by_secants(black_box, origin, guess, solver)

    theta, there = (
        theta_at(found.params),
        with_secants(moments, solver, found.spread) if directions is None else moments,
    )
    if isinstance(weight, Likelihood):
        problem = with_likelihood(there, weight)
    else:
        problem = continuously_updated(there) if weight is None else with_fixed_weight(there, weight, efficient)
    table, root, kept = problem.linearize(theta)
    slope = table[1:].T if root is None else root @ table[1:].T
    factors = LeastSquares.without(slope if directions is None else slope @ directions, found.held)
    # The parameter to blame for a flat direction is the one whose secants widened most.
    pivots = jnp.where(found.status == Status.UNIDENTIFIED.value, found.growth < found.growth.max(), factors.pivots)
    factors = dataclasses.replace(factors, pivots=pivots)
    solution = Solution(theta, found.status, found.moves, factors, table, kept, problem.measure(theta), found.held)
    return solution, found.spread
