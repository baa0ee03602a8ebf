"""The S, K and CLR tests against dense formulas, which see the dependence only as a matrix of pair weights."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

from jaxgmm import core, inference, models
from jaxgmm.inference.weak._tests import conditional_pvalue

from support import DenseIV, iv_data, iv_model, jit

DATA = iv_data()
ROWS = len(DATA.y)
DEPENDENCE = {
    "rows": (False, {}),
    "centred clusters": (True, {"center": True}),
    "bartlett": (False, {"hac_lags": 3, "center": True}),
    "two-way": (False, {"dependence": core.two_way(DATA.index, np.arange(ROWS) % 40)}),
    "cosines": (False, {"dependence": core.HAC("cosine", 24)}),
}


def residualised(columns, on):
    return columns - on @ np.linalg.lstsq(on, columns)[0]


class Dense:
    """Rows z u and their slopes, summed in clusters and paired by whatever the fit's dependence says."""

    def __init__(self, fit, y, x, z, index):
        weights = fit.moments.weights
        self.kernel = np.asarray(fit.moments.dependence.paired(jnp.eye(len(weights)), weights))
        self.members = (index == np.arange(len(weights))[:, None]).astype(float)
        self.y, self.x, self.z, self.center = y, x, z, fit.moments.dependence.center

    def rows(self, errors):
        rows = self.z * errors[:, None]
        return rows.sum(axis=0), self.members @ (rows - self.center * rows.mean(axis=0))

    def s(self, beta):
        total, rows = self.rows(self.y - self.x @ beta)
        return total @ inv(rows.T @ self.kernel @ rows) @ total

    def purged(self, beta, direction):
        (total, rows), (slope, slopes) = self.rows(self.y - self.x @ beta), self.rows(-self.x @ direction)
        weight, cross = inv(rows.T @ self.kernel @ rows), slopes.T @ self.kernel @ rows
        return slope - cross @ weight @ total, slopes.T @ self.kernel @ slopes - cross @ weight @ cross.T

    def statistics(self, beta):
        total, rows = self.rows(self.y - self.x @ beta)
        weight = inv(rows.T @ self.kernel @ rows)
        d = np.column_stack([self.purged(beta, unit)[0] for unit in np.eye(len(beta))])
        s, k = self.s(beta), total @ weight @ d @ inv(d.T @ weight @ d) @ d.T @ weight @ total

        def rank(angle):
            slope, variance = self.purged(beta, np.array([np.cos(angle), np.sin(angle)])[: len(beta)])
            return slope @ inv(variance) @ slope

        r = rank(0) if len(beta) == 1 else least_over_angles(rank)[0]
        return s, k, (s - r + np.sqrt((s - r) ** 2 + 4 * k * r)) / 2


def least_over_angles(function):
    grid = np.linspace(-np.pi / 2, np.pi / 2, 181)[1:]
    best = grid[np.argmin([function(angle) for angle in grid])]
    found = optimize.minimize_scalar(function, bounds=(best - 0.02, best + 0.02), options={"xatol": 1e-12})
    return found.fun, found.x


def all_tests(fit, null, **options):
    return [inference.robust_test(fit, null, test=test, **options) for test in ("s", "k", "clr")]


@pytest.mark.parametrize("name", DEPENDENCE)
def test_statistics_follow_the_dependence(name):
    clustered, options = DEPENDENCE[name]
    fit = jit(core.estimate, iv_model(DATA, clustered), estimator="one_step", **options)
    parts = (residualised(part, DATA.X[:, :2]) for part in (DATA.y, DATA.X[:, 2:], DATA.Z[:, 2:]))
    dense = Dense(fit, *parts, DATA.index if clustered else np.arange(ROWS))
    s, k, clr = jit(all_tests, fit, {2: -0.8}, exogenous=(0, 1))
    assert_allclose([s.stat, k.stat, clr.stat], dense.statistics(np.array([-0.8])), rtol=1e-8)
    assert_allclose([s.pval, k.pval], stats.chi2.sf([s.stat, k.stat], [3, 1]), rtol=1e-8)


