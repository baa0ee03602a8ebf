"""Tests of the overidentifying restrictions that invert no large covariance matrix: Hayakawa (2014).

Each is s'A s for a weight A other than Ω⁻¹. The estimate leaves s ≈ (I − ΓP) s(θ₀), so the law is a weighted
sum of χ² variables, with the eigenvalues of A (I − ΓP) Ω (I − ΓP)' as weights.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxgmm.core import Fit, LeastSquares, Moments, Status, Weight, WeightedChi2
from jaxgmm.inference._reference import Test, simulated_pvalue


class WeightedTest(Test):
    """A test against a weighted sum of χ² variables. `df` counts the overidentifying restrictions."""

    weights: Float[Array, " m"]
    """Those of the `WeightedChi2` law, in rising order and padded with zeros."""


class _Leftover(NamedTuple):
    """I − ΓP: what an estimator leaves of the moments."""

    jacobian: Float[Array, "m d"]
    projection: Float[Array, "d m"]

    def whitened(self, weight: Weight, values: Float[Array, "m k"]) -> Float[Array, "m k"]:
        return weight.whiten(values - self.jacobian @ (self.projection @ values))

    def covariance(self, weight: Weight, covariance: Float[Array, "m m"]) -> Float[Array, "m m"]:
        """Return the covariance of the whitened moments at the estimate."""
        return self.whitened(weight, self.whitened(weight, covariance).T)


def centred_moments(fit: Fit) -> Moments:
    """Return the fit's moments with a centred, robust Ω. Clusters and HAC lags stay as they are."""
    return dataclasses.replace(fit.moments, dependence=fit.moments.dependence.robust().suited(fit.model)).centred()


def diagonal_j(
    fit: Fit, groups: Int[ArrayLike, " m"], *, key: PRNGKeyArray | None = None, draws: int = 10_000
) -> WeightedTest:
    """Hayakawa's diagonal J test: s'D⁻¹s, where D keeps the blocks of the centred Ω within groups of moments.

    `groups` has an integer for each moment, active or not. With a `key` the p-value comes from `draws` draws of
    the law. The result is NaN if a block is singular.
    """
    moments, active, theta = centred_moments(fit), fit.moments.active, fit.params
    together = _together(groups, len(active)) & active
    covariance, jacobian = moments.covariance(theta), moments.jacobian(theta)
    blocks = Weight(jnp.where(together, covariance, 0), active)
    largest = jnp.where(active, together.sum(axis=1), 0).max()
    valid = fit.ok & _ok(blocks.status()) & (largest.astype(theta.dtype) < moments.n_clusters)
    leftover = _Leftover(jacobian, _estimator_projection(fit, covariance, jacobian))
    stat, spread = blocks.quadratic(moments.total(theta)), leftover.covariance(blocks, covariance)
    return _weighted_test(stat, spread, fit.surplus, valid, key, draws)


def hansen_jagannathan(fit: Fit, *, key: PRNGKeyArray | None = None, draws: int = 10_000) -> WeightedTest:
    """The Hansen-Jagannathan test: the first step's criterion n ḡ'W ḡ, whichever estimator `fit` went on to.

    With a `key` the p-value comes from `draws` draws of the law.
    """
    moments, first = centred_moments(fit), fit.first
    leftover = _Leftover(moments.jacobian(first.params), first.projection)
    spread = leftover.covariance(first.weight, moments.covariance(first.params))
    # A weight that is summed over the sample already holds the factor 1 / n. A constant one does not.
    constant = jnp.trace(fit.model.first_covariance(jnp.zeros_like(moments.weights))) > 0
    scale = jnp.where(constant, 1 / moments.size, 1)
    stat = scale * first.weight.quadratic(moments.total(first.params))
    return _weighted_test(stat, scale * spread, fit.surplus, fit.ok, key, draws)


