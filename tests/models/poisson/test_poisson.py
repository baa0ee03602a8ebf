"""Poisson fixed effects and its efficient alternative, in pure JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from poisson_support import BETA, DensePoisson, count_frame, errors, exponential_mean
from scipy.optimize import least_squares

import jaxgmm as jg
from jaxgmm import core
from jaxgmm.core import Status
from jaxgmm.models import Dispersion, EffectModel, EfficientPoissonFE, PoissonFE

FRAME = count_frame([5] * 60)
DENSE = DensePoisson(FRAME, exponential_mean(FRAME))
Y, X1, X2, EXPOSURE = (FRAME.pivot(index="id", columns="t", values=name).to_numpy() for name in "yxwe")
X = np.stack([X1, X2], axis=2)


def one_step(model):
    return core.estimate(model, estimator="one_step")


@jax.jit
def fit(y, x, exposure=EXPOSURE):
    return one_step(PoissonFE(y, x, exposure=exposure))


@jax.jit
def fit_own_mean(y, x):
    return one_step(PoissonFE(y, x, exposure=EXPOSURE, mean=lambda b, x: jnp.exp(x @ b), start=np.zeros(2)))


@jax.jit
def fit_efficient(params, dispersion):
    return one_step(EfficientPoissonFE(PoissonFE(Y, X, exposure=EXPOSURE), params, dispersion))


@pytest.mark.parametrize("function", [fit, fit_own_mean])
def test_fixed_effects_match_the_dense_formulas(function):
    theta, bread, sums = DENSE.fixed_effects(BETA)
    result = function(Y, X)
    assert_allclose(result.params, theta, rtol=1e-7)
    assert_allclose(result.std_errors, errors(bread, sums), rtol=1e-6)
    assert result.model.sizes.sum() == (np.nansum(Y, axis=1) > 0).sum() < len(Y)


@pytest.mark.parametrize(("scale", "shift", "counts"), [(1e8, 0, 1), (1e-8, 0, 1e9), (1, 1e6, 1e-9)])
def test_scaling_and_huge_levels_change_nothing(scale, shift, counts):
    levels = shift * np.arange(len(X))[:, None, None]  # exp(x'θ) itself would overflow
    plain, moved = fit(Y, X), fit(Y * counts, X * [scale, 1] + levels)
    assert_allclose(moved.params * np.array([scale, 1]), plain.params, rtol=1e-6)
    assert_allclose(moved.std_errors * np.array([scale, 1]), plain.std_errors, rtol=1e-6)


def test_a_far_outlier_at_a_zero_is_not_mistaken_for_separation():
    unit, period = np.argwhere((Y == 0) & (np.nansum(Y, axis=1, keepdims=True) > 5))[0]
    far, without = X.copy(), X.copy()
    far[unit, period, 0], without[unit, period, 0] = -1e5, np.nan
    assert_allclose(fit(Y, far).params, fit(Y, without).params, rtol=1e-6)


@pytest.mark.parametrize("function", [fit, fit_own_mean])
@pytest.mark.parametrize("kind", ["alone", "reversed", "combined"])
def test_separation_never_passes_for_an_estimate(function, kind):
    rng = np.random.default_rng(0)
    for _ in range(5):
        marker = (Y == 0) * (rng.random(Y.shape) < 0.5)
        second = {"alone": marker, "reversed": 1 - marker, "combined": X1 + marker}[kind]
        result = function(Y, np.stack([X1, second], axis=2))
        assert not result.ok
        assert np.isnan(result.params).all()


def test_impossible_data_fail_with_a_status():
    unit, period = np.argwhere(Y > 0)[0]
    cell = np.zeros(Y.shape, bool)
    cell[unit, period] = True
    assert fit(np.where(cell, -1, Y), X).status == Status.NONFINITE
    assert fit(Y, np.where(cell[..., None], np.inf, X)).status == Status.NONFINITE
    for exposure in (0, -1):
        assert fit(Y, X, np.where(cell, exposure, EXPOSURE)).status == Status.NONFINITE
    constant = np.stack([X1, np.arange(len(X))[:, None] / 7 + 0 * X1], axis=2)
    assert fit(Y, constant).status == Status.UNIDENTIFIED
    assert not fit_own_mean(Y, constant).ok
    assert not fit(0 * Y, X).ok


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"regressors": X1}, "need shapes"),
        ({"exposure": EXPOSURE[0]}, "need shapes"),
        ({"start": BETA}, "needs none"),
        ({"mean": lambda b, x: x @ b}, "needs start"),
        ({"mean": lambda b, x: x * b, "start": BETA}, "one number"),
        ({"time_effects": (1, 5)}, "distinct periods"),
    ],
)
def test_wrong_arguments_raise(arguments, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda: PoissonFE(**{"outcome": Y, "regressors": X} | arguments))


def in_levels(dispersion):
    scale = np.exp(-dispersion.log_scale)
    return dispersion.effect_mean * scale, dispersion.effect_variance * scale**2


def test_dispersion_matches_the_printed_formulas_and_is_clipped():
    @jax.jit
    def estimate(y):
        model = PoissonFE(y, X, exposure=EXPOSURE)
        return [Dispersion.estimate(model, BETA, clip=clip) for clip in (False, True)]

    found = estimate(Y)[0]
    mean, variance = in_levels(found)
    ours = found.overdispersion, found.serial_covariance, mean[0], variance[0] + mean[0] ** 2
    assert_allclose(ours, DENSE.dispersion(BETA), rtol=1e-10)
    raw, clipped = estimate(EXPOSURE * np.exp(X @ BETA))  # no noise at all: less than Poisson
    assert raw.overdispersion < 0
    assert clipped.overdispersion == clipped.serial_covariance == 0 <= clipped.effect_variance.min()


def test_models_of_the_effect_are_pooled_least_squares():
    level = np.nanmean(X1, axis=1, keepdims=True)
    models = {
        "effect_mean": EffectModel(level),
        "effect_variance": EffectModel(level, lambda eta, w: eta["a"] + eta["b"] * w[0] ** 2, {"a": 1.0, "b": 0.0}),
    }
    found = jax.jit(lambda: Dispersion.estimate(PoissonFE(Y, X, exposure=EXPOSURE), BETA, clip=False, **models))()
    y, mu, w, over = DENSE.y, DENSE.mean(BETA), level[DENSE.unit, 0], float(found.overdispersion)
    eta = least_squares(lambda eta: y - np.exp(eta[0] + eta[1] * w) * mu, [0, 0], xtol=1e-15, ftol=1e-15).x
    h = np.exp(eta[0] + eta[1] * w)
    design = (1 + over) * mu[:, None] ** 2 * np.c_[w**0, w**2]
    a, b = np.linalg.lstsq(design, y**2 - h * mu - (1 + over) * (h * mu) ** 2)[0]
    assert_allclose(np.array(in_levels(found))[:, DENSE.unit], [h, a + b * w**2], rtol=1e-4)


@pytest.mark.parametrize(("over", "serial"), [(1.0, 0.4), (0.3, -0.15), (0.0, 0.0)])
def test_optimal_instruments_match_the_dense_formula(over, serial):
    mean, variance = np.random.default_rng(0).uniform(0.5, 2, (2, len(Y)))
    first = fit(Y, X)
    result = fit_efficient(first.params, Dispersion(over, serial, mean, variance))
    theta, bread, sums = DENSE.efficient(np.asarray(first.params), over, serial, mean, variance)
    assert_allclose(result.params, theta, rtol=1e-7)
    assert_allclose(result.std_errors, errors(bread, sums), rtol=1e-6)
    assert np.allclose(result.params, first.params, rtol=1e-7) == (over == 0)  # appendix C.4


def additive(theta, x):
    return jnp.exp(theta["slope"] * x[0]) + theta["lift"] * x[1]


def replicate(key, units=300):
    """A mean that is not exponential, a time effect, an exposure, gaps, effects that depend on x, shared shocks."""
    clusters = np.arange(units) // 3
    keys = jax.random.split(key, 7)
    x = jnp.stack([jax.random.uniform(keys[0], (units, 4), minval=-1), jax.random.uniform(keys[1], (units, 4))], 2)
    exposure = jax.random.uniform(keys[2], (units, 4), minval=1, maxval=5)
    level = x[..., 0].mean(axis=1, keepdims=True)
    effect = jnp.exp(level + jax.random.uniform(keys[3], (units, 1), minval=-1.5, maxval=1.5))
    shocks = jax.random.exponential(keys[4], (units // 3, 5))[clusters]
    mu = additive({"slope": 1.0, "lift": 0.5}, jnp.moveaxis(x, 2, 0)) * exposure * jnp.exp(0.3 * (jnp.arange(4) == 3))
    y = jax.random.poisson(keys[5], effect * mu * (shocks[:, 1:] + shocks[:, :-1]) / 2)
    y = jnp.where(jax.random.uniform(keys[6], y.shape) < 0.1, jnp.nan, y)
    model = PoissonFE(y, x, exposure=exposure, time_effects=[3], mean=additive, start={"slope": 0.5, "lift": 0.1})
    first = one_step(core.Clustered(model, clusters))
    variance = EffectModel(level, lambda eta, w: eta * jnp.exp(2 * w[0]), 1.0)
    dispersion = Dispersion.estimate(model, first.params, effect_mean=EffectModel(level), effect_variance=variance)
    second = one_step(core.Clustered(EfficientPoissonFE(model, first.params, dispersion), clusters))
    return {
        "params": jnp.stack([first.params, second.params]),
        "errors": jnp.stack([first.std_errors, second.std_errors]),
        "shocks": jnp.stack([dispersion.overdispersion, dispersion.serial_covariance]),
    }


def test_recovery_and_coverage_with_every_option_inside_simulate():
    run, truth = jg.simulate(replicate, 200), np.array([0.5, 1.0, 0.3])
    spread = run.sd("params").value
    assert run.n_failed == 0
    assert (abs(run.bias("params", truth=truth).value) < 0.35 * spread).all()
    covered = (abs(run.values["params"] - truth) < 1.96 * run.values["errors"]).mean(axis=0)
    assert ((covered > 0.88) & (covered < 0.99)).all()
    assert (spread[1] < spread[0]).all()
    assert_allclose(run.mean("shocks").value, [0.5, 0.25], atol=0.04)


def test_it_lowers_for_accelerators_and_stays_in_float32():
    def fit_both(y, x):
        model = PoissonFE(y, x, time_effects=True, mean=additive, start={"slope": 0.5, "lift": 0.1})
        return one_step(EfficientPoissonFE(model, model.start)).cov, model.cluster_sums(model.start)

    program = jax.export.export(jax.jit(jax.vmap(fit_both)), platforms=["cuda", "tpu"])
    exported = program(Y[None].astype("float32"), X[None].astype("float32"))
    assert {value.dtype.name for value in exported.out_avals} == {"float32"}
    assert "callback" not in exported.mlir_module()
    assert "lapack" not in exported.mlir_module()
