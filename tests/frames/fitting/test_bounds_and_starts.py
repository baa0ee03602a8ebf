"""Bounds and starts in the models that have no start of the user's, against SciPy's minima of dense criteria."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxgmm as jg

rng = np.random.default_rng(0)
w, z1, z2, z3, u, v = rng.normal(size=(6, 200))
x = 0.5 * (z1 + z2 + z3) + u + v
CROSS = pd.DataFrame({"y": 2 + w + x + u * (1 + z1**2) / 2, "x": x, "w": w, "z1": z1, "z2": z2, "z3": z3})
FORMULA, Y = "y ~ w + [x ~ z1 + z2 + z3]", CROSS["y"].to_numpy()
X, Z = np.column_stack([np.ones(200), w, x]), np.column_stack([np.ones(200), w, z1, z2, z3])
BOUNDS, BOX = {"x": (1.15, None), "w": (0.5, 9)}, ([-np.inf, 0.5, 1.15], [np.inf, 9, np.inf])  # zero lies outside

UNIT, PERIOD = np.divmod(np.arange(600), 4)
a, b, effect = *rng.normal(size=(2, 600)), rng.normal(size=150)[UNIT]
PANEL = pd.DataFrame({"id": UNIT, "t": PERIOD, "a": a, "b": (a + b) / 2, "y": effect + 0.3 * a + rng.normal(size=600)})
PANEL["n"] = rng.poisson(np.exp(1 + effect / 2 + 0.3 * PANEL["a"] + 0.2 * PANEL["b"]))
INDEX = {"unit": "id", "time": "t"}


def on_bound(call, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=jg.EstimationWarning):
        fit = call(*arguments, **options)
    assert sum("lies on its" in note for note in fit.notes) == 1
    return fit


def omega(theta, z=Z):
    return (z.T * (Y - X @ theta) ** 2) @ z


def bounded(covariance, z=Z):
    """Return the estimate and the criterion."""
    root = np.linalg.inv(np.linalg.cholesky(covariance))
    found = optimize.lsq_linear(root @ z.T @ X, root @ z.T @ Y, BOX, method="bvls")
    return found.x, 2 * found.cost


@pytest.fixture(scope="module")
def two_step():
    return on_bound(jg.iv, FORMULA, CROSS, bounds=BOUNDS)


def test_a_linear_model_is_searched_within_its_bounds(two_step):
    first, criterion = bounded(Z.T @ Z)
    second, j = bounded(omega(first))
    assert_allclose(two_step.params, second, rtol=1e-8)
    assert_allclose([two_step.j_stat.stat, two_step.j_stat.df], [j, 3])
    assert first[2] > second[2] == 1.15  # so the first step's test has one degree of freedom fewer
    assert_allclose([two_step.sargan.stat, two_step.sargan.df], [criterion / np.mean((Y - X @ first) ** 2), 2])
    assert_allclose(two_step.c_test("z3").stat, j - bounded(omega(first)[:4, :4], Z[:, :4])[1], rtol=1e-6)
    assert two_step.conventions["Bounds"] == "w from 0.5 to 9; x from 1.15 to inf"
    assert "iterations" in two_step.conventions["Estimator"]


def test_what_does_not_rest_on_the_estimate_ignores_the_bounds(two_step):
    free = jg.iv(FORMULA, CROSS)
    assert_allclose(two_step.first_stage(), free.first_stage())
    assert_allclose(two_step.underidentification.pval, free.underidentification.pval)
    assert_allclose(two_step.robust_test("x = 1.2", test="s").pval, free.robust_test("x = 1.2", test="s").pval)
    ((low, high),) = free.confidence_set("x", test="s").intervals
    assert low < 1.15
    assert_allclose(two_step.confidence_set("x", test="s").intervals, [(1.15, high)], rtol=1e-6)


def test_refits_keep_the_bounds(two_step):
    assert_allclose(list(two_step.refit({"y": Y + w}).params.values()), two_step.params + np.eye(3)[1], rtol=1e-7)
    assert_allclose(list(two_step.refit({}, bounds=None).params.values()), jg.iv(FORMULA, CROSS).params)
    with pytest.raises(ValueError, match="cannot change bounds"):
        two_step.refit({}, bounds={"x": (0, 1)})


def test_starts_follow_the_units_of_the_data_and_find_the_lowest_minimum():
    def criterion(slope, y, x, z):
        moments = z * (y - slope * x)[:, None]
        return moments.sum(axis=0) @ np.linalg.solve(moments.T @ moments, moments.sum(axis=0))

    def fit(scale, **options):
        with warnings.catch_warnings(action="ignore", category=jg.EstimationWarning):
            return jg.iv("y ~ 0 + [x ~ z1 + z2]", data.assign(x=data["x"] * scale), estimator="cue", **options)

    # Two groups of rows have their own slopes and instruments. The smaller group has the larger x, and so draws 2SLS.
    small = np.arange(200) < 60
    regressor = np.where(small, 5, 1) * w
    arrays = np.where(small, -2, 1) * regressor + u, regressor, regressor[:, None] * np.column_stack([small, ~small])
    data = pd.DataFrame(np.column_stack(arrays), columns=["y", "x", "z1", "z2"])
    grid = np.linspace(-5, 5, 101)
    at = np.argmin([criterion(slope, *arrays) for slope in grid])
    best = optimize.minimize_scalar(criterion, tuple(grid[at - 1 : at + 2]), args=arrays, tol=1e-12)
    many, rescaled = fit(1, starts=8), fit(1e6, starts=8)
    assert_allclose([many.params["x"], many.j_stat.stat], [best.x, best.fun], rtol=1e-5)
    assert fit(1).j_stat.stat == pytest.approx(many.minima["criterion"][1])
    assert_allclose(rescaled.minima["x"] * 1e6, many.minima["x"], rtol=1e-5)
    assert list(rescaled.minima["starts"]) == list(many.minima["starts"])
    assert many.conventions["Starts"] == "8 in each step"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"starts": 3}, "starts does not apply to iv with estimator='two_step'"),
        ({"seed": 3, "estimator": "iterated"}, "seed does not apply"),
        ({"bounds": {"z1": (0, 1)}}, "'z1', which is no parameter"),
        ({"bounds": BOUNDS, "starts": [{"x": 1}]}, "One of starts has x = 1"),
        ({"bounds": BOUNDS, "starts": [[0, 10, 2]]}, "One of starts has w = 10"),
        ({"estimator": "cue", "starts": [[0, 1]]}, "needs the parameters"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        jg.iv(FORMULA, CROSS, **options)


def test_starts_are_advised_only_where_they_are_taken():
    with pytest.warns(jg.EstimationWarning, match="pass starts=30"):
        jg.iv(FORMULA, CROSS, estimator="cue", max_iterations=1)
    with pytest.raises(ValueError, match="takes no starts"):
        _ = jg.iv(FORMULA, CROSS).minima
    with pytest.raises(TypeError, match="starts does not apply to static_panel"):
        jg.static_panel("y ~ a", PANEL, **INDEX, starts=30)


def test_a_dynamic_panel_on_its_bound_is_the_model_with_that_value_written_in():
    styles = {"instruments": [jg.GMMStyle("y", lags=(2, None)), jg.IVStyle("a", "b")], **INDEX}
    fit = on_bound(jg.dynamic_panel, "y ~ lag(y, 1) + a + b", PANEL, bounds={"a": (0.6, 1)}, **styles)
    known = jg.dynamic_panel("I(y - 0.6 * a) ~ lag(y, 1) + b", PANEL, **styles)
    assert_allclose(fit.tidy().drop("a"), known.tidy(), rtol=1e-6)
    assert_allclose(fit.j_stat.pval, known.j_stat.pval, rtol=1e-6)
    assert_allclose(fit.serial_correlation(1).stat, known.serial_correlation(1).stat, rtol=1e-6)


def test_a_count_panel_is_searched_within_its_bounds():
    n, regressors = PANEL["n"].to_numpy(), PANEL[["a", "b"]].to_numpy()
    changes = np.diff(regressors.reshape(150, 4, 2), axis=1)

    def moments(theta):
        errors = np.diff((n * np.exp(-(regressors - regressors.mean(axis=0)) @ theta)).reshape(150, 4))
        return np.einsum("ntk,nt->k", changes, errors)

    options = {"instruments": [jg.IVStyle("a", "b")], "constant": False, "first_weight": "unweighted", **INDEX}
    fit = on_bound(
        jg.count_panel, "n ~ a + b", PANEL, bounds={"a": (None, 0.1)}, starts=3, estimator="one_step", **options
    )
    found = optimize.least_squares(moments, [0, 0], bounds=(-np.inf, [0.1, np.inf]), xtol=1e-14, ftol=1e-14)
    assert_allclose(fit.params, found.x, rtol=1e-6)
    assert fit.minima["starts"].sum() == 3
    assert np.isfinite(fit.partial_effects()["std_error"]).all()
    with pytest.raises(ValueError, match=r"The start has a = 0\.2, outside"):
        jg.count_panel("n ~ a + b", PANEL, bounds={"a": (None, 0.1)}, start={"a": 0.2}, **options)


def poisson_loss(mean):
    """Return the deviance, with each unit's effect concentrated out."""
    n = PANEL["n"].to_numpy().reshape(150, 4)

    def loss(theta):
        means = np.asarray(mean(theta)).reshape(150, 4)
        fitted = means * (n.sum(axis=1) / means.sum(axis=1))[:, None]
        return 2 * np.sum(n[n > 0] * np.log(n[n > 0] / fitted[n > 0]))

    return loss


