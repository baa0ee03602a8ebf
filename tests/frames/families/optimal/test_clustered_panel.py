"""The front ends for optimal instruments, against NumPy and invariances."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.frames.families.optimal._design import Equation
from jaxgmm.frames.families.optimal._moving_call import moving_clusters

KEYS = {"unit": "id", "time": "year", "cluster": "school"}


def panel(periods=6, seed=0, slope=0.0, clusters=100, tau=0.5):
    """y on its lag with ρ = 0.5, and with `slope` on an endogenous v, an exogenous w and the year."""
    rng, school = np.random.default_rng(seed), np.arange(4 * clusters) // 4

    def shock():
        return (1 - tau) ** 0.5 * rng.normal(size=school.size) + tau**0.5 * rng.normal(size=clusters)[school]

    effect, y, v, last_v, rows = shock(), 0, 0, 0, []
    for year in range(-20, periods):
        u, w = shock(), shock() + effect
        v, last_v = 0.8 * v - 0.6 * last_v + 0.5 * u + shock(), v
        y = 0.5 * y + slope * (v + w + (year == 3)) + effect + u
        rows.append({"id": np.arange(school.size), "year": 2000 + year, "school": school, "y": y, "v": v, "w": w})
    return pd.concat(map(pd.DataFrame, rows[20:]), ignore_index=True)


def autoregression(data, **options):
    return jg.clustered_panel("y ~ lag(y, 1)", data, **KEYS, estimator="iterated", **options)


@pytest.fixture(scope="module")
def data():
    return panel()


@pytest.fixture(scope="module")
def fit(data):
    return autoregression(data)


def test_the_result_is_labelled(fit):
    assert abs(fit.params["lag(y, 1)"] - 0.5) < 3 * fit.std_errors["lag(y, 1)"]
    assert (fit.nobs, fit.n_units, fit.n_clusters, fit.n_moments, fit.converged) == (1600, 400, 100, 1, True)
    assert fit.rounds > 1
    assert list(fit.nuisance.index) == ["rho", "sigma2_u", "tau_u", "mu_c", "sigma2_c", "tau_c"]
    assert fit.nuisance.loc["rho", "used"] == pytest.approx(fit.params.iloc[0], abs=1e-8)
    assert not fit.nuisance["clipped"].any()
    assert fit.serial_correlation(1).pval < 0.001 < fit.serial_correlation(2).pval
    for words in ("stationary AR(1)", "converged after", "tau_u = ", "t(99)", "optimistic"):
        assert words in fit.summary()


def test_residuals_join_back_to_the_rows(data, fit):
    y = data.set_index(["id", "year"])["y"].sort_index()
    expected = (y - fit.params.iloc[0] * y.groupby("id").shift()).dropna()
    pd.testing.assert_series_equal(fit.residuals(), expected, check_names=False)
    change = expected.groupby("id").diff()
    assert fit.nuisance.loc["sigma2_u", "estimate"] == pytest.approx((change**2).mean() / 2)


def test_order_labels_and_units_do_not_matter(data, fit):
    changed = data.assign(y=1e8 * (data["y"] + 100), school="s" + data["school"].astype(str)).sample(
        frac=1, random_state=0
    )
    assert_allclose(autoregression(changed).tidy(), fit.tidy(), rtol=1e-5)


def test_clusters_add_precision(data, fit):
    alone = autoregression(data, cluster_correlation=False)
    assert (alone.nuisance.loc[["tau_u", "tau_c"], "used"] == 0).all()
    assert fit.std_errors.iloc[0] < 0.9 * alone.std_errors.iloc[0]


def test_clipping_is_reported(data):
    opposed = data["y"] - 0.9 * data.groupby(["school", "year"])["y"].transform("mean")
    fit = autoregression(data.assign(y=opposed))
    assert fit.nuisance.loc["tau_u", "estimate"] < 0 == fit.nuisance.loc["tau_u", "used"]
    assert fit.nuisance.loc["tau_u", "clipped"]
    assert "Clipped in the instruments, which stay valid: tau_u from -0." in fit.summary()


def test_an_iteration_without_a_root_warns_and_gives_two_steps(data):
    explosive = data.assign(y=0.1 * data["y"] + np.sin(data["id"]) * 1.3 ** (data["year"] - 2000))
    with pytest.warns(jg.EstimationWarning, match="no root, so these are the two-step estimates"):
        fit = autoregression(explosive)
    assert not fit.converged
    assert "NOT CONVERGED" in repr(fit)
    assert "iterating FAILED" in fit.conventions["Estimator"]
    assert_allclose(fit.tidy(), jg.clustered_panel("y ~ lag(y, 1)", explosive, **KEYS).tidy())
    assert fit.params.iloc[0] == pytest.approx(1.3, abs=0.02)


def test_covariates_time_effects_and_gaps():
    data = panel(7, slope=1.0, clusters=300).sample(frac=0.95, random_state=0).assign(fixed=lambda rows: rows["id"] % 2)

    def estimate(data):
        formula = "y ~ lag(y, 1:2) + lag(v, 0:1) + w + fixed"  # two states are lags of others
        with pytest.warns(jg.EstimationWarning, match="constant within units: fixed"):
            return jg.clustered_panel(formula, data, **KEYS, endogenous="v", time_effects=True, estimator="iterated")

    fit = estimate(data)
    assert list(fit.params.index[5:]) == [f"year[{year}]" for year in range(2003, 2007)]
    assert (abs(fit.params - [0.5, 0, 1, 0, 1, 1, 0, 0, 0]) < 3 * fit.std_errors).all()
    assert (fit.std_errors < 0.1).all()
    assert fit.conventions["Predetermined"] == "lag(y, 1), lag(y, 2), lag(v, 1)"
    assert fit.nuisance.loc["tau_u", "used"] == pytest.approx(0.5, abs=0.06)
    rescaled = estimate(data.assign(v=1e8 * data["v"], w=1e-8 * (data["w"] + 50), y=data["y"] + 1000))
    assert_allclose(rescaled.tstats, fit.tstats, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("term", "named", "kind"),
    [
        ("lag(y, 1):w", {}, "predetermined"),
        ("lag(y, 1):v", {"endogenous": "v"}, "endogenous"),
        ("diff(v)", {"endogenous": "v"}, "endogenous"),
        ("np.exp(lag(diff(v)))", {"endogenous": "v"}, "predetermined"),
        ("I(lag(v, 2) * v)", {"endogenous": "v"}, "endogenous"),
        ("lag(v, -1)", {"predetermined": "v"}, "endogenous"),
        ("lag(v, 1)", {"endogenous": "lag(v, 1)"}, "endogenous"),
        ("lag(w, -1)", {}, "exogenous"),
    ],
)
def test_timing_follows_the_lags_in_a_term(data, term, named, kind):
    roles = {"endogenous": (), "predetermined": ()} | named
    assert Equation.read(f"y ~ {term}", data, ("id", "year", None), **roles).kinds.tolist() == [kind]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ lag(y, 1)", {"estimator": "cue"}, "estimator must be one of 'two_step', 'iterated'"),
        ("y ~ lag(y, 1)", {"covariance": "corrected"}, "covariance does not apply"),
        ("y ~ lag(y, 1)", {"max_rounds": 5}, "only to estimator='iterated'"),
        ("y ~ lag(y, 1)", {"clip": "no"}, "clip must be"),
        ("y ~ lag(y, 1)", {"endogenous": "v"}, "no regressor uses it"),
        ("y ~ lag(y, 1)", {"start": {"y": 0.5}}, r"no value for lag\(y, 1\)"),
        ("y ~ lag(y, 1)", {"start": np.nan}, "finite value"),
        ("y ~ lag(y, 1)", {"cluster": "year"}, "changes within a unit.*moving_clusters"),
        ("y ~ lag(y, -1)", {}, "is a lead of y"),
        ("y ~ lag(y, 4) + v", {"endogenous": "v"}, "too short.*moving_clusters"),
        ("y ~ lag(y, 5)", {}, "No unit has enough"),
    ],
)
def test_bad_input(data, formula, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jg.clustered_panel(formula, data, **KEYS | options)


@pytest.fixture(scope="module")
def movers():
    data = panel(3, slope=1.0, clusters=400)
    rng = np.random.default_rng(1)
    data["school"] = np.where(rng.random(len(data)) < 0.1, rng.integers(400, size=len(data)), data["school"])
    return data.assign(test=data["y"] + rng.normal(size=len(data))).sample(frac=0.97, random_state=0)


def test_moving_clusters_without_correlation_are_two_stage_least_squares_with_overlapping_clusters(movers):
    options = {"endogenous": "v", "instruments": "test", "measurement_error": True, **KEYS}
    fit = moving_clusters("y ~ lag(y, 1) + v + w", movers, cluster_correlation=False, **options)
    wide = movers.pivot(index="id", columns="year").dropna()
    y, v, w, test, school = (wide[name].to_numpy() for name in ("y", "v", "w", "test", "school"))
    x = np.column_stack([np.diff(y)[:, 0], np.diff(v)[:, 1], np.diff(w)[:, 1], np.ones(len(y))])
    z = np.column_stack([np.ones(len(y)), v[:, 0], test[:, 0], w[:, 1:]])
    solver = np.linalg.pinv(z @ np.linalg.lstsq(z, x)[0])
    theta = solver @ np.diff(y)[:, 1]
    influence = solver * (np.diff(y)[:, 1] - x @ theta)
    linked = (school[:, None, 1:, None] == school[:, None, 1:]).any(axis=(2, 3))
    assert list(fit.params.index) == ["lag(y, 1)", "v", "w", "year[2002]"]
    assert_allclose(fit.params, theta, rtol=1e-8)
    assert_allclose(fit.cov, influence @ linked @ influence.T * fit.n_clusters / (fit.n_clusters - 1), rtol=1e-7)
    assert fit.nobs == fit.n_units == len(wide) == len(fit.residuals("diff"))
    assert "give no equation" in fit.notes[0]

    optimal = moving_clusters("y ~ lag(y, 1) + v + w", movers, **options)
    assert (abs(optimal.params - [0.5, 1, 1, 0]) < 3 * optimal.std_errors).all()
    assert (optimal.std_errors[:3] < fit.std_errors[:3]).all()
    assert "clustered by any school that units share" in optimal.summary()
    with pytest.raises(jg.EstimationError, match="independent groups"):
        optimal.bootstrap()


def test_moving_clusters_refuse_what_they_cannot_fit(data, movers):
    with pytest.raises(jg.EstimationError, match=r"give one in year\[2002\], year\[2003\]"):
        moving_clusters("y ~ lag(y, 1)", data, **KEYS)
    with pytest.raises(jg.EstimationError, match="give one in no period"):
        moving_clusters("y ~ lag(y, 1:2)", movers, **KEYS)
    with pytest.raises(jg.EstimationError, match="under-identified"):
        moving_clusters("y ~ lag(y, 1)", movers, **KEYS, measurement_error=True)
    with pytest.raises(ValueError, match="outcome's measurement error"):
        moving_clusters("y ~ lag(y, 1)", movers, **KEYS, measurement_error=True, instruments="y")
    with pytest.raises(ValueError, match="'school' is missing"):
        moving_clusters("y ~ lag(y, 1)", movers.assign(school=movers["school"].where(movers["year"] > 2000)), **KEYS)
