"""What can be checked of GPUs and TPUs without one: that programs lower for them, and that float32 holds up."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm import core, inference, models
from jaxgmm.core import Status

from support import count_data, iv_data, jit

INDEX = np.arange(60) // 3


def exponential(theta, obs):
    return (obs["y"] - jnp.exp(theta[0] + theta[1] * obs["x"])) * obs["z"]


def panel(key):
    y, x = jax.random.normal(key, (2, 60, 5))
    blocks = [models.GMMBlock(y, collapse=True), models.IVBlock(x)]
    return models.DynamicPanel(
        y[:, 1:],
        jnp.stack([y[:, :-1], x[:, 1:]], 2),
        jax.tree.map(lambda a: a[:, 1:], blocks),
        system=True,
        transform="fod",
    )


def nonlinear(key):
    z = jax.random.normal(key, (60, 4))
    return models.MomentFunction(exponential, {"y": z[:, 0] ** 2, "x": z[:, 1], "z": z}, jnp.zeros(2))


def assert_lowers(replicate):
    exported = jax.export.export(jax.jit(jax.vmap(replicate)), platforms=["cuda", "tpu"])(
        jax.random.split(jax.random.key(0), 2)
    )
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in exported.mlir_module()
    assert "lapack" not in exported.mlir_module()
    return exported


@pytest.mark.parametrize("build", [panel, nonlinear])
@pytest.mark.parametrize("estimator", ["one_step", "two_step", "iterated", "cue"])
def test_every_estimator_and_variance_lowers(build, estimator):
    def replicate(key):
        fit = core.estimate(core.Clustered(build(key), INDEX), estimator=estimator, center=True)
        return [fit.with_covariance(kind).cov for kind in ("corrected", "uncorrected", "sandwich", "doubly_corrected")]

    assert_lowers(replicate)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_every_test_lowers_and_keeps_its_precision(dtype):
    def replicate(key):
        fit, matrix = core.estimate(core.Clustered(panel(key), INDEX), center=True), jnp.ones((1, 2))
        groups = inference.by_group(fit, np.arange(20) // 10)
        classical = core.estimate(panel(key), covariance="homoskedastic")
        tests = [
            inference.sargan(fit),
            inference.serial_correlation(classical, 1),
            inference.underidentification(classical),
            inference.j_test(core.estimate(panel(key), generalized_inverse=True, hac_lags=2)),
            inference.wald(fit, matrix, inference="simulated"),
            inference.ibragimov_muller(groups.params),
            inference.clustering_level(groups.params, groups.std_errors, key),
            inference.bootstrap_test(0.5, inference.bootstrap(fit, lambda draw: draw.params[0], key, draws=9)),
        ]
        for law in ("large_g", "fixed_g"):
            tests += [test(fit, matrix, inference=law) for test in (inference.wald, inference.lm, inference.qlr)]
            tests += [
                test(fit, inference=law) for test in (inference.t_test, inference.j_test, inference.underidentification)
            ]
            tests.append(inference.serial_correlation(fit, 2, inference=law))
            tests.append(inference.difference_in_hansen(fit, np.arange(fit.model.width) == 0, inference=law))
        return [test.pval for test in tests], inference.conf_int(fit, inference="fixed_g")

    with jax.enable_x64(dtype == "float64"):
        assert {value.dtype.name for value in assert_lowers(replicate).out_avals} == {dtype}


def test_float32_inputs_stay_float32_under_x64():
    data = jax.tree.map(np.float32, count_data())

    def run():
        fit = core.estimate(models.MomentFunction(exponential, data, np.zeros(2)), estimator="cue", center=True)
        return fit.cov, inference.t_test(fit, inference="fixed_g").pval, inference.j_test(fit).pval

    assert {value.dtype.name for value in jax.eval_shape(run)} == {"float32"}


def assert_close_in_errors(single, double, tolerance):
    assert (abs(single.params - double.params) < tolerance * double.std_errors).all()
    assert_allclose(single.std_errors, double.std_errors, rtol=tolerance)
    assert_allclose(single.j_stat.pval, double.j_stat.pval, atol=tolerance)


@pytest.mark.parametrize("estimator", ["two_step", "iterated", "cue"])
def test_float32_agrees_with_float64(estimator):
    data = count_data()
    data |= {"x": data["x"] * 1e4, "g": np.arange(400) // 10}
    fits = [
        jg.gmm(exponential, data, [0, 0], estimator=estimator, cluster="g", dtype=d) for d in ("float32", "float64")
    ]
    assert_close_in_errors(*fits, 2e-3)


def test_float32_agrees_on_a_real_panel():
    options = {"unit": "id", "time": "year", "time_effects": True, "collapse": True, "max_lags": 3}
    data = jg.load_arellano_bond()
    fits = [jg.dynamic_panel("n ~ lag(n, 1) + w + k", data, dtype=d, **options) for d in ("float32", "float64")]
    assert_close_in_errors(*fits, 2e-3)


@pytest.mark.parametrize("mean", [0, 3, 10, 30, 100, 1e3, 1e4])
def test_float32_is_accurate_or_flagged(mean):
    data = iv_data()
    arrays = data.y, data.X + mean * np.eye(3)[1], data.Z + mean * np.eye(5)[1]
    single, double = (
        jit(lambda *a: core.estimate(models.LinearIV(*a)), *(a.astype(dtype) for a in arrays))
        for dtype in (np.float32, np.float64)
    )
    assert double.ok
    if mean <= 10 or single.ok:
        assert (abs(single.params - double.params) < 1e-3 * double.std_errors).all()
        assert_allclose(single.std_errors, double.std_errors, rtol=1e-3)
    else:
        assert single.status in (Status.ILL_CONDITIONED, Status.SINGULAR_FIRST_WEIGHT)


def test_float32_refuses_an_estimate_more_precise_than_it_can_hold():
    data = iv_data().frame.eval("y = 1 + x + 1e-5 * w")
    with pytest.raises(jg.EstimationError, match=r"too precise, for float32.*float64"):
        jg.iv("y ~ x", data, dtype="float32")
