import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxgmm as jg
from jaxgmm import core, inference, models

from support import DenseIV, iv_data, iv_model, jit

DATA = iv_data()


def partial_out(values, controls):
    return values - controls @ np.linalg.lstsq(controls, values)[0]


def test_rank_test_with_one_endogenous_regressor_is_the_first_stage_score_test():
    x, z = partial_out(DATA.X[:, 2], DATA.X[:, :2]), partial_out(DATA.Z[:, 2:], DATA.X[:, :2])
    sums = DenseIV(DATA).members @ (z * x[:, None])
    test = jit(lambda model: inference.underidentification(core.estimate(model)), iv_model(DATA))
    assert_allclose(test.stat, sums.sum(axis=0) @ inv(sums.T @ sums) @ sums.sum(axis=0))
    assert test.df == (3,)


def test_homoskedastic_rank_test_is_andersons_canonical_correlation_test():
    x = np.c_[DATA.X, DATA.y]
    fit = jit(core.estimate, models.LinearIV(DATA.Z[:, 2] ** 2, x, DATA.Z), covariance="homoskedastic")
    smallest = np.cos(linalg.subspace_angles(x, DATA.Z).max()) ** 2
    assert_allclose(jit(inference.underidentification, fit).stat, 240 * smallest)


def test_rank_test_has_its_size_when_two_regressors_share_one_first_stage():
    def replicate(key, strength):
        noise = jax.random.normal(key, (400, 7))
        z, spread = noise[:, :4], 0.5 + abs(noise[:, :1])
        x = z.sum(axis=1, keepdims=True) + spread * noise[:, 4:6] + strength * jnp.outer(z[:, 0], jnp.arange(2))
        return inference.underidentification(core.estimate(models.LinearIV(x.sum(axis=1) + noise[:, 6], x, z))).pval

    null, identified = jg.simulate_grid(replicate, {"strength": [0.0, 1.0]}, 1500)
    assert abs(null.rejection_rate().value - 0.05) < 0.02
    assert identified.rejection_rate().value > 0.95


def test_difference_in_hansen_deletes_rows_and_columns_of_one_covariance():
    def run(model, suspects):
        fit = core.estimate(model)
        return jax.vmap(lambda suspect: inference.difference_in_hansen(fit, suspect))(suspects)

    test, dense = jit(run, iv_model(DATA), np.arange(5) >= np.array([[4], [2]])), DenseIV(DATA)
    first, weight = dense.estimate("one_step"), np.zeros((5, 5))
    weight[:4, :4] = inv(dense.omega(first)[:4, :4])
    total = dense.total(dense.solve(weight))
    assert_allclose(test.stat, [dense.criterion(dense.update(first), first) - total @ weight @ total, np.nan])


@pytest.mark.parametrize("estimator", ["one_step", "two_step"])
def test_serial_correlation_tests_have_size_and_power_with_few_clusters(estimator):
    index = np.arange(450) // 30

    def replicate(key, moving_average):
        shocks = (
            jax.random.normal(key, (26, 450)) + 0.4 * jax.random.normal(jax.random.fold_in(key, 1), (26, 15))[:, index]
        )
        errors = shocks[1:] + moving_average * shocks[:-1]
        y = jax.lax.scan(lambda y, u: (0.3 * y + u,) * 2, jnp.zeros(450), errors)[1][-7:].T
        instruments = [models.GMMBlock(y[:, :-1], (1, 3), collapse=True)]
        model = core.Clustered(models.DynamicPanel(y[:, 1:], y[:, :-1, None], instruments), index)
        fit = core.estimate(model, estimator=estimator, center=True)
        return {law: inference.serial_correlation(fit, 2, inference=law).pval for law in ("large_g", "fixed_g")}

    null, correlated = jg.simulate_grid(replicate, {"moving_average": [0.0, 0.9]}, 800)
    assert 0.02 < null.rejection_rate("fixed_g").value < 0.08
    assert null.rejection_rate("large_g").value > 0.1
    assert correlated.rejection_rate("fixed_g").value > 0.8


def test_ibragimov_muller_is_a_t_test_on_separate_fits():
    data = iv_data(400, clusters=5)

    def run(model):
        groups = inference.by_group(core.estimate(model, estimator="one_step"))
        return groups, inference.ibragimov_muller(groups.params, 0.5)

    groups, test = jit(run, iv_model(data))
    dense = [DenseIV(data, clustered=False, weights=1.0 * (data.index == g)) for g in range(5)]
    estimates = np.array([one.estimate("one_step") for one in dense])
    assert_allclose(groups.params, estimates)
    assert_allclose(groups.std_errors**2, [np.diag(one.variance("one_step", "sandwich")) for one in dense])
    assert_allclose(test.pval, stats.ttest_1samp(estimates, 0.5).pvalue)


def test_clustering_level_is_a_chi2_test_when_the_errors_are_equal():
    estimates = np.random.default_rng(0).normal(size=(8, 3)) * [0.5, 1, 1.5]
    test = jit(inference.clustering_level, estimates, np.ones((8, 3)), jax.random.key(0))
    assert_allclose(test.pval, stats.chi2.sf(7 * estimates.var(axis=0, ddof=1), 7), atol=0.015)