def local_power(
    jacobian: Float[ArrayLike, "m d"],
    covariance: Float[ArrayLike, "m m"],
    drift: Float[ArrayLike, "... m"],
    groups: Int[ArrayLike, " m"] | None = None,
    *,
    weight: Float[ArrayLike, "m m"] | None = None,
    alpha: ArrayLike = 0.05,
) -> Float[Array, "..."]:
    """Return the limiting power of the diagonal J test if E[g] = `drift` / √n: Hayakawa (2014), Theorem 2.

    Args:
        jacobian, covariance: E[∂g/∂θ'] and Var(g), for one observation.
        drift: one vector, or several along leading axes.
        groups: an integer for each moment. The default, one group, gives the power of Hansen's test.
        weight: the W in ḡ'W ḡ of a one-step estimator. By default the estimator is efficient.
        alpha: the test's size.
    """
    dtype = jnp.result_type(float, *map(jnp.asarray, (jacobian, covariance, drift)))
    jacobian, covariance, drift = (jnp.asarray(array, dtype) for array in (jacobian, covariance, drift))
    square = jacobian.shape[:1] * 2
    if jacobian.ndim != 2 or covariance.shape != square or drift.shape[-1:] != square[:1]:
        raise ValueError(
            "jacobian, covariance and drift need shapes (m, d), (m, m) and (..., m), "
            f"not {jacobian.shape}, {covariance.shape} and {drift.shape}."
        )
    if weight is not None and jnp.shape(weight) != square:
        raise ValueError(f"weight must have the shape of covariance, {square}, not {jnp.shape(weight)}.")
    width, surplus = len(jacobian), len(jacobian) - jacobian.shape[1]
    everything = jnp.ones(width, bool)
    together = True if groups is None else _together(groups, width)
    full, blocks = Weight(covariance, everything), Weight(jnp.where(together, covariance, 0), everything)
    root = full.whiten(jnp.eye(width, dtype=dtype)) if weight is None else jnp.linalg.cholesky(weight).T.astype(dtype)
    factors = LeastSquares.of(root @ jacobian)
    leftover = _Leftover(jacobian, factors.pseudo_inverse @ root)

    values, vectors = jnp.linalg.eigh(leftover.covariance(blocks, covariance))
    weights = _largest(values, surplus)
    means = leftover.whitened(blocks, drift.reshape(-1, width).T).T @ vectors
    noncentralities = jnp.where(weights > 0, means**2 / jnp.where(weights > 0, weights, 1), 0)
    critical_value = WeightedChi2(weights).isf(alpha)
    power = jax.vmap(lambda noncentrality: WeightedChi2(weights, noncentrality).sf(critical_value))(noncentralities)
    return jnp.where(_ok(full.status()) & _ok(factors.status()), power.reshape(drift.shape[:-1]), jnp.nan)


def _ok(status: Int[Array, ""]) -> Bool[Array, ""]:
    return status == Status.OK.value


def _together(groups: Int[ArrayLike, " m"], width: int) -> Bool[Array, "m m"]:
    groups = jnp.asarray(groups)
    if groups.shape != (width,) or jnp.issubdtype(groups.dtype, jnp.inexact):
        raise ValueError(
            f"groups needs an integer for each of {width} moments, but is {groups.dtype} of shape {groups.shape}."
        )
    return groups[:, None] == groups


def _estimator_projection(
    fit: Fit, covariance: Float[Array, "m m"], jacobian: Float[Array, "m d"]
) -> Float[Array, "d m"]:
    """Return P = (Γ'WΓ)⁻¹Γ'W. An efficient W is the centred Ω⁻¹ at the estimate; failing that, the fit's own."""
    if not fit.method.updates_weight or fit.moments.dependence.scales_first_weight or fit.final.weight.generalized:
        return fit.final.projection
    weight = Weight(covariance, fit.moments.active)
    factors = LeastSquares.without(weight.whiten(jacobian), fit.final.held)
    efficient = dataclasses.replace(fit.final, weight=weight, factors=factors)
    return jnp.where(_ok(centred_moments(fit).weight_status(weight)), efficient.projection, fit.final.projection)


def _largest(eigenvalues: Float[Array, " m"], count: ArrayLike) -> Float[Array, " m"]:
    """Keep the last `count`. The others, and any below zero, differ from zero by rounding alone."""
    return jnp.where(jnp.arange(len(eigenvalues)) >= len(eigenvalues) - count, jnp.maximum(eigenvalues, 0), 0)


def _weighted_test(
    stat: Float[Array, ""],
    spread: Float[Array, "m m"],
    surplus: Int[Array, ""],
    valid: Bool[Array, ""],
    key: PRNGKeyArray | None,
    draws: int,
) -> WeightedTest:
    """Test the squared length `stat` of a normal vector whose covariance is `spread`."""
    valid &= (surplus > 0) & jnp.isfinite(spread).all()
    weights = _largest(jnp.linalg.eigvalsh(jnp.where(valid, spread, 0)), surplus)
    stat, weights = jnp.where(valid, stat, jnp.nan), jnp.where(valid, weights, jnp.nan)
    if key is None:
        return WeightedTest(stat, WeightedChi2(weights).sf(stat), (surplus,), "weighted chi2", weights)
    pval = simulated_pvalue(stat, WeightedChi2(weights).sample(key, draws))
    return WeightedTest(stat, pval, (surplus,), "simulated weighted chi2", weights)