def test_a_weak_nuisance_is_minimised_over_the_whole_line():
    """The second regressor is noise, so its restricted estimate can lie anywhere, past a local minimum."""

    def statistics(noise):
        model = models.LinearIV(DATA.y, jnp.column_stack([DATA.X[:, 2], noise]), DATA.Z[:, 1:])
        fit = core.estimate(model, estimator="one_step")
        return fit, jnp.stack([test.stat for test in all_tests(fit, {0: -0.9})])

    noises = np.random.default_rng(1).normal(size=(6, ROWS)) * (0.2 + DATA.Z[:, 2] ** 2)
    fits, found = jit(jax.vmap(statistics), noises)
    fit = jax.tree.map(lambda leaf: leaf[0], fits)
    for noise, values in zip(noises, found, strict=True):
        dense = Dense(fit, DATA.y, np.c_[DATA.X[:, 2], noise], DATA.Z[:, 1:], np.arange(ROWS))
        angle = least_over_angles(lambda angle, dense=dense: dense.s(np.array([-0.9, np.tan(angle)])))[1]
        assert_allclose(values, dense.statistics(np.array([-0.9, np.tan(angle)])), rtol=2e-5)


@pytest.mark.parametrize("strength", [0.0, 3.0])
def test_the_f_laws_are_exact_with_ten_normal_clusters(strength):
    class Sums(core.Model):
        table: jax.Array
        start: jax.Array
        sizes: jax.Array
        linear = True

        def cluster_sums(self, theta):
            return self.table[0] - theta[0] * self.table[1]

    def replicate(noise):
        table = jnp.stack([noise[0], strength + 0.9 * noise[0] + 0.4 * noise[1]])
        fit = core.estimate(Sums(table, jnp.zeros(1), jnp.ones(10)), estimator="one_step")
        return [inference.robust_test(fit, {0: 0.0}, test=test, inference="fixed_g").pval for test in "sk"]

    for pvalues in jit(jax.vmap(replicate), np.random.default_rng(0).normal(size=(3000, 2, 10, 4))):
        assert stats.kstest(pvalues, "uniform").pvalue > 0.005


@pytest.mark.parametrize(("p", "q"), [(1, 1), (1, 80), (2, 3), (5, 20)])
def test_the_conditional_pvalue_is_the_integral(p, q):
    def exact(z, r):
        def integrand(t):
            tail = special.chdtrc(p + q, z * (z + r) / (z + r * np.sin(t) ** 2))
            return tail * np.sin(t) ** (p - 1) * np.cos(t) ** (q - 1)

        area = integrate.quad(integrand, 0, np.pi / 2, points=[1e-3, 1e-2, 0.1], epsabs=0, limit=200)[0]
        return 2 * area / special.beta(p / 2, q / 2)

    stat, rank = (grid.ravel() for grid in np.meshgrid([1e-4, 0.5, 4, 30], [0, 0.1, 10, 1e6]))
    found = jit(jax.vmap(conditional_pvalue, (0, 0, None, None)), stat, rank, p, jnp.array(q))
    assert_allclose(found, list(map(exact, stat, rank)), rtol=1e-5)


def test_bad_calls_are_refused():
    fit = eqx.filter_eval_shape(core.estimate, iv_model(DATA))
    for null in ({}, {3: 0.0}, {"x": 0.0}, [0.0]):
        with pytest.raises(ValueError, match="null must map positions"):
            inference.robust_test(fit, null)


def test_a_wild_draw_flips_the_errors_of_whole_clusters():
    def draws(model):
        fit = core.estimate(model)
        return inference.bootstrap(
            fit,
            lambda draw: (draw.model.signs, draw.params, draw.cov, inference.j_test(draw).stat),
            jax.random.key(0),
            draws=3,
            method="wild",
        )

    fitted = DATA.X @ DenseIV(DATA).estimate("two_step")
    for signs, params, cov, j in zip(*jit(draws, iv_model(DATA)), strict=True):
        assert set(np.asarray(signs)) == {-1, 1}
        dense = DenseIV(DATA)
        dense.y = fitted + np.asarray(signs)[DATA.index] * (DATA.y - fitted)
        assert_allclose(params, dense.estimate("two_step"), rtol=1e-8)
        assert_allclose(cov, dense.variance("two_step", "corrected"), rtol=1e-7)
        assert_allclose(j, dense.criterion(dense.estimate("two_step"), dense.estimate("one_step")), rtol=1e-7)
