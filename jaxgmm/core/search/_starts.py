"""Search from many starts at once, and keep the lowest minimum."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxgmm.core._linalg import WORKING_SIZE, epsilon
from jaxgmm.core._solver import Solver
from jaxgmm.core._status import Status
from jaxgmm.core.tracing import Closure, differentiated_as

Outcome = TypeVar("Outcome", bound=tuple[Any, Any])
"""A `Step`, and whatever else its search yields."""


class Minima(NamedTuple):
    """Where each search of a step ended: first that from the step's own start, then those from `Solver.starts`."""

    params: Float[Array, "starts d"]
    criteria: Float[Array, " starts"]
    status: Int[Array, " starts"]
    unit: Float[Array, ""]
    """What one moment's noise adds to the criterion: 1 under an efficient weight."""


def lowest(
    search: Callable[[Float[Array, " d"]], Outcome],
    start: Float[Array, " d"],
    solver: Solver,
    footprint: Callable[[], int],
    judge: Callable[..., tuple[Float[Array, ""], ArrayLike]] = lambda step, _: (step.criterion, 1),
) -> Outcome:
    """Return the outcome with the least criterion, and with `minima`. `judge` gives its criterion and unit."""
    if solver.starts is None:
        return search(start)
    if jnp.shape(solver.starts)[1:] != start.shape:
        raise ValueError(f"starts needs a row of {start.size} values for each, not shape {jnp.shape(solver.starts)}.")
    starts, search = jnp.vstack([start, jnp.asarray(solver.starts, start.dtype)]), Closure.of(search, start)
    return differentiated_as(partial(_compare, search, starts, footprint(), judge), _searched_again, search)


def _searched_again(found: Outcome, search: Callable[[Float[Array, " d"]], Outcome]) -> Outcome:
    """Differentiate the lowest minimum alone. Going backward, a search that failed would spread its NaN."""
    step, other = search(found[0].params)
    return dataclasses.replace(step, minima=found[0].minima), other  # pyright: ignore[reportReturnType]


def _compare(
    search: Callable[[Float[Array, " d"]], Outcome],
    starts: Float[Array, "starts d"],
    footprint: int,
    judge: Callable[..., tuple[Float[Array, ""], ArrayLike]],
) -> Outcome:
    count, size = starts.shape
    batches = min(count, -(-count * footprint * size // WORKING_SIZE))
    batched = jnp.pad(starts, ((0, -count % batches), (0, 0)), "edge").reshape(batches, -1, size)

    def search_and_judge(start: Float[Array, " d"]) -> tuple[Outcome, Any]:
        outcome = search(start)
        return outcome, judge(*outcome)

    outcomes = jax.lax.map(jax.vmap(search_and_judge), batched)
    (steps, others), (criteria, units) = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], outcomes)

    solved = steps.status == Status.OK.value
    eligible = jnp.where(solved.any(), solved, steps.status == Status.NOT_CONVERGED.value)
    scores = jnp.where(eligible, criteria, jnp.inf)
    least, unit = scores.min(), units[scores.argmin()].astype(starts.dtype)
    chosen = (
        scores <= least + epsilon(starts) ** 0.5 * (least + unit)
    ).argmax()  # a tie within rounding goes to the first
    step, other = jax.tree.map(lambda leaf: leaf[chosen], (steps, others))
    return dataclasses.replace(step, minima=Minima(steps.params, criteria, steps.status, unit)), other  # pyright: ignore
