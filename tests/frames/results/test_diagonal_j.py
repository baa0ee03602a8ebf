import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose

import jaxgmm as jg

from support import ar1_panel, count_data, iv_data

PANEL = {"formula": "y ~ lag(y, 1) + x", "unit": "id", "time": "t"}


@functools.cache
def panel_data():
    return ar1_panel(units=70, periods=6)


@functools.cache
def panel_fit():
    return jg.dynamic_panel(data=panel_data(), **PANEL)


@functools.cache
def iv_fit():
    return jg.iv("y ~ w + [x ~ z1 + z2 + z3]", iv_data().frame)


def test_period_groups_match_a_dense_calculation():
    y, x = (panel_data().pivot(index="id", columns="t", values=name).to_numpy() for name in "yx")
    dy, dx = np.diff(y), np.diff(x)

    def moments(theta):
        errors = dy[:, 1:] - theta[0] * dy[:, :-1] - theta[1] * dx[:, 1:]
        return [*(y[:, : t + 1] * errors[:, [t]] for t in range(4)), np.sum(dx[:, 1:] * errors, axis=1, keepdims=True)]

    fit = panel_fit()
    theta, test = fit.params.to_numpy(), fit.diagonal_j(groups="period")
    blocks = moments(theta)
    stat = sum(
        70 * part.mean(axis=0) @ inv(np.atleast_2d(np.cov(part.T, ddof=0))) @ part.mean(axis=0) for part in blocks
    )
    assert_allclose(test.stat, stat)
    assert (test.df, test.distribution, test.note, len(test.weights)) == (9, "weighted chi2", "", 9)
    assert repr(test).startswith("Diagonal J (5 groups by period): ")
    assert test == fit.diagonal_j()
    assert_allclose(sorted(fit.moments["mean"]), sorted(np.hstack(blocks).mean(axis=0)))

    draws = np.random.default_rng(0).chisquare(1, (200_000, 9)) @ test.weights
    assert_allclose(test.pval, (draws > stat).mean(), atol=0.005)
    assert_allclose((draws > test.critical_value(0.1)).mean(), 0.1, atol=0.003)


