"""The eighteen kinds of fault that users of GMM software meet."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg

from support import ar1_panel, count_data, iv_data

IV = "y ~ w + [x ~ z1 + z2 + z3]"


def ar1(data, formula="y ~ lag(y, 1)", **options):
    return jg.dynamic_panel(formula, data, unit="id", time="t", **options)


def words(summary):
    return " ".join(summary.split())


def exponential(theta, obs):
    return (obs["y"] - jnp.exp(theta["a"] + theta["b"] * obs["x"])) * obs["z"]


def test_01_a_lag_never_bridges_a_gap():
    data = ar1_panel()
    holed = data.query("not (id == 0 and t == 3)")
    fit = ar1(holed)
    assert_allclose(fit.params, ar1(data.query("id > 0")).params)
    assert fit.n_units == 99
    assert "1 of 100 units give no equation and are dropped (id = 0)" in words(fit.summary())
    assert fit.sample.loc[holed.query("id == 0 and t == 4").index, "reason"].item() == "lag(y, 1) is missing"
    with pytest.raises(jg.EstimationError, match="No unit has enough consecutive periods"):
        ar1(data.query("t != 3"))


def test_02_collinear_time_dummies_are_named():
    data = ar1_panel()
    data = data.assign(**{f"d{t}": data.t == t for t in range(1, 6)})

    def fit(*dummies):
        return ar1(data, f"y ~ lag(y, 1) + {' + '.join(dummies)}", instruments=[jg.GMMStyle("y"), jg.IVStyle(*dummies)])

    with pytest.warns(jg.EstimationWarning, match=r"collinear.*: d1, d5\."):
        five = fit("d1", "d2", "d3", "d4", "d5")
    for other in (fit("d3", "d4", "d5"), ar1(data, time_effects=True)):
        assert five.j_stat.df == other.j_stat.df == 5
        assert_allclose([five.params.iloc[0], five.j_stat.stat], [other.params.iloc[0], other.j_stat.stat])


def test_03_timing_under_orthogonal_deviations():
    data = ar1_panel()
    assert_allclose(ar1(data, transform="fod").params, ar1(data).params)
    collapsed = ar1(data, transform="fod", instruments=[jg.GMMStyle("y", lags=(2, 2), collapse=True)])
    y = data.y.to_numpy().reshape(100, 5)
    forward = np.array(
        [np.r_[np.zeros(t), 1, np.full(3 - t, -1 / (3 - t))] * ((3 - t) / (4 - t)) ** 0.5 for t in range(3)]
    )
    standard = {"y": (y[:, 1:] @ forward.T).ravel(), "x": (y[:, :4] @ forward.T).ravel(), "z": y[:, :3].ravel()}
    assert_allclose(collapsed.params, jg.iv("y ~ 0 + [x ~ z]", standard).params)


def test_04_a_singular_weight_is_announced():
    with pytest.warns(jg.EstimationWarning, match="21 instruments from 10 units is singular.*Moore-Penrose"):
        fit = ar1(ar1_panel(10, 8))
    assert np.isfinite(fit.std_errors).all()
    assert "unreliable" in fit.j_stat.note
    with pytest.warns(jg.EstimationWarning, match="unreliable"):
        fit.difference_in_hansen()


def test_04_an_instrument_listed_twice_changes_nothing():
    once, twice = ar1(ar1_panel()), ar1(ar1_panel(), instruments=[jg.GMMStyle("y"), jg.GMMStyle("y")])
    assert_allclose([*twice.params, twice.j_stat.stat], [*once.params, once.j_stat.stat])
    assert twice.j_stat.df == once.j_stat.df
    assert "not counted: 6 of" in twice.notes[0]
    assert twice.difference_in_hansen()["df"].tolist() == [0, 0]


def test_05_the_instrument_count_is_shown():
    fit = ar1(ar1_panel())
    assert (fit.n_moments, ar1(ar1_panel(), collapse=True).n_moments) == (6, 3)
    assert "Units: 100   Instruments: 6" in fit.summary()


def test_06_a_memory_blow_up_is_refused_before_it_starts():
    data = ar1_panel(1000, 60)
    data = data.assign(**dict.fromkeys("abcd", data.x))
    with pytest.raises(jg.EstimationError, match=r"10,266 instruments.*Collapse.*limit their lags"):
        ar1(data, instruments=[jg.GMMStyle("y", "x", *"abcd")])


def test_07_very_short_panels():
    three, four = ar1(ar1_panel(periods=3)), ar1(ar1_panel(periods=4))
    assert "exactly identified" in three.j_stat.note
    assert words(three.summary()).count("the panel is too short") == 2
    tests = (
        three.j_stat,
        three.serial_correlation(1),
        four.serial_correlation(2),
        four.serial_correlation(1),
        four.j_stat,
    )
    assert [test.available for test in tests] == [False, False, False, True, True]


@pytest.mark.parametrize("transform", ["fd", "fod"])
def test_08_residuals_join_back_to_the_input(transform):
    data = ar1_panel(periods=6, gaps=0.1).sample(frac=1, random_state=0)
    fit = ar1(data, "y ~ lag(y, 1) + x", system=True, transform=transform)
    rows = (
        data.merge(data.assign(t=data.t + 1), on=["id", "t"], suffixes=("", "_1")).set_index(["id", "t"]).sort_index()
    )
    level = rows.y - rows[["y_1", "x"]].assign(one=1) @ fit.params.to_numpy()
    pd.testing.assert_series_equal(fit.residuals("level"), level, check_names=False)
    assert_allclose(fit.fitted_values("level"), rows.y - level)
    assert len(level) == fit.nobs == fit.sample["used"].sum()
    if transform == "fd":
        expected = level - level.rename(index=lambda t: t + 1, level="t")
    else:
        later = level[::-1].groupby("id").cumcount()[::-1]
        expected = (level - (level[::-1].groupby("id").cumsum()[::-1] - level) / later) * (later / (later + 1)) ** 0.5
    pd.testing.assert_series_equal(fit.residuals("diff"), expected.dropna(), check_names=False)


def test_09_every_convention_is_recorded():
    conventions = ar1(ar1_panel(), system=True, first_weight="block", center=True, small_sample=True).conventions
    assert "h(2)" in conventions["First weight"]
    assert conventions["Moments"].endswith("; centred")
    assert conventions["Small sample"] == f"variance times {399 / 398 * 100 / 99:.4f}"
    assert conventions["Equations"] == "first differences and levels"
    assert "level equation" in conventions["Constant"]
    assert "t(99)" in conventions["Inference"]


def test_10_an_option_has_an_effect_or_raises():
    data = iv_data().frame

    def two(b, obs):
        return jnp.array([obs["z1"], obs["z2"]]) * (obs["y"] - b * obs["x"])

    def one(b, obs):
        return two(b, obs)[0]

    def estimate(moments, *diagonal):
        return jg.gmm(moments, data, 0.0, weight=np.diag(diagonal), estimator="one_step").params.item()

    assert abs(estimate(two, 1, 1) - estimate(two, 1, 100)) > 0.01
    assert estimate(one, 1) == pytest.approx(estimate(one, 100))
    with pytest.raises(ValueError, match="closed form"):
        jg.iv(IV, data, max_iterations=5)
    with pytest.raises(ValueError, match="needs system=True"):
        ar1(ar1_panel(), time_effects="level")


def test_11_scaling_changes_only_the_scaled_coefficient():
    def assert_scaled(plain, scaled, name):
        assert_allclose(scaled.params[name] * 1e8, plain.params[name], rtol=1e-7)
        assert_allclose(scaled.tstats, plain.tstats, rtol=1e-7)
        assert_allclose(scaled.j_stat.stat, plain.j_stat.stat, rtol=1e-7)
        assert scaled.n_moments == plain.n_moments

    data, panel, counts = iv_data().frame, ar1_panel(), count_data()
    assert_scaled(jg.iv(IV, data), jg.iv(IV, data.assign(w=data.w * 1e8)), "w")
    assert_scaled(*(ar1(d, "y ~ lag(y, 1) + x") for d in (panel, panel.assign(x=panel.x * 1e8))), "x")
    larger = counts | {"x": counts["x"] * 1e8, "z": counts["z"] * [1, 1e8, 1, 1]}
    fits = (jg.gmm(exponential, d, {"a": 0, "b": 0}, weight=np.linalg.inv(d["z"].T @ d["z"])) for d in (counts, larger))
    assert_scaled(*fits, "b")


def test_12_non_convergence_is_never_silent():
    far, near = (jg.gmm(exponential, count_data(), {"a": 0, "b": start}) for start in (50, 0))
    assert far.converged
    assert_allclose(far.params, near.params)
    with pytest.warns(jg.EstimationWarning, match="first GMM step did not converge"):
        capped = jg.gmm(exponential, count_data(), {"a": 0, "b": 0}, max_iterations=2)
    assert not capped.converged
    assert "NOT CONVERGED" in capped.summary().splitlines()[0]


def test_13_a_start_that_is_not_finite():
    def moments(theta, obs):
        return [obs["y"] - theta["mu"], ((obs["y"] - theta["mu"]) / theta["sigma"]) ** 2 - 1]

    with pytest.raises(jg.EstimationError, match=r"Moment 1 .* not finite .* mu = 0.5, sigma = 0\."):
        jg.gmm(moments, iv_data().frame, {"mu": 0.5, "sigma": 0})


def test_14_one_bad_replication_spares_the_others():
    def replicate(key, unlucky):
        z = jax.random.normal(key, (50, 3))
        instruments = jnp.where(z[0, 0] == unlucky, 0, z[:, :2])
        return z[0, 0], jg.core.estimate(jg.models.LinearIV(z.sum(axis=1), z[:, :1], instruments)).params

    clean = jg.simulate(replicate, 100, design={"unlucky": 99.0})
    with pytest.warns(jg.EstimationWarning, match="1 of 100 replications failed.*leave them out"):
        run = jg.simulate(replicate, 100, design={"unlucky": clean.values[0][41]})
    assert np.flatnonzero(~run.ok).tolist() == [41]
    assert (run.values[1][run.ok] == clean.values[1][run.ok]).all()


def test_14_failed_bootstrap_draws_are_counted():
    fit = jg.iv(IV, iv_data().frame.assign(g=np.arange(240) % 10), cluster="g")
    with pytest.warns(jg.EstimationWarning, match=r"\d+ of 99 bootstrap draws failed and are left out"):
        draws = fit.bootstrap(99)
    assert 0 < draws.n_failed == draws.draws.isna().all(axis=1).sum()
    assert draws.j_stat.df == 99 - draws.n_failed
    assert np.isfinite(draws.tidy()).all(axis=None)


def test_15_clusters_wider_than_units():
    data = ar1_panel(200).assign(region=lambda d: d.id % 8)
    twelve = {"formula": "y ~ lag(y, 1) + x", "endogenous": "x", "cluster": "region"}
    for inference in ("auto", "large_g"):
        with pytest.raises(jg.EstimationError, match=r"12 moments from 8 clusters.*one_step.*fewer moments"):
            ar1(data, inference=inference, **twelve)
    fit = ar1(data, estimator="one_step", **twelve)
    assert (fit.n_units, fit.n_clusters, fit.wald("x").df, fit.serial_correlation(1).df) == (200, 8, (1, 7), 7)
    assert "12 moments from 8 clusters" in fit.j_stat.note


def test_16_few_clusters():
    data = iv_data().frame.assign(g=np.arange(240) % 8)
    formula = "y ~ 0 + [x ~ w + z1 + z2 + z3 + I(z1 * z2)]"
    with pytest.warns(jg.EstimationWarning, match=r"cannot exceed 8.*9\.49.*fixed_g"):
        conventional = words(jg.iv(formula, data, cluster="g", inference="large_g").summary())
    assert all(part in conventional for part in ("uncentred", "chi2(4)", "normal law"))
    recommended = words(jg.iv(formula, data, cluster="g").summary())
    assert all(part in recommended for part in ("; centred", "F(4, 4)", "t(3) law"))


def test_17_weak_or_no_identification():
    data = iv_data().frame.assign(noise=np.random.default_rng(1).normal(size=240))
    assert jg.iv(IV, data).underidentification.pval < 1e-6
    assert ar1(ar1_panel(500)).underidentification.pval < 1e-6
    for weak in (jg.iv("y ~ w + [x ~ noise]", data), ar1(ar1_panel(500, rho=1.0))):
        assert weak.underidentification.pval > 0.05
        assert "may be too weak" in words(weak.summary())
    with pytest.raises(jg.EstimationError, match=r"2 moment conditions .* for 3 parameters"):
        jg.iv("y ~ [w + x ~ z1]", data)


def test_18_false_moment_conditions():
    data = iv_data(2000, invalid=0.5).frame
    fit = jg.iv(IV, data, estimator="iterated")
    assert fit.j_stat.pval < 1e-6
    assert fit.rounds > 3
    assert f"converged after {fit.rounds} rounds" in fit.summary()
    assert "only covariance='doubly_corrected' gives valid standard errors" in words(fit.summary())
    with pytest.warns(jg.EstimationWarning, match="not settled after 2 rounds"):
        assert not jg.iv(IV, data, estimator="iterated", max_rounds=2).converged
