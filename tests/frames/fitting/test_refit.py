"""`refit` against the labelled call, which pads its arrays where `refit` does not."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from front_ends import FITS, KEYS, compilations, sample
from numpy.testing import assert_allclose

import jaxgmm as jg

OLD, NEW = (sample(seed).query("id < 100") for seed in (0, 1))


def columns(data):
    return {name: data[name].to_numpy(float) for name in "yxzn"}


def report(draw):
    return [jnp.stack([table[name] for name in draw.names]) for table in (draw.params, draw.std_errors, draw.pvalues)]


def assert_same(found, fit):
    for values, expected in zip(found, (fit.params, fit.std_errors, fit.pvalues), strict=True):
        assert_allclose(values, expected, rtol=2e-5, atol=1e-9)


@pytest.mark.parametrize("name", FITS)
def test_a_subsample_or_other_zero_units_compile_nothing(name):
    """It is here to share its programs with the next test."""
    FITS[name](OLD).summary()
    fewer = NEW.query("id >= 7")
    with compilations() as names:
        FITS[name](fewer.assign(n=fewer["n"] * (fewer["id"] % 50 > 0))).summary()
    assert not names


@pytest.mark.parametrize("name", FITS)
def test_a_refit_equals_the_labelled_call(name):
    fit, rows = FITS[name](OLD), (OLD["t"] < (3 if name == "moving" else 5)).to_numpy()
    new = {column: values[rows] for column, values in columns(NEW).items()}
    if name == "own":
        new = {"y": new["y"], "pair": np.column_stack([new["x"], new["n"]])}
    spoilt = new | {"y": new["y"] * np.nan} | ({} if name == "own" else {"n": new["n"] * np.nan})
    with jax.enable_x64(True):
        both = jax.tree.map(lambda *values: np.stack(values), new, spoilt)
        found, ok = jax.device_get(jax.jit(jax.vmap(lambda new: (report(draw := fit.refit(new)), draw.ok)))(both))
    assert_same([values[0] for values in found], FITS[name](NEW))
    assert ok.tolist() == [True, False]


def test_tests_have_the_factors_and_laws_of_the_labelled_call():
    def fit(data):
        options = {"cluster": "g", "inference": "large_g", "small_sample": True, "collapse": True}
        return jg.dynamic_panel("y ~ lag(y, 1) + x", data, **KEYS, **options)

    def tests(result):
        listed = result.j_stat, result.serial_correlation(2), result.sargan, result.wald("x = 1"), result.lm("x = 1")
        return [(test.stat, test.pval) for test in listed]

    grids = {name: NEW.pivot(index="id", columns="t", values=name).fillna(9).to_numpy() for name in "yx"}
    original, expected = fit(OLD), fit(NEW)
    draw = original.refit(grids)  # outside any trace, and in float64 although that is off here
    assert isinstance(draw.params["x"], jax.Array)
    assert_allclose(tests(draw), tests(expected), rtol=1e-8)
    assert_allclose(draw.conf_int(level=0.9)["x"], expected.conf_int(level=0.9).loc["x"], rtol=1e-8)
    assert_allclose(draw.cov, expected.cov, rtol=1e-8)
    assert pickle.loads(pickle.dumps(original)).params.equals(original.params)


def test_units_that_were_always_zero_count_again():
    def fit(data):
        return jg.poisson_fe("n ~ x", data, **KEYS, cluster="g", inference="large_g", small_sample=True)

    before, after = OLD.assign(n=OLD["n"] * (OLD["id"] > 8)), NEW.assign(n=NEW["n"] * (NEW["id"] < 95))
    draw = fit(before).refit(after)
    assert_same([[table["x"]] for table in (draw.params, draw.std_errors, draw.pvalues)], fit(after))


def test_a_variance_that_was_withheld_stays_so():
    with pytest.warns(jg.EstimationWarning, match="zero by construction|Very few"):
        fit = jg.iv("y ~ I(g % 2)", OLD.assign(two=OLD["g"] % 2), cluster="two", estimator="one_step")
    assert fit.std_errors.isna().all()
    assert np.isnan(list(fit.refit({"y": NEW["y"]}).std_errors.values())).all()


@pytest.mark.parametrize(
    ("formula", "new", "message"),
    [
        ("y ~ x.rank()", {"x": NEW["x"]}, r"cannot compute x.rank\(\) from new values of x"),
        ("y ~ x", {"lag(x, 1)": NEW["x"]}, "no column 'lag"),
        ("y ~ x", {"g": NEW["g"] + 1}, "it is the fit's cluster"),
        ("y ~ x", {"z": NEW["z"]}, "uses none of these"),
        ("y ~ x", {"y": np.zeros(569)}, r"'y' needs shape \(4\d\d,\)"),
        ("y ~ x", {"y": NEW["y"].sort_index()}, "index of 'y' differs"),
    ],
)
def test_what_cannot_be_repeated_is_refused_by_name(formula, new, message):
    with pytest.raises(ValueError, match=message):
        jg.iv(formula, OLD, cluster="g").refit(new)


def test_bounds_by_keyword_and_means_of_the_rows_kept():
    formula, new = "y ~ np.clip(x, a_min=-9, a_max=9) + center(n)", NEW.assign(x=20 * NEW["x"])
    draw, expected = jg.iv(formula, OLD).refit({"x": new["x"]}, rows=300), jg.iv(formula, OLD.assign(x=new["x"])[:300])
    assert_same(report(draw), expected)


def test_a_front_end_inside_simulate_points_to_refit():
    with pytest.raises(TypeError, match="refit"):
        jg.simulate(lambda key: jg.iv("y ~ 1", {"y": jax.random.normal(key, (50,))}).params, 2)
    with pytest.raises(TypeError, match="refit"):
        jax.vmap(lambda y: jg.iv("y ~ 1", {"y": y}).params)(np.ones((2, 50)))


def test_an_iteration_without_a_root_fails_the_refit():
    with pytest.warns(jg.EstimationWarning, match="no root"):
        fit = jg.clustered_panel("y ~ lag(y, 1)", OLD, **KEYS, estimator="iterated", max_rounds=1)
    draw = fit.refit({})
    assert int(draw.status) == jg.core.Status.NOT_CONVERGED
    assert np.isnan(draw.params["lag(y, 1)"])


def test_the_test_of_strict_exogeneity_is_repeated_too():
    def run(data):
        return jg.strict_exogeneity("y ~ x", data, **KEYS, shifts=2, cluster="g", draws=49)

    found, expected = run(OLD).refit(NEW), run(NEW)
    assert_allclose([found.stat, found.pval], [expected.stat, expected.pval], rtol=1e-6)


def test_the_pure_layers_name_a_moment_functions_parameters():
    def moments(theta, obs):
        return (obs["y"] - theta["slope"] * obs["x"] - theta["constant"]) * jnp.array([1, obs["x"], obs["n"]])

    start = {"slope": 0.0, "constant": 0.0}
    expected = jg.gmm(moments, OLD, start)

    @jax.jit
    def named(data, null):
        fit = jg.inference.by_name(jg.core.estimate(jg.models.MomentFunction(moments, data, start)))
        tests = fit.wald("slope = 1").pval, fit.wald(lambda theta: theta["slope"], null).pval
        return fit.params, fit.core.params, tests

    with jax.enable_x64(True):
        params, flat, tests = jax.device_get(named(columns(OLD), 1.0))
    assert_allclose(pd.Series(params, dtype=float)[expected.params.index], expected.params, rtol=1e-6)
    assert_allclose(flat, expected.params[["constant", "slope"]], rtol=1e-6)
    assert_allclose(tests, expected.wald("slope = 1").pval, rtol=1e-4)
