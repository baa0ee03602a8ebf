"""derivatives="numerical": moments that jump, and functions that run on the host."""

import math
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxgmm as jg

N = 600
NUMERICAL = {"derivatives": "numerical"}


def sample(seed):
    z1, z2, u, v = np.random.default_rng(seed).normal(size=(4, N))
    x = (z1 + z2 + u) / 2 + v / 2
    columns = {"y": 1 + x + u, "c": np.exp(x / 2) + u / 2, "x": x, "z1": z1, "z2": z2}
    return columns | {"g": np.arange(N) // 10, "w": 1 + np.arange(N) % 3}


DATA, START = sample(0), {"a": 0.0, "b": 0.0}


def median(theta, obs):
    return (obs["y"] <= theta["a"] + theta["b"] * obs["x"]) - 0.5


def exponential(theta, obs, xp=jnp):
    error = obs["c"] - xp.exp(theta["a"] + theta["b"] * obs["x"])
    return xp.stack([error, error * obs["z1"], error * obs["z2"]], axis=-1)


def in_numpy(theta, obs):
    return exponential(theta, obs, np)


@pytest.fixture(scope="module")
def quantile():
    return jg.nonlinear_iv(median, DATA, START, "z1 + z2", **NUMERICAL)


@pytest.fixture(scope="module")
def smooth():
    return jg.gmm(exponential, DATA, START, covariance="uncorrected")


def assert_alike(fit, other, errors=0.03):
    np.testing.assert_allclose((fit.params - other.params) / other.std_errors, 0, atol=2e-3)
    np.testing.assert_allclose(fit.std_errors, other.std_errors, rtol=errors)


def test_the_errors_of_an_iv_median_are_those_of_its_density(quantile):
    """Given z and u = 0, x has the mean (z1 + z2) / 2. So Γ = n φ(0) E[z (1, (z1 + z2) / 2)], and Ω = n I / 4."""
    expected = 0.5 / stats.norm.pdf(0) / np.sqrt(N * np.array([1, 0.5]))
    np.testing.assert_allclose(quantile.std_errors, expected, rtol=0.3)
    assert (abs(quantile.params - 1) < 3 * expected).all()
    assert "secants" in quantile.conventions["Derivatives"]
    assert "host" not in quantile.conventions["Derivatives"]
    assert quantile.conventions["Variance"].startswith("uncorrected")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(quantile)).residuals(), quantile.residuals())


def test_intervals_cover_whatever_the_units(quantile):
    def replicate(key):
        unit = 10 ** jax.random.uniform(jax.random.fold_in(key, 1), minval=-4, maxval=4)
        u, v = jax.random.normal(key, (2, N))
        x = (DATA["z1"] + DATA["z2"] + u + v) / 2
        draw = quantile.refit({"y": 1 + x + u, "x": x * unit})
        return {"t": (draw.params["b"] - 1 / unit) / draw.std_errors["b"], "ok": draw.ok}

    run = jg.simulate(replicate, 300, seed=0).values
    assert run["ok"].mean() > 0.98
    assert 0.9 < (abs(run["t"]) < 1.96).mean() < 0.985


def test_a_refit_is_the_fit_and_has_no_derivative(quantile):
    again = quantile.refit({"y": DATA["y"]})
    np.testing.assert_allclose([again.params["b"], again.std_errors["b"]], quantile.tidy().iloc[1, :2], rtol=1e-6)
    with jax.enable_x64(True), pytest.raises(TypeError, match="cannot be differentiated"):
        jax.jacfwd(lambda shift: quantile.refit({"y": DATA["y"] + shift}).params["a"])(0.0)


def test_the_score_test_of_a_jumping_fit_agrees_with_wald(quantile):
    assert 2 < quantile.lm(f"b = {quantile.params['b'] + 3 * quantile.std_errors['b']}").stat ** 0.5 < 4


