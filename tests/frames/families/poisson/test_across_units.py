"""jg.poisson_fe under dependence that crosses units, and without a time column, against a dummy for each unit."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from poisson_support import BETA, DensePoisson, count_frame, exponential_mean

import jaxgmm as jg

FRAME = count_frame([24] * 40)
USED = FRAME[FRAME.groupby("id")["y"].transform("sum") > 0]
DENSE = DensePoisson(USED, exponential_mean(USED))
TWO_WAY = {"cluster": ["id", "t"]}


def fit(formula="y ~ x + w", data=FRAME, **options):
    return jg.poisson_fe(formula, data, **{"unit": "id", "time": "t", "exposure": "e"} | options)


def shares_a_label(data, *names):
    return np.any([data[name].to_numpy() == data[[name]].to_numpy() for name in names], axis=0)


def row_scores(dense, theta):
    """Return the scores of θ net of those of the dummies, by weighted least squares on these."""
    mu, residuals, dummies = dense.mean(theta), dense.residuals(theta), dense.members.T
    z, roots = dense.slopes(theta) / mu[:, None], np.sqrt(dense.y - residuals)[:, None]
    return (z - dummies @ np.linalg.lstsq(dummies * roots, z * roots)[0]) * residuals[:, None]


def sandwich(dense, pairs, start=BETA):
    theta, bread, _ = dense.fixed_effects(start)
    influence = row_scores(dense, theta) @ bread.T
    return theta, influence.T @ pairs @ influence


@pytest.fixture(scope="module")
def two_way():
    return fit(**TWO_WAY)


def test_a_variance_option_changes_only_the_variance(two_way):
    plain = fit()
    assert_allclose(two_way.cov, sandwich(DENSE, shares_a_label(USED, "id", "t"))[1], rtol=1e-6)
    assert type(two_way) is type(plain)
    for method in ("fitted_values", "residuals", "predict", "log_effects"):
        pd.testing.assert_series_equal(*(getattr(each, method)().sort_index() for each in (two_way, plain)), atol=1e-6)
    in_data_order = pd.MultiIndex.from_frame(FRAME.loc[two_way.sample["used"], ["id", "t"]])
    assert two_way.residuals().index.equals(in_data_order)


def test_the_tests_that_fit_again_use_the_dependence(two_way):
    near = f"x = {two_way.params['x'] + 0.1 * two_way.std_errors['x']}"
    assert_allclose([two_way.lm(near).stat, two_way.qlr(near).stat], 0.01, rtol=0.05)
    scores = row_scores(DENSE, BETA)
    total, omega = scores.sum(axis=0), scores.T @ shares_a_label(USED, "id", "t") @ scores
    found = two_way.robust_test({"x": BETA[0], "w": BETA[1]}, test="s")
    assert_allclose(found.stat, total @ np.linalg.solve(omega, total), rtol=1e-8)


def test_a_refit_on_fewer_units_counts_those_that_were_always_zero(two_way):
    other = FRAME.assign(y=FRAME["y"] + FRAME["t"] % 2)
    kept = other[other["id"] < 30]
    theta, cov = sandwich(DensePoisson(kept, exponential_mean(kept)), shares_a_label(kept, "id", "t"))
    with jax.enable_x64():
        draw = jax.jit(lambda y: two_way.refit({"y": y}, rows=30))(other["y"].to_numpy())
        assert_allclose([draw.params["x"], draw.params["w"]], theta, rtol=1e-6)
        assert_allclose(draw.cov, cov, rtol=1e-6)
        assert (draw.nobs, draw.n_units, draw.n_clusters) == (len(kept), 30, 24)


def test_driscoll_kraay_withholds_the_errors_of_time_effects():
    with pytest.warns(jg.EstimationWarning, match=r"errors of t\[1\], .* are withheld"):
        result = fit(time_effects=True, hac=jg.HAC("bartlett", 3, period="t"))
    lags = abs(USED["t"].to_numpy() - USED[["t"]].to_numpy())
    dense = DensePoisson(USED, exponential_mean(USED, range(1, 24)))
    theta, cov = sandwich(dense, np.maximum(1 - lags / 3, 0), np.zeros(25))
    assert_allclose(result.params, theta, atol=1e-7)
    assert_allclose(result.cov.iloc[:2, :2], cov[:2, :2], rtol=1e-6)
    assert result.std_errors[2:].isna().all()


def test_the_user_s_mean_on_a_folded_panel():
    data = count_frame([90, 40] + [4] * 58).assign(h=lambda frame: frame.index % 23)
    used = data[data.groupby("id")["y"].transform("sum") > 0]

    def mean(theta):
        return used["e"].to_numpy() * np.log1p(np.exp(used[["x", "w"]].to_numpy() @ theta))

    def softplus(theta, obs):
        return jnp.logaddexp(0, theta[0] * obs["x"] + theta[1] * obs["w"])

    result = fit(data=data, mean=softplus, start=np.zeros(2), cluster=["id", "h"])
    assert_allclose(result.cov, sandwich(DensePoisson(used, mean), shares_a_label(used, "id", "h"))[1], rtol=1e-5)


def test_the_efficient_alternative():
    result = fit(efficient=True, **TWO_WAY)
    found = result.dispersion()
    moments = *found.iloc[0, :2], found["effect_mean"], found["effect_variance"]
    first = DENSE.fixed_effects(BETA)[0]
    theta, bread, _ = DENSE.efficient(first, *moments)
    influence = DENSE.instruments(first, *moments) * DENSE.residuals(theta)[:, None] @ bread.T
    assert_allclose(result.params, theta, rtol=1e-6)
    assert_allclose(result.cov, influence.T @ shares_a_label(USED, "id", "t") @ influence, rtol=1e-5)


def test_small_sample_counts_absorbed_effects_as_it_would_their_dummies():
    n, clusters = len(USED), USED["id"].nunique()
    plain, small = (fit(absorb="t", small_sample=choice) for choice in (False, True))
    assert_allclose(small.cov / plain.cov, (n - 1) / (n - 2 - 23) * clusters / (clusters - 1))
    plain, small = (fit(absorb="t", small_sample=choice, **TWO_WAY) for choice in (False, True))
    assert_allclose(small.cov / plain.cov, (n - 1) / (n - 2) * 24 / 23)  # the periods are nested in clusters


def test_without_a_time_column(two_way):
    result = fit(time=None, **TWO_WAY)
    assert_allclose(result.tidy(), two_way.tidy(), rtol=1e-7)
    assert "Time step" not in result.conventions
    assert result.residuals().index.equals(USED.index)
    assert_allclose(result.residuals(), DENSE.residuals(result.params.to_numpy()), atol=1e-9)
    assert_allclose(result.predict(USED.drop(columns="t")[::-1]), result.fitted_values()[::-1])
    assert_allclose(pickle.loads(pickle.dumps(result)).residuals(), result.residuals())
    absorbed = fit(time=None, absorb="t")
    pd.testing.assert_series_equal(absorbed.params, fit(absorb="t").params)
    assert absorbed.fitted_values().index.equals(USED.index)


@pytest.mark.parametrize(
    "needs", [{"formula": "y ~ lag(x, 1)"}, {"formula": "y ~ diff(x)"}, {"time_effects": True}, {"efficient": True}]
)
def test_what_needs_the_periods_asks_for_them(needs):
    with pytest.raises(ValueError, match="as time="):
        fit(time=None, **needs)
