import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root

import jaxgmm as jg
from jaxgmm import core, inference, models
from jaxgmm.core._variance import exact_influence, weight_effect

from support import DenseIV, count_data, finite_differences, iv_data, iv_model, jit

DATA = iv_data(clusters=20, invalid=0.3)


@pytest.mark.parametrize(("center", "lags"), [(False, 0), (True, 0), (True, 2)])
def test_autodiff_correction_equals_the_papers_formula_and_finite_differences(center, lags):
    def run(model):
        fit = core.estimate(model, center=center, hac_lags=lags)
        return weight_effect(fit.moments, fit.first.params, fit.final)

    effect, dense = jit(run, iv_model(DATA)), DenseIV(DATA, center=center, lags=lags)
    first = dense.estimate("one_step")
    assert abs(effect).max() > 0.05
    assert_allclose(effect, dense.hand_derived_effect(first, dense.update(first)), rtol=1e-9)
    assert_allclose(effect, finite_differences(dense.update, first), rtol=1e-6, atol=1e-9)


class DenseCounts:
    """The exponential model, whose estimators are roots of hand-written first-order conditions."""

    data = count_data(60)
    x, z = np.c_[np.ones(60), data["x"]], data["z"]

    def __init__(self, weights=1.0):
        self.weighted_z = self.z * np.reshape(weights, (-1, 1))

    def errors(self, theta):
        return self.data["y"] - np.exp(self.x @ theta)

    def gamma(self, theta):
        return -self.weighted_z.T @ (self.x * np.exp(self.x @ theta)[:, None])

    def omega(self, theta):
        return self.weighted_z.T @ (self.z * self.errors(theta)[:, None] ** 2)

    def solve(self, omega):
        def condition(theta):
            return self.gamma(theta).T @ np.linalg.solve(omega, self.weighted_z.T @ self.errors(theta))

        return root(condition, [0.3, 0.5], tol=1e-14).x

    def two_step(self):
        return self.solve(self.omega(self.solve(np.eye(4))))


def test_nonlinear_corrections_equal_finite_differences():
    def moments(theta, obs):
        return (obs["y"] - jnp.exp(theta[0] + theta[1] * obs["x"])) * obs["z"]

    def run():
        fit = core.estimate(models.MomentFunction(moments, DenseCounts.data, np.zeros(2)))
        return weight_effect(fit.moments, fit.first.params, fit.final), fit.with_covariance("doubly_corrected").cov

    (effect, doubly), dense = jit(run), DenseCounts()
    first, second = dense.solve(np.eye(4)), dense.two_step()
    gamma, total = dense.gamma(second), dense.z.T @ dense.errors(second)
    score = finite_differences(lambda theta: gamma.T @ np.linalg.solve(dense.omega(theta), total), first)
    assert_allclose(effect, -np.linalg.solve(gamma.T @ np.linalg.solve(dense.omega(first), gamma), score), rtol=1e-6)
    slopes = finite_differences(lambda weights: DenseCounts(weights).two_step(), np.ones(60), 1e-4)
    assert_allclose(doubly, slopes @ slopes.T, rtol=1e-5)


@pytest.mark.parametrize(
    ("estimator", "center"),
    [("one_step", False), ("two_step", False), ("two_step", True), ("iterated", True), ("cue", False)],
)
def test_double_correction_is_the_sum_of_squared_derivatives_in_the_weights(estimator, center):
    def run(model):
        fit = core.estimate(model, estimator=estimator, center=center, covariance="doubly_corrected")
        return fit.cov, exact_influence(
            fit.moments, fit.method.decisive_steps(fit.first, fit.final), fit.method.criteria
        )

    cov, effects = jit(run, iv_model(DATA))
    slopes = finite_differences(
        lambda w: DenseIV(DATA, center=center, weights=w).estimate(estimator), np.ones(20), 1e-3
    )
    assert_allclose(effects, slopes.T, rtol=1e-4, atol=2e-6)
    assert_allclose(cov, slopes @ slopes.T, rtol=1e-4)


@pytest.mark.parametrize("estimator", ["one_step", "two_step", "iterated"])
def test_only_the_double_correction_covers_under_misspecification(estimator):
    def draw(key, n):
        z, (u, v) = jax.random.normal(key, (n, 3)), jax.random.normal(jax.random.fold_in(key, 1), (2, n))
        x = z @ jnp.array([0.4, 0.4, 0.0]) + v
        return models.LinearIV(x + 0.5 * v + u + 0.8 * z[:, 2], x[:, None], z)

    # What the estimator converges to, from one large sample.
    truth = eqx.filter_jit(lambda key: core.estimate(draw(key, 1_000_000), estimator=estimator).params)(
        jax.random.key(1)
    )

    def replicate(key):
        fit = core.estimate(draw(key, 500), estimator=estimator)
        kinds = ("uncorrected", "doubly_corrected")
        return {kind: inference.t_test(fit.with_covariance(kind), truth).pval[0] for kind in kinds}

    run = jg.simulate(replicate, 1000, seed=0)
    assert abs(run.rejection_rate("doubly_corrected").value - 0.05) < 0.025
    assert run.rejection_rate("uncorrected").value > 0.15


@pytest.mark.parametrize("estimator", ["one_step", "two_step", "iterated"])
def test_products_of_the_influences_sum_to_the_variance(estimator):
    def run(model):
        fit = core.estimate(model, estimator=estimator, center=True)
        return fit.influence(), fit.influence(corrected=False)

    for shares, kind in zip(jit(run, iv_model(DATA)), ("corrected", "uncorrected"), strict=True):
        assert_allclose(shares.T @ shares, DenseIV(DATA, center=True).variance(estimator, kind), rtol=1e-6)