@pytest.mark.parametrize("options", [{"covariance": "doubly_corrected"}, {"covariance": "homoskedastic"}])
def test_poisson_maximises_its_likelihood_within_the_bounds(options):
    fit = on_bound(jg.poisson_fe, "n ~ a + b", PANEL, bounds={"a": (0.5, 1)}, **INDEX, **options)
    loss = poisson_loss(lambda theta: np.exp(PANEL[["a", "b"]] @ theta))
    assert_allclose(fit.params, optimize.minimize(loss, [1, 0], bounds=[(0.5, 1), (None, None)]).x, atol=1e-5)
    known = jg.poisson_fe("n ~ b", PANEL, exposure="exp(a / 2)", **INDEX, **options)
    assert_allclose(fit.tidy().drop("a"), known.tidy(), rtol=1e-6)


def test_poisson_starts_are_ranked_by_the_likelihood():
    def mean(theta, obs, exp=jnp.exp):
        return exp(theta["c"] ** 2 * obs["a"] + theta["c"] * obs["b"] / 2)

    loss = poisson_loss(lambda c: mean({"c": c}, PANEL, np.exp))
    peaks = [optimize.minimize_scalar(loss, bracket) for bracket in ((0.1, 0.5, 2), (-2, -0.7, -0.3))]
    fit = jg.poisson_fe("n ~ a + b", PANEL, mean=mean, start={"c": -1.0}, starts=[{"c": 0}, {"c": 2}], **INDEX)
    assert_allclose(fit.minima[["c", "criterion"]], [[peak.x, peak.fun] for peak in peaks], rtol=1e-6)
    assert_allclose(fit.refit({"a": PANEL["a"]}).params["c"], peaks[0].x, rtol=1e-6)
    with pytest.raises(ValueError, match="The start has c = -1, outside"):
        jg.poisson_fe("n ~ a + b", PANEL, mean=mean, start={"c": -1.0}, bounds={"c": (0, 1)}, **INDEX)


def test_a_poisson_start_that_ends_on_a_plateau_is_no_estimate():
    def mean(theta, obs):
        return 1 + jnp.exp(theta["lift"] + obs["a"] / 100)

    with pytest.raises(jg.EstimationError, match="lift runs off towards infinity"):
        jg.poisson_fe("n ~ a", PANEL, mean=mean, start={"lift": 0.0}, starts=3, **INDEX)
