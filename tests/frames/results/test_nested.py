"""Fixed parameters against the model with their values written in, and restricted fits against dense formulas."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from front_ends import compilations
from numpy.testing import assert_allclose

import jaxgmm as jg


def sample(seed, n=150):
    rng = np.random.default_rng(seed)
    z1, z2, w, v, e = rng.normal(size=(5, n))
    x = z1 + z2 + v
    columns = {"y": 1 + 0.6 * x + 0.4 * w + (v + e) * (1 + abs(z1) / 2), "x": x, "w": w, "z1": z1, "z2": z2}
    return pd.DataFrame(columns | {"g": np.arange(n) // 5, "t": np.arange(n) % 5, "f": 1 + np.arange(n) % 3})


DATA, FORMULA, RESTRICTION = sample(0), "y ~ w + [x ~ z1 + z2]", "x + w = 1"
START, OPTIONS = {"a": 0.0, "power": 2.0, "b": 0.0}, {"cluster": "g", "weights": "f"}


def moments(theta, obs):
    """Its derivative by the power is NaN, as x can be negative."""
    error = obs["y"] - theta["a"] - theta["b"] * obs["x"] ** theta["power"]
    return error * jnp.array([1, obs["z1"], obs["z2"]])


@pytest.fixture(scope="module")
def held():
    return jg.gmm(moments, DATA, START, fixed={"power": 1}, **OPTIONS)


@pytest.fixture(scope="module")
def fit():
    return jg.iv(FORMULA, DATA)


def test_a_fixed_parameter_is_one_that_is_written_into_the_model(held):
    written = jg.iv("y ~ [x ~ z1 + z2]", DATA, **OPTIONS)
    plain = jg.gmm(lambda theta, obs: moments({**theta, "power": 1}, obs), DATA, {"a": 0.0, "b": 0.0}, **OPTIONS)
    assert_allclose(held.tidy().loc[["a", "b"]], plain.tidy(), rtol=1e-6)
    assert_allclose(held.tidy().loc["power"], [1, 0, np.nan, np.nan, 1, 1])
    assert held.j_stat.df == written.j_stat.df
    assert_allclose(held.j_stat.stat, plain.j_stat.stat)
    assert_allclose(held.wald("b + power = 1.5").pval, plain.wald("b = 0.5").pval, rtol=1e-6)
    assert_allclose(held.wald(lambda theta: theta["b"] * theta["power"]).stat, plain.wald("b").stat, rtol=1e-6)
    assert_allclose(held.derive("b * power").std_errors, plain.std_errors["b"], rtol=1e-6)
    assert held.conventions["Fixed"] == "power = 1"
    with pytest.raises(ValueError, match="power is fixed"):
        held.profile("power")
    with pytest.raises(ValueError, match="only what is fixed"):
        held.wald("power = 1")


@pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")
def test_another_value_compiles_nothing_and_a_refit_can_trace_it(held):
    with compilations() as names:
        cubic = jg.gmm(moments, DATA, START, fixed={"power": 3.0}, **OPTIONS)
    assert not names

    def estimates(power):
        draw = held.refit({}, fixed={"power": power})
        return jnp.stack([draw.params[name] for name in START])

    with jax.enable_x64(True):
        assert_allclose(jax.jit(jax.vmap(estimates))(np.array([1.0, 3.0])), [held.params, cubic.params], rtol=1e-6)
    with pytest.raises(ValueError, match="b is free"):
        held.refit({}, fixed={"b": 1})


def test_an_estimate_has_a_derivative_by_a_fixed_value():
    def predicted(theta):
        return jnp.array([theta["a"] * theta["c"], theta["a"]])

    fit = jg.minimum_distance(predicted, [3.0, 1.0], np.eye(2), {"a": 0.0, "c": 0.0}, fixed={"c": 2.0})
    with jax.enable_x64(True):
        slope = jax.jit(jax.grad(lambda c: fit.refit({}, fixed={"c": c}).params["a"]))(2.0)
    assert_allclose(slope, 3 / 5 - 7 * 4 / 25)  # of a = (3 c + 1) / (c² + 1)


def test_fixing_can_identify_a_model_and_keeps_the_bounds_of_the_others():
    def predicted(theta):
        return theta["a"][0] + theta["a"][1] * jnp.array([1.0, 2.0]) + theta["c"]

    start, bounds = {"a": np.zeros(2), "c": 0.0}, {"a": (0, 9), "c": (0, None)}
    fit = jg.minimum_distance(predicted, [3.0, 4.5], np.eye(2), start, fixed={"a[0]": 1, "c": 0.5}, bounds=bounds)
    assert_allclose(fit.params, [1, 1.5, 0.5])
    assert_allclose(fit.std_errors, [0, 5**-0.5, 0])
    assert fit.j_stat.df == 1


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"pwer": 1}, "'pwer', which is no parameter. Did you mean 'power'"),
        ({"power": np.nan}, "finite number for power"),
        ({"power": [1, 2]}, "finite number for power"),
        (["power"], "must be a dict"),
        (START, "nothing free"),
    ],
)
def test_what_cannot_be_fixed_is_named(fixed, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jg.gmm(moments, DATA, START, fixed=fixed)
    with pytest.raises(jg.EstimationError, match="use restrict"):
        jg.iv(FORMULA, DATA, fixed=fixed)


def dense(weights, first=None):
    """Two steps, the second under the restriction. Also return P of both, Ω and the first estimate."""
    y, ones = DATA["y"].to_numpy(), np.ones(len(DATA))
    x, z = (np.column_stack([ones, DATA[names]]) for names in (["w", "x"], ["w", "z1", "z2"]))
    slope, total = z.T * weights @ x, z.T * weights @ y
    origin, basis = np.array([0, 0, 1]), np.array([[1, 0], [0, 1], [0, -1]])

    def projection(covariance, basis):
        weighted = np.linalg.solve(covariance, slope @ basis).T
        return basis @ np.linalg.solve(weighted @ slope @ basis, weighted)

    one = projection(z.T * weights @ z, np.eye(3))
    first = one @ total if first is None else first
    omega = z.T * weights * (y - x @ first) ** 2 @ z
    two = projection(omega, basis)
    return origin + two @ (total - slope @ origin), one, two, omega, first


def derivative(function, point):
    return np.column_stack([(function(point + h) - function(point - h)) / 2e-5 for h in 1e-5 * np.eye(len(point))])


def test_a_restricted_fit_keeps_the_weight_and_corrects_for_its_noise(fit):
    restricted, ones = fit.restrict(RESTRICTION), np.ones(len(DATA))
    estimate, one, two, omega, first = dense(ones)
    whole = two + derivative(lambda first: dense(ones, first)[0], first) @ one
    assert_allclose(restricted.params, estimate)
    assert_allclose(restricted.cov, whole @ omega @ whole.T, rtol=1e-6)
    assert restricted.j_stat.df == 2
    assert_allclose(restricted.j_stat.stat - fit.j_stat.stat, fit.qlr(RESTRICTION).stat)
    both = f"{RESTRICTION}, Intercept = 1.1"
    assert_allclose(restricted.qlr("Intercept = 1.1").stat, fit.qlr(both).stat - fit.qlr(RESTRICTION).stat)
    assert_allclose(restricted.restrict("Intercept = 1.1").tidy(), fit.restrict(both).tidy())
    assert_allclose(restricted.wald("x = 0.5").stat, restricted.wald("w = 0.5").stat)
    assert_allclose(restricted.residuals(), DATA["y"] - restricted.predict())
    assert RESTRICTION in str(restricted.summary())
    assert RESTRICTION in str(jg.compare([fit, restricted]))
    assert_allclose(pickle.loads(pickle.dumps(restricted)).wald("x = 0.5").stat, restricted.wald("x = 0.5").stat)


def test_the_doubly_corrected_variance_sums_the_squared_influences():
    restricted = jg.iv(FORMULA, DATA, covariance="doubly_corrected").restrict(RESTRICTION)
    influence = derivative(lambda weights: dense(weights)[0], np.ones(len(DATA)))
    assert_allclose(restricted.cov, influence @ influence.T, rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "one_step", **OPTIONS},
        {"covariance": "homoskedastic", "small_sample": True},
        {"estimator": "cue", "hac_lags": 2},
    ],
)
def test_where_no_weight_is_kept_it_is_the_fit_with_the_restriction_substituted(options):
    restricted = jg.iv(FORMULA, DATA, **options).restrict(RESTRICTION)
    data = DATA.assign(rest=DATA["y"] - DATA["x"], gap=DATA["w"] - DATA["x"])
    substituted = jg.iv("rest ~ [gap ~ w + z1 + z2]", data, **options)
    assert_allclose(restricted.tidy()[:2], substituted.tidy(), rtol=1e-5)
    assert restricted.j_stat.df == substituted.j_stat.df
    if "covariance" not in options:
        assert_allclose(restricted.j_stat.pval, substituted.j_stat.pval, rtol=1e-6)


def test_a_bound_that_a_restricted_estimate_meets_is_not_passed_over():
    fit = jg.iv(FORMULA, DATA, bounds={"Intercept": (-9, 9), "w": (-9, 9), "x": (0.6, 9)})
    with pytest.warns(jg.EstimationWarning, match="a bound holds w, x"):
        restricted = fit.restrict("x + w = 0")
    assert_allclose(restricted.tidy(), fit.restrict("x = 0.6, w = -0.6").tidy().mask(restricted.tidy().isna()))
    assert restricted.std_errors.isna().tolist() == [False, True, True]


def test_a_refit_is_restricted_as_a_result_is(fit):
    new = sample(1)

    def numbers(found):
        mean = found.average(lambda theta, obs: theta["x"] * obs["w"])
        return [found.params["x"], found.std_errors["x"], found.j_stat.pval, found.nobs, mean.std_errors["average"]]

    def replicate(columns, value):
        return numbers(fit.refit(columns, rows=120).restrict([[0, 1, 1]], value))

    columns = {name: new[name].to_numpy() for name in new.columns[:5]}
    expected = numbers(jg.iv(FORMULA, new[:120]).restrict(RESTRICTION))
    with jax.enable_x64(True):
        assert_allclose(jax.jit(replicate)(columns, 1.0), expected)
    assert_allclose(fit.restrict(RESTRICTION).refit(columns, rows=120).params["x"], expected[0])


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("x = 1, 2 * x = 1", "contradict each other"),
        ("x + w = 1, 2 * x + 2 * w = 2", "repeat each other"),
        ("x = 1, w = x, Intercept = 0", "nothing free"),
        ("x * w = 1", "linear restrictions"),
        ("x + ww = 1", "'ww' is not a parameter"),
        ([[1, 1]], "needs 3 finite columns"),
    ],
)
def test_what_cannot_be_imposed_is_named(fit, hypothesis, message):
    with pytest.raises(ValueError, match=message):
        fit.restrict(hypothesis)
