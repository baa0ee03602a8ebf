"""The jackknife and LIML's errors, against fits in plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmm as jg

from support import DenseIV, ar1_panel, iv_data

DATA = iv_data(clusters=12)
FRAME, FORMULA = DATA.frame.assign(year=np.arange(240) % 5, f=1 + np.arange(240) % 3), "y ~ w + [x ~ z1 + z2 + z3]"
JACKKNIFE = {"covariance": "jackknife"}


def spread(estimate, groups):
    """`estimate` takes a mask of the rows."""
    moves = np.array([estimate(groups != g) for g in np.unique(groups)]) - estimate(groups == groups)
    return (1 - 1 / len(moves)) * moves.T @ moves


def least_squares(x, y):
    return lambda kept: np.linalg.lstsq(x[kept], y[kept])[0]


def dense_spread(data, estimator, **options):
    count = DenseIV(data, **options).G
    weights = [np.ones(count), *(1 - np.eye(count))]
    whole, *others = (DenseIV(data, weights=each, **options).estimate(estimator) for each in weights)
    return (1 - 1 / count) * (others - whole).T @ (others - whole)


@pytest.mark.parametrize("estimator", ["one_step", "two_step"])
def test_every_step_is_repeated(estimator):
    fit = jg.iv(FORMULA, FRAME, cluster="g", estimator=estimator, **JACKKNIFE)
    cov = dense_spread(DATA, estimator, center=True)
    assert_allclose(fit.cov, cov, rtol=1e-8)
    assert_allclose(fit.pvalues, 2 * stats.t.sf(abs(fit.params) / np.sqrt(np.diag(cov)), 11), rtol=1e-7)
    if estimator == "two_step":
        wald = fit.params[1:] @ np.linalg.solve(cov[1:, 1:], fit.params[1:])
        assert_allclose(fit.wald("w = 0, x = 0").pval, stats.f.sf(wald * 10 / 22, 2, 10), rtol=1e-6)
        plain = jg.iv(FORMULA, FRAME, cluster="g")
        assert_allclose([fit.j_stat.pval, fit.qlr("w = 0").pval], [plain.j_stat.pval, plain.qlr("w = 0").pval])
        assert "jackknife" in fit.conventions["Variance"]


def test_a_refit_takes_it_under_vmap_on_fewer_rows():
    fit, kept = jg.iv("y ~ w + x", FRAME, cluster="g"), np.array([DATA.index < 9, DATA.index >= 0])
    with jax.enable_x64(True):
        found = jax.jit(jax.vmap(lambda rows: fit.refit({}, rows=rows, **JACKKNIFE).cov))(kept)
    for cov, rows in zip(np.asarray(found), kept, strict=True):
        assert_allclose(cov, spread(least_squares(DATA.X[rows], DATA.y[rows]), DATA.index[rows]), rtol=1e-8)


@pytest.mark.filterwarnings("ignore:Very few")
def test_newton_steps_give_hc3_and_cv3_and_come_close_after_two_steps():
    data = iv_data(1400, clusters=700)
    data.X[0, 1] = data.frame.loc[0, "w"] = data.Z[0, 1] = 60.0  # which is refitted
    bread, errors = np.linalg.pinv(data.X), data.y - data.X @ np.linalg.lstsq(data.X, data.y)[0]
    moves = bread * errors / (1 - np.einsum("nk,kn->n", data.X, bread))
    fit = jg.iv("y ~ w + x", data.frame, small_sample=True, **JACKKNIFE)
    assert_allclose(fit.cov, moves @ moves.T * 1399 / 1400, rtol=1e-8)
    assert fit.wald("x = 0").df == (1, 1397)
    clustered = jg.iv("y ~ w + x", data.frame, cluster="g", **JACKKNIFE)
    assert_allclose(clustered.cov, spread(least_squares(data.X, data.y), data.index), rtol=1e-8)

    def two_steps(kept):
        x, y, z, weight = data.X[kept], data.y[kept], data.Z[kept], None
        for _ in range(2):
            weight = np.linalg.inv(z.T @ z) if weight is None else weight
            theta = np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight @ z.T @ y)
            weight = np.linalg.inv((z.T * (y - x @ theta) ** 2) @ z)
        return theta

    errors = jg.iv(FORMULA, data.frame, **JACKKNIFE).std_errors
    assert_allclose(errors, np.sqrt(np.diag(spread(two_steps, np.arange(1400)))), rtol=0.01)


@pytest.mark.filterwarnings("ignore:Very few")
def test_a_lost_identification_takes_a_generalised_inverse():
    law = 1.0 * (DATA.index == 3) * (FRAME["year"] > 2)
    fit = jg.iv("y ~ w + law", FRAME.assign(law=law), cluster="g", **JACKKNIFE)
    assert_allclose(fit.cov, spread(least_squares(np.c_[DATA.X[:, :2], law], DATA.y), DATA.index), rtol=1e-6)
    assert "without cluster 3 the other data do not identify law." in " ".join(fit.notes)


@pytest.mark.parametrize("absorb", [["g"], ["g", "year"]])
def test_absorbed_effects_are_estimated_again(absorb):
    x = np.c_[FRAME[["w", "x"]], pd.get_dummies(FRAME[absorb].astype(str), dtype=float)]
    root = np.sqrt(FRAME["f"].to_numpy())
    cov = spread(least_squares(x * root[:, None], DATA.y * root), DATA.index)[:2, :2]
    fit = jg.iv("y ~ w + x", FRAME, absorb=absorb, cluster="g", weights="f", **JACKKNIFE)
    assert_allclose(fit.cov, cov, rtol=1e-7)
    if len(absorb) == 2:
        dummies = jg.iv("y ~ w + x + C(g) + C(year)", FRAME, cluster="g", weights="f", **JACKKNIFE)
        assert_allclose(dummies.cov.loc[["w", "x"], ["w", "x"]], cov, rtol=1e-6)


def test_frequency_weights_lose_one_copy_at_a_time():
    fit = jg.iv(FORMULA, FRAME[:100], weights="f", weight_type="frequency", **JACKKNIFE)
    rows = np.repeat(np.arange(100), FRAME["f"][:100])
    copied = type(DATA)(y=DATA.y[rows], X=DATA.X[rows], Z=DATA.Z[rows])
    assert_allclose(fit.cov, dense_spread(copied, "two_step", clustered=False), rtol=1e-7)


def test_a_nonlinear_model_and_a_panel():
    def moments(theta, obs):
        return (obs["y"] - theta[0] - jnp.log(theta[1]) * obs["w"]) * jnp.array([1, obs["w"]])

    def estimate(kept):
        intercept, slope = least_squares(DATA.X[:, :2], DATA.y)(kept)
        return np.array([intercept, np.exp(slope)])

    fit = jg.gmm(moments, FRAME, np.ones(2), cluster="g", **JACKKNIFE)
    assert_allclose(fit.cov, spread(estimate, DATA.index), rtol=1e-6)

    panel = ar1_panel(90).assign(g=lambda rows: rows["id"] % 15)

    def dynamic(rows, **options):
        return jg.dynamic_panel("y ~ lag(y, 1) + x", rows, unit="id", time="t", collapse=True, cluster="g", **options)

    cov = spread(lambda kept: dynamic(panel[kept]).params.to_numpy(), panel["g"].to_numpy())
    assert_allclose(dynamic(panel, **JACKKNIFE).cov, cov, rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hac_lags": 2}, "neither hac nor several"),
        ({"cluster": ["g", "year"]}, "neither hac nor several"),
        ({"cluster": "g", "inference": "simulated"}, "drop inference"),
        ({"absorb": "year"}, r"not nested.*C\(year\)"),
    ],
)
def test_what_it_cannot_leave_out_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jg.iv("y ~ x", pd.concat([FRAME] * 3, ignore_index=True), **options, **JACKKNIFE)


@pytest.mark.parametrize("weights", [None, "f"])
def test_liml_has_the_errors_of_a_k_class_estimator(weights):
    data = iv_data(invalid=0.5)
    frame, root = data.frame.assign(f=FRAME["f"]), np.sqrt(FRAME[["f"]].to_numpy()) if weights else 1
    fit = jg.iv(FORMULA, frame, estimator="cue", covariance="homoskedastic", weights=weights)
    both, z = np.c_[data.y, data.X] * root, data.Z * root
    rest = both - z @ np.linalg.lstsq(z, both)[0]
    kappa = 1 / np.linalg.eigvals(np.linalg.solve(both.T @ both, rest.T @ rest)).real.max()
    products = both.T @ both - kappa * rest.T @ rest
    theta = np.linalg.solve(products[1:, 1:], products[1:, 0])
    assert kappa > 1.02
    assert_allclose(fit.params, theta, rtol=1e-6)
    assert_allclose(fit.cov, np.mean((both @ np.r_[1, -theta]) ** 2) * np.linalg.inv(products[1:, 1:]), rtol=1e-6)
    assert "k-class" in fit.conventions["Variance"]


def test_least_squares_is_told_nothing_about_instruments():
    fit = jg.iv("y ~ law", FRAME.assign(law=1.0 * (DATA.index < 3)), cluster="g")
    assert fit.underidentification.pval > 0.05
    assert not {"weak", "Under-identification"} & set(fit.summary().split())
