"""Estimation with instruments that are optimal under a working model: Verdier (2014), chapter 1.

The instruments are valid whatever the nuisance values, so estimating those does not change the variance.
"""

import dataclasses
from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Literal, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxgmm.core import (
    Closure,
    Fit,
    Model,
    Solver,
    Status,
    check_choice,
    differentiated_as,
    estimate,
    failure,
    first_failure,
)
from jaxgmm.models.linear import LinearIV
from jaxgmm.models.optimal._fixed_point import FixedPoint, Update, substitute

OptimalEstimator = Literal["two_step", "iterated"]
Nuisance = dict[str, Array]


class WorkingModel(eqx.Module):
    """Linear equations without the units' effects, and a model of them from which instruments follow."""

    _outcome: eqx.AbstractVar[Float[Array, "N R"]]
    _regressors: eqx.AbstractVar[Float[Array, "N R d"]]
    """Both are transformed, and zero where a unit has no equation."""
    clip: eqx.AbstractVar[bool]

    @abstractmethod
    def nuisance(self, theta: Float[Array, " d"]) -> Nuisance:
        """Estimate the working model at a trial θ, without clipping."""

    @abstractmethod
    def clipped(self, nuisance: Nuisance) -> Nuisance:
        """Move the values into the range in which the working model makes sense."""

    @abstractmethod
    def instruments(self, nuisance: Mapping[str, ArrayLike]) -> Float[Array, "N R d"]:
        """Return an instrument for each regressor in each transformed equation."""

    @abstractmethod
    def model(self, nuisance: Mapping[str, ArrayLike]) -> Model:
        """Return the exactly identified moments that these nuisance values give."""

    @abstractmethod
    def _first_instruments(self) -> Float[Array, "N R d"]:
        """Return instruments that need no nuisance values."""

    def preliminary(self) -> Float[Array, " d"]:
        """Return a consistent estimate by two-stage least squares."""
        return self._solve(self._first_instruments()).params

    def _solve(self, instruments: Float[Array, "N R d"]) -> Fit:
        x, z = (array.reshape(self._outcome.size, -1) for array in (self._regressors, instruments))
        return estimate(LinearIV(self._outcome.ravel(), x, z), estimator="one_step")

    def _usable(self, nuisance: Nuisance) -> Nuisance:
        return self.clipped(nuisance) if self.clip else nuisance

    def _fixed_point(self, update: Update, start: Float[Array, " d"], solver: Solver) -> FixedPoint:
        return substitute(update, start, solver)

    def estimate(self, model: Model) -> Fit:
        return estimate(model, estimator="one_step")


class Choice(NamedTuple):
    """The nuisance values that an estimator settles on: those of two steps if the iteration finds no root."""

    nuisance: Nuisance
    unclipped: Nuisance
    status: Int[Array, ""]
    """Of the preliminary estimate, or `NOT_CONVERGED` without a root."""
    rounds: Int[Array, ""]


def choose(working: WorkingModel, estimator: str, start: ArrayLike | None, solver: Solver) -> Choice:
    check_choice("estimator", estimator, get_args(OptimalEstimator))
    theta, status = _starting_point(working, start)
    rounds = jnp.int32(1)
    if estimator == "iterated":

        def update(theta: Float[Array, " d"]) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
            fit = working._solve(working.instruments(working._usable(working.nuisance(theta))))
            return fit.params, fit.std_errors

        traced = Closure.of(update, theta)
        search = partial(working._fixed_point, traced, theta, solver)
        root, found, rounds = differentiated_as(search, FixedPoint.following, traced)
        theta, status = jnp.where(found, root, theta), first_failure(status, failure(~found, Status.NOT_CONVERGED))
    unclipped = working.nuisance(theta)
    return Choice(working._usable(unclipped), unclipped, status, rounds)


def _starting_point(working: WorkingModel, start: ArrayLike | None) -> tuple[Float[Array, " d"], Int[Array, ""]]:
    if start is None:
        first = working._solve(working._first_instruments())
        return first.params, first.status
    theta, count = jnp.atleast_1d(jnp.asarray(start, working._outcome.dtype)), working._regressors.shape[2]
    if theta.shape != (count,):
        raise ValueError(f"start needs a value for each of {count} regressors, but has shape {theta.shape}.")
    return theta, failure(~jnp.isfinite(theta).all(), Status.NONFINITE)


class OptimalFit(NamedTuple):
    fit: Fit
    """For `jaxgmm.inference`. Its `rounds` count how often the instruments were built."""
    nuisance: Nuisance
    """The values in the instruments."""
    unclipped: Nuisance


def estimate_optimal(
    working: WorkingModel,
    *,
    estimator: OptimalEstimator = "two_step",
    start: Float[ArrayLike, " d"] | None = None,
    solver: Solver | None = None,
) -> OptimalFit:
    """Estimate with optimal instruments and a clustered variance. Works under `jit` and `vmap`.

    Args:
        working: a `ClusteredAutoregression`, `ClusteredPanel` or `MovingClusters`.
        estimator: "two_step" builds the instruments at `start`. "iterated" builds them at the estimate itself;
            if there is no such point, the fit is NaN with status `NOT_CONVERGED`.
        start: a consistent estimate; by default `working.preliminary()`.
        solver: the iteration's `tolerance` and `max_rounds`.
    """
    choice = choose(working, estimator, start, solver or Solver())
    fit = working.estimate(working.model(choice.nuisance))
    status = first_failure(choice.status, fit.status)
    return OptimalFit(dataclasses.replace(fit, status=status, rounds=choice.rounds), choice.nuisance, choice.unclipped)


def read_nuisance(nuisance: Mapping[str, ArrayLike], names: tuple[str, ...], like: jax.Array) -> list[Array]:
    """Return the named values in the data's precision."""
    if missing := [name for name in names if name not in nuisance]:
        raise ValueError(f"The nuisance values lack {', '.join(missing)}. Give all of {', '.join(names)}.")
    return [jnp.asarray(nuisance[name], like.dtype) for name in names]