def test_labels_of_any_kind_give_the_same_groups():
    fit = panel_fit()
    expected = fit.diagonal_j()
    codes = pd.Series(expected.groups)
    for groups in (
        expected.groups,
        np.array(expected.groups) * 0.5,
        jnp.array(expected.groups),
        [f"group {code}" for code in codes],
        [(code, "a") for code in codes],
        codes.sample(frac=1, random_state=0).astype("category"),
        pd.DataFrame({"half": codes // 2, "parity": codes % 2}),
    ):
        test = fit.diagonal_j(groups)
        assert (test.groups, test.pval) == (expected.groups, expected.pval)


def test_kmeans_respects_the_cap_and_repeats():
    fit = panel_fit()
    test = fit.diagonal_j(n_groups=1, max_size=3)
    assert "K-means" in test.name
    assert np.bincount(test.groups).max() <= 3
    assert test == fit.diagonal_j("kmeans", n_groups=1, max_size=3)
    assert np.bincount(fit.diagonal_j(max_size=3, init="partition", objective="pairwise").groups).max() <= 3
    assert fit.diagonal_j(test.groups).pval == test.pval


def test_simulated_pvalues_follow_the_seed():
    fit = iv_fit()
    for run in (functools.partial(fit.diagonal_j, [0, 0, 1, 1, 2]), fit.hansen_jagannathan):
        computed, first, second = run(), run(draws=20_000), run(draws=20_000, seed=1)
        assert first.stat == pytest.approx(computed.stat)
        assert first.pval != second.pval
        assert first.pval == pytest.approx(computed.pval, abs=0.015)


def test_hansen_jagannathan_is_sargans_statistic_before_its_scaling():
    data = iv_data()
    fitted = data.Z @ np.linalg.lstsq(data.Z, data.X)[0]
    errors = data.y - data.X @ np.linalg.lstsq(fitted, data.y)[0]
    assert_allclose(iv_fit().hansen_jagannathan().stat, iv_fit().sargan.stat * np.mean(errors**2))


def test_more_moments_than_units_with_gaps_and_redundant_instruments():
    data = ar1_panel(units=24, periods=8, gaps=0.05).assign(twice=lambda frame: 2 * frame["y"])
    instruments = [jg.GMMStyle("y"), jg.GMMStyle("twice", lags=(2, 2)), jg.IVStyle("x")]
    with pytest.warns(jg.EstimationWarning, match="singular"):
        fit = jg.dynamic_panel(data=data, instruments=instruments, system=True, **PANEL)
    used, test = fit.moments["used"].to_numpy(), fit.diagonal_j()
    assert 24 < fit.n_moments == used.sum() < len(used)
    assert 0 < test.pval < 1
    assert "a group has 6 moments" in test.note
    assert "estimator='one_step'" in test.note
    assert (np.array(test.groups) >= 0).tolist() == used.tolist()
    assert max(test.groups) + 1 == 6 + 6 + 2  # differences, levels, x and the intercept
    assert fit.diagonal_j(np.array(test.groups)[used]).pval == test.pval

    whole = fit.diagonal_j([0] * len(used))
    assert not whole.available
    assert np.isnan(whole.critical_value())
    assert "singular covariance from 24 units" in whole.note


def test_a_nonlinear_clustered_model_in_float32():
    def moments(theta, obs):
        return (obs["y"] - jnp.exp(theta[0] + theta[1] * obs["x"])) * obs["z"]

    data = count_data() | {"g": np.arange(400) // 20}
    fit = jg.gmm(moments, data, [0, 0], cluster="g", estimator="one_step", dtype="float32")
    test = fit.diagonal_j()
    theta = fit.params.to_numpy()
    sums = (data["z"] * (data["y"] - np.exp(theta[0] + theta[1] * data["x"]))[:, None]).reshape(20, 20, 4).sum(axis=1)
    blocks = 20 * np.cov(sums.T, ddof=0) * np.equal.outer(test.groups, test.groups)
    assert_allclose(test.stat, sums.sum(axis=0) @ inv(blocks) @ sums.sum(axis=0), rtol=1e-3)
    assert np.bincount(test.groups).max() <= 2
    assert test.note == "a large-G law, here on 20 clusters"


def test_an_exactly_identified_model_has_nothing_to_test():
    fit = jg.iv("y ~ w + [x ~ z1]", iv_data().frame)
    for test in (fit.diagonal_j([0, 1, 1]), fit.hansen_jagannathan()):
        assert not test.available
        assert "exactly identified" in test.note


def test_periods_are_refused_where_there_are_none():
    with pytest.raises(jg.EstimationError, match=r"this model has no periods.*kmeans"):
        iv_fit().diagonal_j("period")
    with pytest.raises(jg.EstimationError, match=r"span all periods.*kmeans"):
        jg.dynamic_panel(data=panel_data(), collapse=True, estimator="one_step", **PANEL).diagonal_j("period")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"groups": "lag"}, "'period', 'kmeans'"),
        ({"groups": 3}, "a label for each moment"),
        ({"groups": {0: 1}}, "a label for each moment"),
        ({"groups": np.zeros((5, 1))}, "a label for each moment"),
        ({"groups": [0, 1]}, "the 5 rows of .moments, not 2"),
        ({"groups": [0, 1, None, 1, 1]}, "no label for moment 2"),
        ({"groups": pd.Series([0, 1])}, "no label for moment 2"),
        ({"groups": pd.Series(0, list("abcde"))}, "index of groups"),
        ({"groups": [0] * 5, "restarts": 3}, "restarts would have no effect"),
        ({"n_groups": 6}, "cannot exceed the 5 moments"),
        ({"n_groups": 2.5}, "n_groups must be a whole number"),
        ({"max_size": 0}, "max_size must be a whole number"),
        ({"distance": "cosine"}, "distance must be one of"),
        ({"draws": 0}, "draws must be a whole number"),
        ({"seed": -1}, "seed must be a whole number"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        iv_fit().diagonal_j(**arguments)


def test_the_summary_points_to_the_test_only_when_moments_are_many():
    def text(fit):
        return " ".join(jg.Result(fit._fitted).summary().split())

    assert "Hansen's test is unreliable with 11 moments for 70 units" in text(panel_fit())
    assert "diagonal_j()" in text(panel_fit())
    assert "diagonal_j" not in text(iv_fit())
    fitted = panel_fit()._fitted
    specification = fitted.specification._replace(groups=dataclasses.replace(fitted.groups, count=110))
    larger = dataclasses.replace(panel_fit(), _fitted=fitted._replace(specification=specification))
    assert "diagonal_j" not in text(larger)


def test_moments_are_labelled_in_order():
    assert iv_fit().moments["instrument"].tolist() == ["Intercept", "w", "z1", "z2", "z3"]
    moments = panel_fit().moments.set_index(["instrument", "lag", "equation", "period"])
    y, x = (panel_data().pivot(index="id", columns="t", values=name) for name in "yx")
    errors = (y - y.shift(axis=1) * panel_fit().params.iloc[0] - x * panel_fit().params["x"]).diff(axis=1)
    assert_allclose(moments["mean"]["y", 3, "diff", "t[5]"], (y[2] * errors[5]).mean())
    assert_allclose(moments["mean"]["x", 0, "diff", "all"], (x.diff(axis=1) * errors).sum(axis=1).mean())
    assert panel_fit().diagonal_j(panel_fit().moments["period"]).pval == panel_fit().diagonal_j().pval


def test_sargans_rule_sets_the_lags():
    fit = jg.dynamic_panel(data=ar1_panel(units=85), predetermined="x", max_lags="sargan", **PANEL)
    assert fit.moments.groupby("instrument")["lag"].agg(set).to_dict() == {"y": {2, 3}, "x": {1, 2}}
    with pytest.raises(ValueError, match="'sargan'"):
        jg.dynamic_panel(data=panel_data(), max_lags="all", **PANEL)
