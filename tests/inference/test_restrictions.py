import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxgmm as jg
from jaxgmm import core, inference, models

from support import DenseIV, iv_data, iv_model, jit

DATA = iv_data()
R, VALUE = np.array([[0, 1, 0], [1, 0, 1.0]]), np.array([0.4, 0.1])
G, P, Q = 30, 2, 2


def dense_wald(theta, cov):
    return (R @ theta - VALUE) @ inv(R @ cov @ R.T) @ (R @ theta - VALUE)


def test_two_step_tests_follow_hwangs_table():
    def run(model):
        fit = core.estimate(model, center=True)
        return {
            law: (
                inference.wald(fit, R, VALUE, inference=law),
                inference.t_test(fit, 0.3, inference=law),
                inference.conf_int(fit, level=0.9, inference=law),
                inference.j_test(fit, inference=law),
            )
            for law in ("large_g", "fixed_g")
        }

    results, dense = jit(run, iv_model(DATA)), DenseIV(DATA, center=True)
    theta, cov = dense.estimate("two_step"), dense.variance("two_step", "corrected")
    wald, error, j = dense_wald(theta, cov), np.sqrt(np.diag(cov)), dense.criterion(theta)

    test, t, interval, hansen = results["large_g"]
    assert_allclose([test.stat, test.pval], [wald, stats.chi2.sf(wald, P)])
    assert_allclose(t.pval, 2 * stats.norm.sf(abs(theta - 0.3) / error))
    assert_allclose(interval.upper, theta + stats.norm.isf(0.05) * error)
    assert_allclose(hansen.pval, stats.chi2.sf(dense.criterion(theta, dense.estimate("one_step")), Q))

    test, t, interval, hansen = results["fixed_g"]
    modified = (G - P - Q) / G * wald / P / (1 + j / G)
    assert_allclose([test.stat, test.pval], [modified, stats.f.sf(modified, P, G - P - Q)])
    error = error * np.sqrt(G / (G - 1 - Q) * (1 + j / G))
    assert_allclose(t.stat, (theta - 0.3) / error)
    assert_allclose(t.pval, 2 * stats.t.sf(abs(t.stat), G - 1 - Q))
    assert_allclose(interval.lower, theta - stats.t.isf(0.05, G - 1 - Q) * error)
    assert_allclose(hansen.pval, stats.f.sf((G - Q) / (G * Q) * j, Q, G - Q))


def test_first_step_and_uncentred_j_follow_hwangs_table():
    def run(model):
        fit = core.estimate(model, estimator="one_step")
        tests = inference.wald(fit, R, VALUE, inference="fixed_g"), inference.lm(fit, R, VALUE, inference="fixed_g")
        return *tests, inference.j_test(fit, inference="fixed_g")

    (wald, lm, hansen), dense = jit(run, iv_model(DATA)), DenseIV(DATA)
    first = dense.estimate("one_step")
    modified = (G - P) / G * dense_wald(first, dense.variance("one_step", "sandwich")) / P
    assert_allclose([wald.pval, lm.pval], stats.f.sf(modified, P, G - P))
    assert_allclose(hansen.pval, stats.beta.sf(dense.criterion(dense.update(first), first) / G, Q / 2, (G - Q) / 2))


@pytest.mark.parametrize(("matrix", "value"), [(R, VALUE), (np.eye(3), np.array([1, 0.5, -1]))], ids=["some", "all"])
def test_the_three_tests_agree_in_a_linear_model(matrix, value):
    def run(model):
        fit = core.estimate(model, center=True, covariance="uncorrected")
        tests = (inference.wald, inference.lm, inference.qlr)
        return [[test(fit, matrix, value, inference=law).pval for test in tests] for law in ("large_g", "fixed_g")]

    for wald, lm, qlr in jit(run, iv_model(DATA)):
        assert_allclose([lm, qlr], wald, rtol=1e-9)


def test_cue_tests_use_the_continuously_updated_criterion():
    def run(model):
        fit = core.estimate(model, estimator="cue")
        return inference.qlr(fit, R, VALUE).stat, inference.lm(fit, R, VALUE).stat

    (qlr, lm), dense = jit(run, iv_model(DATA)), DenseIV(DATA)
    restricted = optimize.minimize_scalar(lambda b: dense.criterion(np.array([0.1 - b, 0.4, b])), (-1.1, -0.9))
    assert_allclose(qlr, restricted.fun - dense.criterion(dense.estimate("cue")), rtol=1e-7)
    assert_allclose(lm, qlr, rtol=0.25)


