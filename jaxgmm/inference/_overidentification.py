"""Tests of the overidentifying restrictions."""

import dataclasses
from typing import cast, get_args

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxgmm.core import (
    EstimationError,
    Fit,
    LeastSquares,
    Status,
    Weight,
    check_choice,
    efficient_fit,
    first_failure,
    independent_columns,
    nan_unless,
    solve,
    two_step_fit,
)
from jaxgmm.inference._reference import (
    FixedG,
    Inference,
    Test,
    check_fixed_g,
    chi2_test,
    j_at_estimate,
    reference,
    uncentred_j_test,
)


def minimised_criterion(fit: Fit) -> Float[Array, ""]:
    return nan_unless(fit.ok, fit.final.criterion)


def j_test(fit: Fit, *, inference: Inference = "large_g", at_estimate: bool = False) -> Test:
    """Hansen's J test. After one step it takes the second step first.

    Under "large_g" J is the minimised criterion, against χ²(q); `at_estimate` evaluates Ω again at the
    two-step estimate. Under "fixed_g" a centred J always does that, and the statistic is in F form.
    """
    check_choice("inference", inference, get_args(Inference))
    fit = efficient_fit(fit)
    if inference == "large_g":
        return chi2_test(j_at_estimate(fit) if at_estimate else minimised_criterion(fit), fit.surplus)
    check_fixed_g(fit)
    if fit.moments.dependence.center or inference == "simulated":
        return cast(FixedG, reference(fit, inference)).j_test()
    return uncentred_j_test(minimised_criterion(fit), fit.moments.n_clusters, fit.surplus)


def sargan(fit: Fit) -> Test:
    """Sargan's test: the first step's criterion over σ². It assumes homoskedastic, independent errors."""
    moments, first = fit.moments, fit.first
    variance = fit.model.error_variance(first.params, moments.weights)
    if variance.ndim:
        raise ValueError("Sargan's test needs one error variance. Use j_test, after covariance='homoskedastic'.")
    stat = first.criterion / variance
    return chi2_test(jnp.where(fit.ok, stat, jnp.nan), dataclasses.replace(fit, final=first).surplus)


def difference_in_hansen(fit: Fit, suspect: Bool[ArrayLike, "*groups m"], *, inference: Inference = "large_g") -> Test:
    """Test the `suspect` moments, given that the others hold. NaN if the others do not identify θ.

    The statistic is J less the J of the other moments, both under one Ω, so it is never negative. Its fixed-G
    form is that of a test of p restrictions in a model with the other moments' J and q. A matrix `suspect` gives a
    test for each row.
    """
    check_choice("inference", inference, get_args(Inference))
    fit, suspect = efficient_fit(fit), jnp.asarray(suspect, bool)
    moments = fit.moments
    if suspect.shape[-1:] != (fit.model.width,):
        raise ValueError(f"suspect needs a flag for each of {fit.model.width} moments, not shape {suspect.shape}.")
    if inference != "large_g":
        check_fixed_g(fit)
        if not moments.dependence.center:
            raise EstimationError("The fixed-G difference-in-Hansen test needs center=True.")
    afresh = fit.method.lags_weight and inference != "large_g"
    covariance = moments.covariance(fit.params) if afresh else fit.final.weight.covariance
    first_covariance, slope = fit.first.weight.covariance, fit.final.jacobian
    at_estimate = jnp.where(fit.ok, fit.final.total, jnp.nan)
    allowed = True if moments.selection is None else moments.selection.allowed

    def without(dropped: Bool[Array, " m"]) -> tuple[Float[Array, ""], Array]:
        """Return J and the number of moments. One that only repeated a suspect one comes back into use."""
        kept = jnp.where(dropped.any(), independent_columns(first_covariance, allowed & ~dropped), moments.active)
        weight = Weight(covariance, kept, fit.final.weight.generalized)
        if fit.model.linear and fit.solver.bounds is None and not fit.method.likelihood:
            factors, white = LeastSquares.of(weight.whiten(slope)), weight.whiten(at_estimate)
            status, j = factors.status(), jnp.sum((white - factors.basis @ (white @ factors.basis)) ** 2)
        else:
            theta, solved, *_ = solve(moments, weight, fit.params, fit.solver)
            status = first_failure(solved, LeastSquares.of(weight.whiten(moments.jacobian(theta))).status())
            j = weight.quadratic(moments.total(theta))
        return jnp.where((status == Status.OK.value) & (kept.sum() >= fit.params.size), j, jnp.nan), kept.sum()

    def unless_empty(group: tuple[Bool[Array, " m"], Array]) -> tuple[Float[Array, ""], Array]:
        nothing = jnp.full((), jnp.nan, covariance.dtype), moments.active.sum()
        return jax.lax.cond(group[0].any() | (group[1] == 0), without, lambda _: nothing, group[0])

    groups = jnp.pad(suspect.reshape(-1, fit.model.width), ((1, 0), (0, 0)))  # the first drops nothing
    criteria, counts = jax.lax.map(unless_empty, (groups, jnp.arange(len(groups))))
    excluding, tested = (values.reshape(suspect.shape[:-1]) for values in (criteria[1:], counts[0] - counts[1:]))
    difference = criteria[0] - excluding
    if not fit.final.weight.generalized:
        difference = jnp.maximum(difference, 0)
    if inference == "large_g":
        return chi2_test(difference, tested)
    scale = moments.dependence.fixed_g_scale
    law = FixedG(moments.n_clusters, (fit.surplus - tested).astype(excluding.dtype), excluding, scale=scale)
    return law.test(difference, tested)


def c_test(fit: Fit, suspect: Bool[ArrayLike, " m"], *, inference: Inference = "large_g") -> Test:
    """Eichenbaum, Hansen and Singleton's (1988) test: `difference_in_hansen` after two steps, for any estimator."""
    return difference_in_hansen(two_step_fit(fit), suspect, inference=inference)


def selection_criteria(fit: Fit, units: ArrayLike | None = None) -> dict[str, Float[Array, ""]]:
    """Return Andrews and Lu's (2001) "bic", "aic" and "hqic": the two-step J less a reward for each surplus moment.

    Prefer the least, among fits to one sample. `units` counts its independent parts; by default the model's clusters.
    """
    fit = two_step_fit(fit)
    j, moments = minimised_criterion(fit), fit.moments
    if units is None:
        units = jnp.sign(fit.model.sizes).sum() if moments.dependence.removes_mean else moments.n_clusters
        units = jnp.where(jnp.isfinite(units), units, moments.size)
    log_units, surplus = jnp.log(jnp.asarray(units, j.dtype)), fit.surplus.astype(j.dtype)
    return {"bic": j - surplus * log_units, "aic": j - 2 * surplus, "hqic": j - 2.1 * surplus * jnp.log(log_units)}


def rescaled(test: Test, factor: ArrayLike) -> Test:
    """Return a χ² test as it would be with Ω multiplied by `factor`."""
    return chi2_test(test.stat / factor, test.df[0])
