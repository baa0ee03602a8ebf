"""Residuals and instruments, whole-sample functions, masked NaN and fixed leaves."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jaxgmm as jg

N = 300
rng = np.random.default_rng(0)
z1, z2, z3, u, v = rng.normal(size=(5, N))
x = z1 + z2 + z3 + u
DATA = pd.DataFrame(
    {"z1": z1, "z2": z2, "z3": z3, "x": x, "y": np.exp(x / 4) + u, "w": 1 + x + 2 * v + u}, range(5, N + 5)
)
START = {"a": 0.0, "b": 0.0}
SYSTEM = {"y": "z1 + z2", "w": "z2 + z3"}


def residual(theta, obs):
    return obs["y"] - jnp.exp(theta["a"] + theta["b"] * obs["x"])


def system(theta, obs):
    return {"y": obs["y"] - theta[0] - theta[1] * obs["x"], "w": obs["w"] - theta[2] - theta[3] * obs["x"]}


def same(fit, other):
    assert_allclose(fit.tidy(), other.tidy(), rtol=1e-6, atol=1e-12)


def test_one_equation_is_gmm_with_the_two_stage_weight():
    fit = jg.nonlinear_iv(residual, DATA, START, "z1 + z2")
    z = np.column_stack([np.ones(N), z1, z2])

    def moments(theta, data):
        return residual(theta, data)[:, None] * jnp.column_stack([jnp.ones(N), data["z1"], data["z2"]])

    same(fit, jg.gmm(moments, DATA, START, weight=np.linalg.inv(z.T @ z), vectorized=True))
    errors = DATA["y"] - np.exp(fit.params["a"] + fit.params["b"] * x)
    pd.testing.assert_series_equal(fit.residuals(), errors, check_names=False)
    assert fit.moments["instrument"].tolist() == ["Intercept", "z1", "z2"]
    same(pickle.loads(pickle.dumps(fit)), fit)


def test_a_linear_residual_gives_two_stage_least_squares():
    options = {"covariance": "homoskedastic"}
    fit = jg.nonlinear_iv(lambda b, obs: obs["w"] - b[0] - b[1] * obs["x"], DATA, [0, 0], "z1 + z2", **options)
    linear = jg.iv("w ~ [x ~ z1 + z2]", DATA, **options)
    same(fit, linear)
    assert_allclose(fit.j_stat.stat, linear.j_stat.stat)


@pytest.mark.parametrize("covariance", ["uncorrected", "homoskedastic"])
def test_a_system_with_missing_rows_matches_dense_formulas(covariance):
    data = DATA.assign(y=DATA["y"].mask(np.arange(N) < 40), z3=DATA["z3"].mask(np.arange(N) % 7 == 0))
    with pytest.warns(jg.EstimationWarning) as caught:
        fit = jg.nonlinear_iv(system, data, np.zeros(4), SYSTEM, missing="drop", covariance=covariance)
    assert [str(warning.message).split(" of ")[0] for warning in caught] == [
        "Dropped 6",
        "The equation 'y' has 260",
        "The equation 'w' has 257",
    ]
    has = np.column_stack([data["y"].notna(), data["z3"].notna()])
    zs = [
        np.column_stack([np.ones(N), *pair]) * mask[:, None]
        for pair, mask in zip([(z1, z2), (z2, z3)], has.T, strict=True)
    ]
    xs, ys = np.column_stack([np.ones(N), x]), DATA[["y", "w"]].to_numpy()
    slope, level = block_diag(*(z.T @ xs for z in zs)), np.hstack([zs[0].T @ ys[:, 0], zs[1].T @ ys[:, 1]])

    def step(omega):
        variance = np.linalg.inv(slope.T @ np.linalg.solve(omega, slope))
        theta = variance @ slope.T @ np.linalg.solve(omega, level)
        return theta, variance, (ys - xs @ theta.reshape(2, 2).T) * has

    errors, z = step(block_diag(*(z.T @ z for z in zs)))[2], np.hstack(zs)
    rows, sigma = z * errors.repeat(3, axis=1), errors.T @ errors / (has.T @ (1 * has))
    theta, variance, errors = step(
        rows.T @ rows if covariance == "uncorrected" else np.kron(sigma, np.ones((3, 3))) * (z.T @ z)
    )
    assert_allclose(fit.params, theta, rtol=1e-7)
    assert_allclose(fit.cov, variance, rtol=1e-6, atol=1e-12)
    assert_allclose(fit.residuals(), np.where(has, errors, np.nan)[has.any(axis=1)], atol=1e-7)


def test_masked_nan_stays_out_of_backward_derivatives():
    seen = z3 > 0
    data = {"y": np.where(seen, DATA["y"], np.nan), "z": z1}

    def moments(theta, obs):
        return jnp.where(jnp.isnan(obs["y"]), 0, obs["y"] * jnp.exp(-theta[0]) - 1) * jnp.array([1, obs["z"]])

    options = {"covariance": "doubly_corrected", "estimator": "one_step"}
    complete = {name: values[seen] for name, values in data.items()}
    same(jg.gmm(moments, data, [0], missing="keep", **options), jg.gmm(moments, complete, [0], **options))


def test_leaves_that_are_not_numbers_stay_fixed():
    class Mean(eqx.Module):
        layer: eqx.nn.Linear
        link: object

    def error(mean, obs):
        return obs["y"] - mean.link(mean.layer(obs["x"]))

    start = Mean(jax.tree.map(jnp.zeros_like, eqx.nn.Linear("scalar", "scalar", key=jax.random.key(0))), jnp.exp)
    fit = jg.nonlinear_iv(error, DATA, start, "z1 + z2")
    assert list(fit.params.index) == ["layer.weight[0, 0]", "layer.bias[0]"]
    assert_allclose(fit.params[::-1], jg.nonlinear_iv(residual, DATA, START, "z1 + z2").params, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jg.nonlinear_iv(residual, DATA, START, SYSTEM), "returns no dict"),
        (lambda: jg.nonlinear_iv(system, DATA, np.zeros(4), {"y": "z1"}), "the same keys"),
        (lambda: jg.nonlinear_iv(residual, DATA, START, "x ~ z1"), "without an outcome"),
        (lambda: jg.nonlinear_iv(residual, DATA, START, "0 + z1"), "under-identified"),
        (lambda: jg.nonlinear_iv(residual, DATA, START, "~ 0 + z1"), "under-identified"),
        (lambda: jg.nonlinear_iv(residual, DATA, [0, 0], "z1"), "give start as a dict"),
        (lambda: jg.nonlinear_iv(lambda b, obs: obs[["x", "y"]] @ b, DATA, [0, 0], "z1"), "one column at a time"),
        (lambda: jg.nonlinear_iv(residual, DATA.assign(z1=np.nan), START, "z1"), "z1 is missing"),
        (lambda: jg.nonlinear_iv(lambda b, obs: b * obs["x"], DATA, [0, 0], "z1"), "one number for each"),
        (lambda: jg.gmm(lambda b, data: b - data["x"].mean(), DATA, [0], vectorized=True), "take no mean"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
