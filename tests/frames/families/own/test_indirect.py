"""Indirect inference, against a model whose statistics have a known mean and variance."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgmm as jg

T, START = 400, {"mean": 0.0, "ma": 0.1}
SHOCKS = np.random.default_rng(0).normal(size=T + 1)
DATA = {"y": 1 + SHOCKS[1:] + 0.4 * SHOCKS[:-1]}


def moving_average(theta, shocks):
    return {"y": theta["mean"] + shocks[1:] + theta["ma"] * shocks[:-1]}


def simulate(theta, key, data):
    return moving_average(theta, jax.random.normal(key, (T + 1,)))


def statistics(sample):
    y = sample["y"] - sample["y"].mean()
    return {"mean": sample["y"].mean(), "variance": y @ y / T, "covariance": y[1:] @ y[:-1] / T}


@pytest.fixture(scope="module")
def fit():
    return jg.indirect_inference(simulate, statistics, DATA, START, simulations=2)


def expected_errors(ma, simulations):
    """Bartlett's formulas for the autocovariances of an MA(1), whose slopes in its coefficient are 2 ma and 1."""
    g0, g1, slope = 1 + ma**2, ma, np.array([2 * ma, 1])
    variance = np.array([[2 * g0**2 + 4 * g1**2, 4 * g0 * g1], [4 * g0 * g1, g0**2 + 3 * g1**2]])
    return np.sqrt(
        np.array([(1 + ma) ** 2, 1 / (slope @ np.linalg.solve(variance, slope))]) * (1 + 1 / simulations) / T
    )


def test_errors_count_the_serial_correlation_and_the_simulation_noise(fit):
    np.testing.assert_allclose(fit.std_errors, expected_errors(fit.params["ma"], 2), rtol=0.12)
    assert (abs(fit.params - [1, 0.4]) < 3 * fit.std_errors).all()
    assert list(fit.residuals().index) == ["mean", "variance", "covariance"]
    assert (fit.nobs, fit.j_stat.df) == (T, 1)
    assert "500 further samples" in str(fit.summary())


def test_a_refit_and_a_pickle_repeat_the_fit(fit):
    moved = pickle.loads(pickle.dumps(fit)).refit({"y": DATA["y"] + 5})
    np.testing.assert_allclose([float(moved.params["mean"]) - 5, moved.params["ma"]], fit.params, rtol=1e-4)
    np.testing.assert_allclose(moved.std_errors["ma"], fit.std_errors["ma"], rtol=1e-3)


def test_a_simulator_in_numpy_with_a_diagonal_weight(fit):
    def in_numpy(theta, key, data):
        return moving_average(theta, np.random.default_rng(key).normal(size=T + 1))

    options = {"weight": "diagonal", "bounds": {"ma": (-1, 1)}, "derivatives": "numerical"}
    other = jg.indirect_inference(in_numpy, statistics, DATA, START, **options)
    assert (abs(other.params - fit.params) < 2 * fit.std_errors).all()
    np.testing.assert_allclose(other.std_errors["mean"], expected_errors(other.params["ma"], 10)[0], rtol=0.12)


@pytest.mark.parametrize(
    ("simulator", "options", "message"),
    [
        (lambda theta, key, data: simulate(theta, jax.random.key(0), data), {}, "ignores its key"),
        (lambda theta, key, data: simulate(START, key, data), {}, "ignores theta"),
        (lambda theta, key, data: {"y": jnp.zeros(T - 1)}, {}, "needs shape"),
        (lambda theta, key, data: {"y": jnp.log(simulate(theta, key, data)["y"])}, {}, "not finite"),
        (simulate, {"cluster": "y"}, "have simulate draw the shocks"),
        (simulate, {"weights": "y"}, "read the column of weights there"),
        (simulate, {"variance_simulations": 3}, "variance_simulations"),
    ],
)
def test_refusals(simulator, options, message):
    with pytest.raises((TypeError, ValueError, jg.EstimationError), match=message):
        jg.indirect_inference(simulator, statistics, DATA, START, **options)