def test_delta_method():
    test = jit(lambda model: inference.wald(core.estimate(model), lambda b: b[1] / b[2], -0.3), iv_model(DATA))
    dense = DenseIV(DATA)
    (_, a, b), cov = dense.estimate("two_step"), dense.variance("two_step", "corrected")
    slope = np.array([0, 1 / b, -a / b**2])
    assert_allclose(test.stat, (a / b + 0.3) ** 2 / (slope @ cov @ slope))


def test_tests_without_a_law_are_refused():
    def trace(test, **options):
        jax.eval_shape(lambda: test(core.estimate(iv_model(DATA), **options)))

    with pytest.raises(jg.EstimationError, match="Proposition 6"):
        trace(lambda fit: inference.wald(fit, R, inference="fixed_g"))
    with pytest.raises(jg.EstimationError, match="needs an efficient weight"):
        trace(lambda fit: inference.qlr(fit, R), estimator="one_step")
    with pytest.raises(jg.EstimationError, match="not a HAC"):
        trace(lambda fit: inference.j_test(fit, inference="fixed_g"), hac_lags=2)


def clustered_iv(key, sizes):
    """Six instruments for one regressor, with strong instruments so that the fixed-G limit is near."""
    index = np.repeat(np.arange(len(sizes)), sizes)
    noise = jax.random.normal(key, (len(index), 8))
    z, x = noise[:, :6], noise[:, :6].sum(axis=1) + 0.3 * noise[:, 6]
    return core.Clustered(models.LinearIV(x + noise[:, 6] + noise[:, 7], x[:, None], z), index)


def test_fixed_g_tests_have_their_size_where_chi2_tests_do_not():
    def replicate(key):
        fit = core.estimate(clustered_iv(key, [40] * 12), center=True)
        plain, one, suspect = fit.with_covariance("uncorrected"), jnp.ones((1, 1)), np.arange(6) < 2
        return {
            law: jnp.stack(
                [
                    inference.wald(plain, one, 1.0, inference=law).pval,
                    inference.j_test(fit, inference=law).pval,
                    inference.difference_in_hansen(fit, suspect, inference=law).pval,
                ]
            )
            for law in ("large_g", "fixed_g")
        }

    run = jg.simulate(replicate, 2000, seed=0)
    assert_allclose(run.rejection_rate("fixed_g").value, 0.05, atol=0.02)
    assert (run.rejection_rate("large_g").value > 0.25).all()


def test_simulated_law_is_the_f_law_for_equal_clusters():
    def run(key):
        fit = core.estimate(clustered_iv(key, [10] * 12), center=True)
        return [
            (inference.t_test(fit, 0.98, inference=law).pval[0], inference.j_test(fit, inference=law).pval)
            for law in ("fixed_g", "simulated")
        ]

    assert_allclose(*jit(run, jax.random.key(0)), atol=0.015)


def test_simulated_law_restores_the_size_for_unequal_clusters():
    def replicate(key):
        fit = core.estimate(clustered_iv(key, [200, 100] + [10] * 10), center=True, covariance="uncorrected")
        return inference.t_test(fit, 1.0, inference="fixed_g"), inference.j_test(fit, inference="fixed_g")

    def simulated_pvalues(key, t, j):
        fit = core.estimate(clustered_iv(key, [200, 100] + [10] * 10), center=True)
        law = jg.inference._reference.reference(fit, "simulated")
        wald_draws, j_draws = law._draws(1)
        return (wald_draws[:, None] > t**2).mean(axis=0), (j_draws[:, None] > j * 12 * 5 / 7).mean(axis=0)

    t, j = jg.simulate(replicate, 1500, seed=0).values
    assert (t.pval < 0.05).mean() > 0.08
    assert (j.pval < 0.05).mean() > 0.1
    for pvalues in jit(simulated_pvalues, jax.random.key(0), t.stat[:, 0], j.stat):
        assert abs((pvalues < 0.05).mean() - 0.05) < 0.02
