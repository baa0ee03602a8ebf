"""Weights and kinds of dependence in the pure layers, against dense formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmm as jg
from jaxgmm.core import Status, Weighted, estimate, two_way
from jaxgmm.models import LinearIV, MomentFunction

N = 120
RNG = np.random.default_rng(0)
FIRST, SECOND = RNG.integers(0, 25, N), RNG.integers(0, 30, N)
LAGS = np.abs(np.subtract.outer(np.arange(N), np.arange(N)))


def series(noise):
    """Serially correlated y, x and z, in which the slope is one."""
    shocks = noise[1:] + 0.5 * noise[:-1]
    z = jnp.column_stack([jnp.ones(N), shocks[:, :3]])
    x = shocks[:, :4].sum(axis=1)
    return x + shocks[:, 3] + shocks[:, 4], jnp.column_stack([jnp.ones(N), x]), z


def sample():
    return tuple(map(np.asarray, series(np.random.default_rng(1).normal(size=(N + 1, 5)))))


def dense(pairs):
    """Two-step GMM with Ω = g'K g, and Windmeijer's variance by finite differences."""
    y, x, z = sample()

    def omega(theta):
        rows = z * (y - x @ theta)[:, None]
        return rows.T @ pairs @ rows

    def projection(covariance):
        weighted = np.linalg.solve(covariance, z.T @ x).T
        return np.linalg.solve(weighted @ z.T @ x, weighted)

    def second(theta):
        return projection(omega(theta)) @ z.T @ y

    bread = projection(z.T @ z)
    first = bread @ z.T @ y
    effect = np.column_stack([(second(first + step) - second(first - step)) / 2e-6 for step in 1e-6 * np.eye(2)])
    plain = np.linalg.inv(x.T @ z @ np.linalg.solve(omega(first), z.T @ x))
    return second(first), plain + effect @ plain + plain @ effect.T + effect @ bread @ omega(first) @ bread.T @ effect.T


def quadratic_spectral(x):
    z = 6 * np.pi * np.where(x == 0, 1, x) / 5
    return np.where(x == 0, 1, 3 * (np.sin(z) / z - np.cos(z)) / z**2)


COSINES = np.sqrt(2) * np.cos(np.pi * np.outer(np.arange(1, 13), np.arange(N) + 0.5) / N)
KINDS = {
    "bartlett": (jg.HAC("bartlett", 3.5), np.maximum(1 - LAGS / 3.5, 0)),
    "qs": (jg.HAC("qs", 20), quadratic_spectral(LAGS / 20)),
    "cosine": (jg.HAC("cosine", 12), COSINES.T @ COSINES / 12),
    "two-way": (two_way(FIRST, SECOND), 1.0 * ((FIRST[:, None] == FIRST) | (SECOND[:, None] == SECOND))),
}


@pytest.mark.parametrize("kind", KINDS)
def test_two_steps_and_the_corrected_variance(kind):
    dependence, pairs = KINDS[kind]
    fit = jax.jit(lambda *data: estimate(LinearIV(*data), dependence=dependence))(*sample())
    for found, expected in zip((fit.params, fit.cov), dense(pairs), strict=True):
        assert_allclose(found, expected, rtol=1e-6)


def test_nonlinear_moments_choose_a_bandwidth_in_each_replication():
    """The slope is written as exp(t), which changes neither the bandwidth nor the estimate."""

    def moments(theta, obs):
        return obs[2] * (obs[0] - theta[0] - jnp.exp(theta[1]) * obs[1][1])

    def both(noise):
        (y, x, z), hac = series(noise), jg.HAC("parzen", "andrews")
        own = MomentFunction(moments, (y, x, z), jnp.zeros(2), weight=jnp.linalg.inv(z.T @ z))
        fits = estimate(own, dependence=hac), estimate(LinearIV(y, x, z), dependence=hac)
        return jnp.exp(fits[0].params[1]), fits[1].params[1], [fit.moments.dependence.bandwidth for fit in fits]

    curved, straight, widths = jax.jit(jax.vmap(both))(RNG.normal(size=(3, N + 1, 5)))
    assert_allclose(curved, straight, rtol=1e-6)
    assert_allclose(*widths, rtol=1e-6)
    assert np.ptp(widths[0]) > 0.1


def test_cosine_laws_hold_their_size():
    def pvalues(noise):
        fit = estimate(LinearIV(*series(noise)), dependence=jg.HAC("cosine", 8), covariance="uncorrected")
        tests = jg.inference.t_test(fit, 1.0, inference="fixed_g"), jg.inference.j_test(fit, inference="fixed_g")
        return tests[0].pval[1], tests[1].pval, tests[0].df[0]

    t, j, df = jax.jit(jax.vmap(pvalues))(np.random.default_rng(2).normal(size=(1500, N + 1, 5)))
    assert (df == 8 - 2).all()
    assert min(stats.kstest(values, "uniform").pvalue for values in (t, j)) > 0.001


def test_traced_labels_and_weights():
    y, x, z = sample()
    counts = RNG.integers(0, 4, N)

    @jax.jit
    def fit(first, second, counts):
        model = Weighted(LinearIV(y, x, z), counts, frequency=True)
        return estimate(model, estimator="one_step", dependence=two_way(first, second))

    rows = np.repeat(np.arange(N), counts)
    clusters = two_way(FIRST[rows], SECOND[rows])
    repeated = jax.jit(lambda *data: estimate(LinearIV(*data), estimator="one_step", dependence=clusters))
    assert_allclose(fit(7 * FIRST, SECOND - 9, counts).cov, repeated(y[rows], x[rows], z[rows]).cov, rtol=1e-9)
    assert fit(FIRST, SECOND, counts - 1).status != Status.OK
