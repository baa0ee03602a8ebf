"""The fit that belongs to a restricted estimate."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core._errors import EstimationError
from jaxgmm.core._estimate import Fit, _assemble
from jaxgmm.core._linalg import LeastSquares, epsilon
from jaxgmm.core._moments import Moments
from jaxgmm.core._status import Status, failure, first_failure
from jaxgmm.core._steps import Step, finite, first_step
from jaxgmm.core.restricted._subspace import Subspace, on_subspace


def fit_at(fit: Fit, subspace: Subspace, theta: Float[Array, " d"]) -> Fit:
    """Return the fit of the free parameters, given the θ that minimises the criterion of `fit` on the subspace."""
    params = subspace.take(theta)
    bounds = None if fit.solver.bounds is None else tuple(map(subspace.take, fit.solver.limits(theta)))
    solver = replace(fit.solver, bounds=bounds, starts=None)
    moments = replace(fit.moments, model=on_subspace(fit.model, subspace, params))
    held, status = _held(fit, subspace, theta)
    final = _last_step(fit, moments, params, held).after(status)
    first = first_step(moments, params, solver) if fit.efficient else final
    final = final.after(first.status)
    found = Fit(final.status, fit.rounds, fit.estimator, fit.covariance, moments, first, final, fit.cov, solver)

    keeps_weight = fit.efficient and not fit.method.searches
    if keeps_weight and fit.covariance == "homoskedastic":  # σ² from the restricted residuals
        return replace(_assemble(found, "sandwich"), covariance=fit.covariance)
    if keeps_weight and fit.covariance not in ("uncorrected", "sandwich"):
        return _with_noise_in_weight(fit, subspace, found)
    return _assemble(found, fit.covariance)


def _held(fit: Fit, subspace: Subspace, theta: Float[Array, " d"]) -> tuple[Bool[Array, " k"] | None, Int[Array, ""]]:
    """Mark the free parameters that a bound holds: their own, or that of a parameter which follows from one alone.

    The bound of one that follows from several holds a combination of them, which fails the fit.
    """
    if fit.solver.bounds is None:
        return None, fit.status
    lower, upper = fit.solver.limits(theta)
    rounding = 100 * epsilon(theta) * (jnp.abs(theta) + jnp.abs(fit.params))  # of the move from the fit's estimate
    holds = (jnp.minimum(theta - lower, upper - theta) <= rounding)[:, None] & (subspace.basis != 0)
    return holds.any(axis=0), failure((holds.sum(axis=1) > 1).any(), Status.NOT_CONVERGED)


def _last_step(fit: Fit, moments: Moments, params: Float[Array, " k"], held: Bool[Array, " k"] | None) -> Step:
    likelihood = fit.method.likelihood
    tilted = moments if likelihood is None else likelihood.tilt(moments, params).applied_to(moments)
    weight = tilted.efficient_weight(params) if fit.method.searches else fit.final.weight
    slope = tilted.jacobian(params)
    factors = LeastSquares.without(weight.whiten(slope), held)
    status = first_failure(fit.status, finite(params), factors.status())
    return Step(params, weight, moments.total(params), slope, factors, status, fit.final.iterations, held)


def _with_noise_in_weight(fit: Fit, subspace: Subspace, found: Fit) -> Fit:
    """The weight rests on an unrestricted estimate, so correct for it as in a two-step fit of all the parameters.

    The last step of that moves within the subspace alone: its P is `basis` times that of the free parameters.
    """
    if fit.covariance != "corrected" and not (fit.covariance == "doubly_corrected" and fit.method.lags_weight):
        raise EstimationError(
            f"restrict keeps the fit's weight, which covariance={fit.covariance!r} would estimate again. Use another "
            "covariance, or the estimator 'one_step' or 'cue'."
        )
    step, free, size = found.final, np.array(subspace.free), fit.params.size
    basis, placed = jnp.asarray(subspace.basis, step.params.dtype), jnp.eye(size, dtype=step.params.dtype)[free]
    factors = LeastSquares(step.factors.basis @ placed, basis @ step.factors.root @ placed, fit.final.factors.pivots)
    held = jnp.ones(size, bool).at[free].set(False if step.held is None else step.held)
    final = replace(step, params=subspace(step.params), jacobian=step.jacobian @ placed, factors=factors, held=held)
    first = fit.first if fit.method.lags_weight else fit.final
    first = replace(first, held=jnp.zeros(size, bool) if first.held is None else first.held)
    whole = _assemble(replace(fit, estimator="two_step", first=first, final=final), fit.covariance)

    dependence = whole.moments.dependence
    if dependence.repair is not None:
        dependence = dependence.changed(repair=dependence.repair._replace(negative=dependence.repair.negative[free]))
    moments = replace(found.moments, dependence=dependence)
    return replace(found, status=whole.status, moments=moments, unmasked_cov=whole.unmasked_cov[free][:, free])
