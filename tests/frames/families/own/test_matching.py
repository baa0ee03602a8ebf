"""Minimum distance, simulated moments, and sensitivity."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxgmm as jg

DESIGN = np.array([[1.0, 0], [1, 1], [1, 2], [1, 4]])
STATISTICS = pd.Series([1.0, 1.4, 2.3, 2.9], list("abcd"))
VARIANCE = np.diag([0.01, 0.04, 0.02, 0.09]) + 0.01


def line(theta):
    return DESIGN @ theta


@pytest.mark.parametrize("weight", ["efficient", "diagonal"])
def test_minimum_distance_is_weighted_least_squares(weight):
    shuffled = pd.DataFrame(VARIANCE, STATISTICS.index, STATISTICS.index).iloc[::-1, [1, 0, 3, 2]]
    fit = jg.minimum_distance(line, STATISTICS, shuffled, [0, 0], weight=weight)
    w = np.linalg.inv(VARIANCE if weight == "efficient" else VARIANCE * np.eye(4))
    effect = np.linalg.solve(DESIGN.T @ w @ DESIGN, DESIGN.T @ w)
    assert_allclose(fit.params, effect @ STATISTICS)
    assert_allclose(fit.cov, effect @ VARIANCE @ effect.T)
    assert_allclose(fit.sensitivity()[list("abcd")], effect)
    scaled = effect * np.sqrt(np.diag(VARIANCE)) / fit.std_errors.to_numpy()[:, None]
    bars = jg.plots.sensitivity(fit, ax=Figure().add_subplot()).patches
    assert_allclose([bar.get_width() for bar in bars], scaled.ravel())
    with pytest.raises(jg.EstimationError, match="needs data"):
        fit.bootstrap()
    with pytest.raises(ValueError, match="another order"):
        fit.refit({"covariance": shuffled})
    with pytest.raises(ValueError, match=r"use np\.diag"):
        jg.minimum_distance(line, STATISTICS, shuffled, [0, 0], weight=np.diag(w))
    if weight == "efficient":
        gap = STATISTICS - DESIGN @ fit.params
        assert_allclose(fit.j_stat.stat, gap @ w @ gap)
        assert pickle.loads(pickle.dumps(fit)).wald("theta[0] = 1") == fit.wald("theta[0] = 1")


@pytest.mark.parametrize("labels", [pd.RangeIndex(4), pd.RangeIndex(1, 5), None], ids=str)
def test_frames_are_matched_by_numbered_labels_too(labels):
    statistics = STATISTICS.to_numpy() if labels is None else STATISTICS.set_axis(labels)
    rows = slice(None) if labels is None else [2, 0, 3, 1]
    covariance, weight = (pd.DataFrame(x, labels, labels).iloc[rows, ::-1] for x in (VARIANCE, VARIANCE))
    fit = jg.minimum_distance(line, statistics, covariance, [0, 0], weight=weight)
    effect = np.linalg.solve(DESIGN.T @ VARIANCE @ DESIGN, DESIGN.T @ VARIANCE)
    assert_allclose(fit.params, effect @ STATISTICS)
    assert_allclose(fit.cov, effect @ VARIANCE @ effect.T)


def test_a_weight_is_matched_to_the_covariance_if_the_statistics_have_no_labels():
    frame = pd.DataFrame(VARIANCE, STATISTICS.index, STATISTICS.index)
    weight = frame * np.diag([1, 2, 3, 4])
    fit = jg.minimum_distance(line, STATISTICS.to_numpy(), frame, [0, 0], weight=weight.iloc[::-1, ::-1])
    assert_allclose(fit.params, np.linalg.solve(DESIGN.T @ weight @ DESIGN, DESIGN.T @ weight @ STATISTICS))


@pytest.mark.parametrize("seed", range(4))
def test_rounding_to_float32_does_not_make_the_variance_of_shares_regular(seed):
    shares = np.random.default_rng(seed).dirichlet(np.ones(4))
    with pytest.raises(ValueError, match="for the efficient weight"):
        jg.minimum_distance(line, shares, (np.diag(shares) - np.outer(shares, shares)).astype("float32"), [0, 0])


@pytest.mark.parametrize("misspecified", [False, True])
@pytest.mark.parametrize(("weight", "kept"), [("diagonal", [1, 1, 1, 1]), ("identity", [0, 1, 1, 1])])
def test_a_singular_covariance_gives_a_sandwich_and_no_j_test(weight, kept, misspecified):
    loadings = np.array([[0.1, 0.2, 0.1, 0.3], [0.1, -0.1, 0.2, 0.1]]) * kept
    variance = loadings.T @ loadings
    fit = jg.minimum_distance(line, STATISTICS, variance, [0, 0], weight=weight, misspecified=misspecified)
    w = 1 / np.diag(variance) if weight == "diagonal" else 1
    effect = np.linalg.solve(DESIGN.T * w @ DESIGN, DESIGN.T * w)
    assert_allclose(fit.params, effect @ STATISTICS)
    assert_allclose(fit.cov, effect @ variance @ effect.T)
    assert not fit.j_stat.available
    assert "no J test" in str(fit.summary())
    assert 0 < fit.hansen_jagannathan().pval < 1


def test_errors_under_misspecification_follow_the_estimate_itself():
    def curve(theta):
        return jnp.exp(theta[0] * DESIGN[:, 1])

    def fit(statistics):
        return jg.minimum_distance(curve, statistics, VARIANCE, [0], weight="identity", misspecified=True)

    effect = [(fit(STATISTICS + step).params - fit(STATISTICS - step).params).item() / 2e-3 for step in np.eye(4) / 1e3]
    assert_allclose(fit(STATISTICS).cov, effect @ VARIANCE @ effect, rtol=1e-4)


def test_simulated_moments_keep_their_draws_and_count_their_noise():
    y, simulations = 3 + np.random.default_rng(0).normal(size=5000), 2

    def simulate(theta, key, obs):
        return {"y": theta["mean"] + jax.random.normal(key)}

    fit = jg.simulated_moments(simulate, lambda obs: obs["y"], {"y": y}, {"mean": 0}, simulations, estimator="one_step")
    assert_allclose(fit.std_errors, np.sqrt((1 + 1 / simulations) / 5000), rtol=0.03)
    assert 0 < abs(fit.params["mean"] - y.mean()) < 3 / np.sqrt(simulations * 5000)
    assert_allclose(fit.refit({"y": y + 1}).params["mean"], fit.params["mean"] + 1)


@pytest.mark.parametrize(
    "step",
    [lambda y: y == 0, lambda y: y != 0, lambda y: jnp.digitize(y, np.array([0.5, 1])), lambda y: jnp.signbit(y - 1)],
)
def test_a_matched_share_is_said_to_jump(step):
    def censored(theta, key, obs):
        return {"y": jnp.maximum(0, theta + jax.random.normal(key))}

    y = np.maximum(0, 0.3 + np.random.default_rng(0).normal(size=500))
    with pytest.warns(jg.EstimationWarning) as caught:
        jg.simulated_moments(censored, lambda obs: [obs["y"], step(obs["y"])], {"y": y}, 0.0, estimator="one_step")
    assert any("Moment 1 (counting from 0) is not smooth" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jg.minimum_distance(line, STATISTICS, np.ones((4, 4)), [0, 0]), "positive definite"),
        (lambda: jg.minimum_distance(line, STATISTICS, 2 - np.eye(4), [0, 0], weight="identity"), "negative variance"),
        (lambda: jg.minimum_distance(line, STATISTICS, np.diag([1, 0, 1, 1]), [0, 0], weight="diagonal"), "'b' has a"),
        (lambda: jg.minimum_distance(line, STATISTICS.set_axis(range(1, 5)), pd.DataFrame(VARIANCE), [0, 0]), "labels"),
        (lambda: jg.minimum_distance(line, STATISTICS * 1j, VARIANCE, [0, 0]), "complex"),
        (lambda: jg.minimum_distance(lambda t: line(t) * 1j, STATISTICS, VARIANCE, [0, 0]), "complex"),
        (lambda: jg.minimum_distance(line, STATISTICS, np.ones(4), [0, 0]), "np.diag"),
        (lambda: jg.minimum_distance(lambda t: t[2] * DESIGN[:, 1], STATISTICS, VARIANCE, [0, 0]), "past the end"),
        (lambda: jg.minimum_distance(line, STATISTICS[:3], VARIANCE[:3, :3], [0, 0]), "4 values for 3"),
        (lambda: jg.minimum_distance(line, STATISTICS, VARIANCE, [0, 0], cluster="g"), "does not apply"),
        (lambda: jg.simulated_moments(lambda t, *_: {"x": t[0]}, lambda o: o["y"], {"y": [1, 2]}, [0]), "no column"),
        (lambda: jg.simulated_moments(lambda t, *_: {"y": t}, lambda o: o["y"], {"y": [1, 2]}, [0]), "draw one"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_sensitivity_is_to_the_instruments_as_named_even_if_they_were_orthogonalised():
    year, u, v = np.arange(2000.0, 2020).repeat(5), *np.random.default_rng(0).normal(size=(2, 100))
    x = (year - 2010) ** 2 / 30 + v
    fit = jg.iv("y ~ [x ~ year + I(year**2)]", {"y": x + u, "x": x, "year": year}, estimator="one_step")
    assert "orthogonalised" in fit.conventions["Instruments"]
    z, regressors = year[:, None] ** np.arange(3), np.column_stack([np.ones(100), x])
    basis, triangle = np.linalg.qr(z)
    effect = np.linalg.pinv(basis.T @ regressors) @ np.linalg.inv(triangle).T
    rows = z * fit.residuals().to_numpy()[:, None]
    assert_allclose(fit.sensitivity(), 100 * effect, rtol=1e-6)
    scaled = effect * np.linalg.norm(rows, axis=0) / fit.std_errors.to_numpy()[:, None]
    assert_allclose(fit.sensitivity(standardized=True), scaled, rtol=1e-6)
    assert_allclose(fit.moments["mean"], rows.mean(axis=0), rtol=1e-5, atol=1e-9)
