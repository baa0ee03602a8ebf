"""The outcome of a fit, as a number that passes through `jit` and `vmap`."""

from enum import IntEnum
from functools import reduce

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int


class Status(IntEnum):
    """Why a fit failed, or `OK`."""

    OK = 0
    NOT_CONVERGED = 1
    """The optimiser, or the iteration on the weight, stopped short of its tolerance."""
    NONFINITE = 2
    """The moments, their derivatives or the variance hold NaN or infinity."""
    SINGULAR_FIRST_WEIGHT = 3
    """The instruments are collinear, or the given weight is not positive definite."""
    SINGULAR_WEIGHT = 4
    """The covariance of the moments has no inverse."""
    UNIDENTIFIED = 5
    """The Jacobian of the moments lacks full column rank."""
    ILL_CONDITIONED = 6
    """In float32: a matrix is too near singular, or the estimate cannot be held to 1% of a standard error."""
    DIVERGED = 7
    """A parameter ran off towards infinity, where the moments no longer depend on it."""
    DEGENERATE = 8
    """The search ended where a moment is zero in every row whatever the data, which estimates nothing."""
    INFEASIBLE = 9
    """No probabilities on the clusters make the moments hold at the start, so there is no empirical likelihood."""


def failure(condition: Bool[ArrayLike, ""], status: Status) -> Int[Array, ""]:
    """Return `status` where `condition` holds, else `OK`."""
    return jnp.asarray(condition, jnp.int32) * status.value


def first_failure(*statuses: Int[Array, ""]) -> Int[Array, ""]:
    """Return the earliest failure, since it causes the later ones.

    Non-convergence still leaves an estimate to look at, so any other failure outranks it.
    """

    def earlier(first: Int[Array, ""], later: Int[Array, ""]) -> Int[Array, ""]:
        return jax.lax.select(first > Status.NOT_CONVERGED.value, first, jax.lax.max(first, later))

    return reduce(earlier, statuses)
