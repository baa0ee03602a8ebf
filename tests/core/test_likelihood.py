"""Empirical likelihood and exponential tilting, against nested SciPy searches."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar, root

import jaxgmm as jg
from jaxgmm.core import Independent, Moments, Status, estimate, whitened
from jaxgmm.core.likelihood import LIKELIHOODS

rng = np.random.default_rng(0)
Z = np.column_stack([np.ones(60), rng.normal(size=(60, 2))])
X = Z.sum(axis=1) + rng.normal(size=60)
Y = X + rng.exponential(size=60) - 1 + 0.15 * Z[:, 2]


def dense(name, theta, weights=1):
    """Return the likelihood ratio and the implied probabilities."""
    rows = Z * (Y - theta * X)[:, None]
    mass = (lambda v: weights / (1 - v)) if name == "el" else (lambda v: weights * np.exp(v))
    index = rows @ root(lambda multiplier: mass(rows @ multiplier) @ rows, np.zeros(3), tol=1e-13).x
    shares, count = mass(index) / mass(index).sum(), np.sum(weights * np.ones(60))
    terms = {"el": np.log(abs(1 - index)), "et": 1 - np.exp(index), "etel": -np.log(count * shares / weights)}
    return 2 * np.sum(weights * terms[name]), shares


def optimum(name, weights=1):
    return minimize_scalar(lambda theta: dense(name, theta, weights)[0], (0.98, 1.02), tol=1e-12).x


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_criterion_and_two_derivatives(name):
    weights = 1.0 + np.arange(60) % 3
    moments = dataclasses.replace(Moments(jg.models.LinearIV(Y, X[:, None], Z), Independent()), counts=weights)

    def ratio(theta):
        return (whitened(moments, LIKELIHOODS[name], theta[None]) ** 2).sum()

    found = jax.jit(lambda theta: jax.jvp(jax.value_and_grad(ratio), (theta,), (1.0,)))(0.9)
    below, at, above = (dense(name, 0.9 + step, weights)[0] for step in (-1e-4, 0, 1e-4))
    slope = (above - below) / 2e-4
    assert_allclose(found, [[at, slope], [slope, (above - 2 * at + below) / 1e-8]], rtol=1e-5)


def test_a_fit_its_tests_and_its_failure_outside_the_hull():
    def run(y):
        fit = estimate(jg.models.LinearIV(y, X[:, None], Z), estimator="etel")
        tests = jg.inference.likelihood_ratio(fit).stat, jg.inference.j_test(fit).stat
        return fit.status, fit.params[0], fit.cov[0, 0], *tests, jg.inference.implied_probabilities(fit)

    status, *found = jax.jit(jax.vmap(run))(np.stack([Y, X + 9 * (Z[:, 1] - Z[:, 2])]))
    assert status.tolist() == [Status.OK, Status.INFEASIBLE]
    ratio, shares = dense("etel", theta := optimum("etel"))
    rows, slope = Z * (Y - theta * X)[:, None], shares * X @ Z
    weight = np.linalg.inv(60 * (rows.T * shares) @ rows)
    expected = theta, 1 / (3600 * slope @ weight @ slope), ratio, rows.sum(0) @ weight @ rows.sum(0), shares
    for values, value in zip(found, expected, strict=True):
        assert_allclose(values[0], value, rtol=1e-5)
        assert np.isnan(values[1]).all()


@pytest.mark.parametrize(
    "options", [{"hac_lags": 2}, {"center": True}, {"covariance": "homoskedastic"}, {"covariance": "corrected"}]
)
def test_options_that_do_not_apply_are_refused(options):
    with pytest.raises(ValueError, match="estimator='el'"):
        jg.iv("y ~ x", {"y": Y, "x": X}, estimator="el", **options)
