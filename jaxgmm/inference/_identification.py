"""A test of under-identification for linear models."""

import dataclasses
from typing import get_args

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgmm.core import Fit, Model, Status, Weight, check_choice, jacobian, over_chunks, without_bounds
from jaxgmm.inference._reference import Inference, Test, centred_j_test, check_fixed_g, chi2_test, uncentred_j_test


class _Relevance(Model):
    """The moments Γ_g δ of a linear model: its instruments times a combination δ of its regressors."""

    inner: Model
    start: Float[Array, " d"]
    sizes: Float[Array, " G"]

    @property
    def copies(self) -> Float[Array, " G"] | None:
        return self.inner.copies

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "G m"]:
        return jax.jvp(self.inner.cluster_sums, (self.inner.start,), (theta,))[1]

    def first_covariance(self, weights: Float[Array, " G"]) -> Float[Array, "m m"]:
        return self.inner.first_covariance(weights)

    def error_variance(self, theta: Float[Array, " d"], weights: Float[Array, " G"]) -> Float[Array, ""]:
        def along(step: Float[Array, ""]) -> Float[Array, ""]:
            return self.inner.error_variance(self.start + step * theta, weights)

        return jax.grad(jax.grad(along))(jnp.zeros((), theta.dtype)) / 2


def _regressor_products(model: Model, axes: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Return X'X for combinations of the regressors, without forming X."""

    def sum_of_squares(u: Float[Array, " d"]) -> Float[Array, ""]:
        return jnp.sum(jax.jvp(model.residuals, (model.start,), (axes @ u,))[1] ** 2) / 2

    return jacobian(jax.grad(sum_of_squares), jnp.zeros_like(model.start), model.footprint)


def underidentification(fit: Fit, *, inference: Inference = "large_g") -> Test:
    """Kleibergen and Paap's (2006) rank LM test that Γ has rank d − 1. Rejection is the good outcome.

    It finds the combination δ of regressors that the instruments predict worst, and tests Γδ = 0 in the
    m − d + 1 directions that the other combinations do not span, with the fit's clusters or HAC lags.
    """
    check_choice("inference", inference, get_args(Inference))
    if not fit.model.linear:
        raise ValueError("The under-identification test is for linear models.")
    fit = without_bounds(fit)
    moments, model, factors = fit.moments, fit.model, fit.first.factors
    # Here Γ'WΓ is the identity, so the longest combination has the least canonical correlation.
    _, combinations = jnp.linalg.eigh(over_chunks(_regressor_products, model, factors.root))
    worst, others = combinations[:, -1], factors.basis @ combinations[:, :-1]
    delta = factors.root @ worst

    identity = jnp.eye(model.width, dtype=delta.dtype)
    whiten = fit.first.weight.whiten(identity)
    relevance = dataclasses.replace(moments, model=_Relevance(inner=model, start=model.start, sizes=model.sizes))
    variance = whiten @ relevance.centred(False).covariance(delta) @ whiten.T
    outside = identity - others @ others.T
    variance = outside @ variance @ outside
    # Filling the tested-out directions makes the matrix invertible and leaves the statistic as it is.
    weight = Weight(variance + jnp.trace(variance) / model.width * (identity - outside), moments.active)
    df = fit.surplus + 1
    testable = fit.ok & (weight.status() == Status.OK.value) & (moments.n_clusters > df)
    stat = jnp.where(testable, weight.quadratic(factors.basis @ worst), jnp.nan)
    if inference == "large_g":
        return chi2_test(stat, df)
    check_fixed_g(fit)
    if moments.dependence.removes_mean:
        return centred_j_test(stat * moments.dependence.fixed_g_scale, moments.n_clusters, df)
    return uncentred_j_test(stat, moments.n_clusters, df)