@pytest.mark.parametrize(
    "options",
    [{"cluster": "g", "weights": "w"}, {"hac": jg.HAC()}, {"estimator": "cue"}, {"bounds": {"b": (None, 0.3)}}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The estimate of b lies on its upper bound")
def test_smooth_moments_give_what_autodiff_does(options):
    fit = jg.gmm(exponential, DATA, START, **options, **NUMERICAL)
    exact = jg.gmm(exponential, DATA, START, covariance="uncorrected", **options)
    np.testing.assert_allclose(fit.params, exact.params, atol=1e-5)
    np.testing.assert_allclose(fit.std_errors, exact.std_errors, rtol=0.06)
    np.testing.assert_allclose(fit.j_stat.stat, exact.j_stat.stat, rtol=1e-3)


def test_numpy_runs_on_the_host_and_must_stay_as_it_was(smooth):
    shift = [0.0]
    fit = jg.gmm(lambda theta, obs: in_numpy(theta, obs) + shift[0], DATA, START, vectorized=True, **NUMERICAL)
    assert_alike(fit, smooth)
    assert "host" in fit.conventions["Derivatives"]
    np.testing.assert_allclose(fit.refit({"c": 2 * DATA["c"]}).params["a"], fit.params["a"] + np.log(2), atol=1e-5)
    shift[0] = 1.0
    with pytest.raises(Exception, match="no longer computes what it did"):
        fit.refit({"c": DATA["c"]})


def test_a_row_on_the_host_may_branch_index_and_leave_its_domain():
    y = np.random.default_rng(1).lognormal(size=40)
    data = {"y": np.r_[np.nan, y], "other": np.r_[1, y[::-1]], "code": np.arange(41) % 2}

    def moments(theta, obs):
        return [math.log(theta["m"]) - math.log(obs[("y", "other")[obs["code"]]])]

    with pytest.warns(jg.EstimationWarning, match="Dropped"):
        fit = jg.gmm(moments, data, {"m": 30.0}, missing="drop", estimator="one_step", **NUMERICAL)
    logs = np.log(np.where(data["code"], data["other"], data["y"])[1:])
    np.testing.assert_allclose(fit.params["m"], np.exp(logs.mean()), rtol=1e-5)
    np.testing.assert_allclose(fit.std_errors["m"], np.exp(logs.mean()) * logs.std() / 40**0.5, rtol=0.1)


def test_minimum_distance_through_scipy_stays_within_its_bounds():
    def roots(theta):
        assert theta["k"] >= 1
        return {"second": theta["k"], "first": optimize.brentq(lambda x: x**2 - theta["k"], 0, 10)}

    given = {"first": 1.02, "second": 1.0404}, 0.01 * np.eye(2), {"k": 3.0}
    fit = jg.minimum_distance(roots, *given, bounds={"k": (1, None)}, **NUMERICAL)
    np.testing.assert_allclose(fit.params["k"], 1.0404, rtol=1e-5)
    np.testing.assert_allclose(fit.std_errors["k"], 0.1 / np.sqrt(1 + 0.25 / 1.0404), rtol=0.02)


def test_counted_choices_have_nearly_the_errors_of_their_probabilities():
    def choose(theta, key, obs):
        return {"d": theta["a"] + theta["b"] * obs["z1"] > jax.random.normal(key)}

    def probit(theta, obs):
        return (obs["d"] - jax.scipy.stats.norm.cdf(theta["a"] + theta["b"] * obs["z1"])) * jnp.array([1, obs["z1"]])

    data = {"d": DATA["z1"] / 2 > DATA["z2"], "z1": DATA["z1"]}
    fit = jg.simulated_moments(choose, lambda o: [o["d"], o["d"] * o["z1"]], data, START, 10, starts=3, **NUMERICAL)
    exact = jg.gmm(probit, data, START)
    np.testing.assert_allclose(fit.std_errors, exact.std_errors * 1.1**0.5, rtol=0.15)
    assert (abs(fit.params - exact.params) < exact.std_errors).all()
    assert len(fit.minima) == 1


def test_a_parameter_without_effect_is_named():
    with pytest.raises(jg.EstimationError, match="do not depend on idle"):
        jg.nonlinear_iv(median, DATA, {"a": 0.0, "idle": 1.0, "b": 0.0}, "z1 + z2", **NUMERICAL)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jg.gmm(exponential, DATA, START, covariance="corrected", **NUMERICAL), "second derivatives"),
        (lambda: jg.gmm(exponential, DATA, START, covariance="jackknife", **NUMERICAL), "jackknife fails"),
        (lambda: jg.gmm(exponential, DATA, START, derivatives="finite"), "must be one of"),
        (lambda: jg.minimum_distance(abs, [1.0], [[1.0]], 1.0, misspecified=True, **NUMERICAL), "misspecified"),
        (lambda: jg.iv("y ~ x", DATA, **NUMERICAL), "derivatives does not apply to iv"),
        (lambda: jg.gmm(in_numpy, DATA, START), "derivatives='numerical'"),
        (lambda: jg.nonlinear_iv(median, DATA, START, "z1 + z2"), "not smooth.*derivatives='numerical'"),
        (lambda: jg.gmm(lambda t, o: float(o["y"] - t) + np.random.rand(), DATA, 0.0, **NUMERICAL), "other results"),
        (lambda: jg.gmm(lambda t, o: float(t) - o["nothing"], DATA, 0.0, **NUMERICAL), "no column 'nothing'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError, jg.EstimationError), match=message):
        call()


@pytest.mark.parametrize(("bandwidth", "is_sharp"), [(1e-4, True), (501 ** (-1 / 3), False)])
def test_too_sharp_a_sigmoid_gets_a_warning(bandwidth, is_sharp):
    y = np.random.default_rng(0).normal(size=501)
    data = {"y": y, "h": np.full(501, bandwidth)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jg.gmm(lambda t, o: jax.nn.sigmoid((t["m"] - o["y"]) / o["h"]) - 0.5, data, {"m": np.median(y)})
    assert any("not smooth" in str(w.message) and "'numerical'" in str(w.message) for w in caught) == is_sharp
