"""Weights, two-way clusters and HAC from the front ends."""

import pickle
import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from front_ends import KEYS, sample
from numpy.testing import assert_allclose

import jaxgmm as jg

DATA = sample(0).dropna().sort_values(["id", "t"]).reset_index(drop=True)
DATA = DATA.assign(f=1 + DATA["id"] % 5 // 4 * 2, w=np.exp(np.sin(DATA.index)), h=DATA.index * 7 % 23)
COPIES = pd.concat(DATA[DATA["f"] > copy].assign(id=lambda rows: rows["id"] + 1000 * copy) for copy in range(3))  # noqa: B023
IV = "y ~ t + [x ~ z + n]"


def residual(theta, obs):
    return obs["y"] - theta["a"] - jnp.exp(theta["b"]) * obs["x"]


def moments(theta, obs):
    return residual(theta, obs) * jnp.array([1, obs["z"], obs["n"]])


START = {"a": 0.0, "b": 0.0}
FITS = {
    "gmm": lambda data, **options: jg.gmm(moments, data, START, **options),
    "nonlinear_iv": lambda data, **options: jg.nonlinear_iv(residual, data, START, "z + n", cluster="g", **options),
    "iv": lambda data, **options: jg.iv(IV, data, center=True, small_sample=True, **options),
    "random": lambda data, **options: jg.static_panel("y ~ x", data, **KEYS, model="random", **options),
    "within": lambda data, **options: jg.static_panel(
        "y ~ x", data, **KEYS, covariance="homoskedastic", small_sample=True, **options
    ),
    "dynamic": lambda data, **options: jg.dynamic_panel(
        "y ~ lag(y, 1) + x", data, **KEYS, system=True, transform="fod", collapse=True, **options
    ),
}


def assert_same(fit, other):
    assert_allclose(fit.tidy(), other.tidy(), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("name", FITS)
def test_frequency_weights_equal_repeated_rows(name):
    fit, repeated = FITS[name](DATA, weights="f", weight_type="frequency"), FITS[name](COPIES)
    assert_same(fit, repeated)
    assert (fit.nobs, fit.n_units, fit.n_clusters) == (repeated.nobs, repeated.n_units, repeated.n_clusters)
    if name in ("iv", "dynamic"):
        for test in ("j_stat", "sargan", "underidentification"):
            assert_allclose(getattr(fit, test).stat, getattr(repeated, test).stat, rtol=1e-6)
        assert_allclose(fit.residuals(), repeated.residuals()[: len(fit.residuals())], atol=1e-8)
    if name == "dynamic":
        assert_allclose(fit.serial_correlation(2).stat, repeated.serial_correlation(2).stat, rtol=1e-6)


def test_analytic_weights_scale_the_rows():
    data = DATA.assign(w=DATA["w"].mask(DATA.index < 9, 0), y=DATA["y"].mask(DATA.index < 2))
    scaled = data[["y", "t", "x", "z", "n"]].assign(one=1).mul(np.sqrt(data["w"]), axis=0)[9:]
    fit = jg.iv(IV, data.assign(w=1e6 * data["w"]), weights="w", covariance="doubly_corrected")
    assert_same(fit, jg.iv("y ~ 0 + one + t + [x ~ z + n]", scaled, covariance="doubly_corrected"))
    assert fit.nobs == len(scaled)


@pytest.mark.parametrize("model", ["within", "between", "first_difference"])
def test_weighted_static_panels(model):
    fit, units = jg.static_panel("y ~ 0 + x", DATA, **KEYS, model=model, weights="w"), DATA["id"]
    means = DATA[["y", "x"]].mul(DATA["w"], axis=0).groupby(units).sum().div(DATA["w"].groupby(units).sum(), axis=0)
    rows = {
        "within": (DATA[["y", "x"]] - means.loc[units].to_numpy()).assign(w=DATA["w"], id=units),
        "between": means.assign(w=DATA["w"].groupby(units).mean()).reset_index(),
        "first_difference": DATA.groupby("id")[["y", "x", "t"]].diff().assign(w=DATA["w"], id=units).query("t == 1"),
    }[model]
    information = (rows.w * rows.x**2).sum()
    slope = (rows.w * rows.x * rows.y).sum() / information
    error = np.linalg.norm((rows.w * rows.x * (rows.y - slope * rows.x)).groupby(rows["id"]).sum()) / information
    assert_allclose([fit.params["x"], fit.std_errors["x"]], [slope, error], rtol=1e-9)


def test_a_dynamic_panel_weights_the_transformed_rows():
    style = [jg.IVStyle("z", "n")]
    fit = jg.dynamic_panel("y ~ x", DATA, **KEYS, instruments=style, weights="w", estimator="one_step")
    rows = DATA.groupby("id")[["y", "x", "z", "n", "t"]].diff().query("t == 1")
    rows, at = rows.mul(np.sqrt(DATA["w"][rows.index]), axis=0), DATA.loc[rows.index]
    gaps = np.abs(np.subtract.outer(*[(10 * at["id"] + at["t"]).to_numpy()] * 2))
    z = rows[["z", "n"]].to_numpy()
    weighted = np.linalg.solve(z.T @ (2.0 * (gaps == 0) - (gaps == 1)) @ z, z.T @ rows["x"])
    assert_allclose(fit.params["x"], weighted @ z.T @ rows["y"] / (weighted @ z.T @ rows["x"]), rtol=1e-9)


def sandwich(x, y, pairs):
    rows = np.linalg.pinv(x) * (y - x @ np.linalg.lstsq(x, y)[0])
    return rows @ pairs @ rows.T


def test_driscoll_kraay_follows_the_calendar():
    data = DATA[DATA["h"] != 4].assign(day=lambda rows: pd.Timestamp("2020-01-01") + pd.to_timedelta(rows["h"], "D"))
    fit = jg.iv("y ~ x", data, hac=jg.HAC("bartlett", 3, period="day"))
    pairs = np.maximum(1 - np.abs(np.subtract.outer(*[data["h"].to_numpy()] * 2)) / 3, 0)
    assert_allclose(fit.cov, sandwich(np.column_stack([np.ones(len(data)), data["x"]]), data["y"].to_numpy(), pairs))
    assert fit.n_clusters == 23
    with pytest.warns(jg.EstimationWarning, match="only 5 periods"):
        jg.iv("y ~ x", data, hac=jg.HAC("bartlett", 2, period="t"))


@pytest.mark.parametrize("weights", [None, "w"])
def test_driscoll_kraay_withholds_the_errors_of_period_dummies(weights):
    with pytest.warns(jg.EstimationWarning, match=r"errors of Intercept, C\(h\).*withheld"):
        fit = jg.iv("y ~ x + C(h)", DATA, hac=jg.HAC("bartlett", 3, period="h"), weights=weights)
    assert list(fit.std_errors.dropna().index) == ["x"]
    h, root = DATA["h"].to_numpy(), np.sqrt(DATA["w"].to_numpy()) if weights else np.ones(len(DATA))
    x = np.column_stack([DATA["x"], h[:, None] == np.arange(23)]) * root[:, None]
    variance = sandwich(x, DATA["y"].to_numpy() * root, np.maximum(1 - np.abs(h[:, None] - h) / 3, 0))[0, 0]
    assert_allclose(fit.std_errors["x"] ** 2, variance)


@pytest.mark.parametrize(
    ("rare", "options", "message"),
    [
        ("(h == 3) * (id % 2)", {"hac": jg.HAC("bartlett", 3, period="h")}, "23 periods carry rare"),
        ("(h == 3) * (id % 2)", {"cluster": ["id", "h"]}, "That of rare is negative"),
        ("z", {"cluster": ["id", "h"], "weights": "heavy"}, "23 clusters of 'h' carry"),
        ("(h != 3) * (t > 2)", {"cluster": "h", "absorb": ["h", "t"]}, "23 clusters carry rare"),
        ("z", {"cluster": "h", "weights": "heavy"}, "23 clusters carry .*rare"),
    ],
    ids=["periods", "two-way", "two-way-weighted", "absorbed", "weighted"],
)
def test_a_coefficient_that_one_group_carries(rare, options, message):
    data = DATA.assign(rare=DATA.eval(rare, engine="python"), heavy=np.where(DATA["h"] == 3, 1000, 1))
    with pytest.warns(jg.EstimationWarning) as caught:
        jg.iv("y ~ x + rare", data, **options)
    assert any(re.search(message, str(warning.message)) for warning in caught)


@pytest.mark.parametrize("shift", [0, 1e4])
def test_a_dummy_for_one_cluster_leaves_no_efficient_weight(shift):
    """Its moment is rounding error, which grows with the outcome's mean."""
    data, formula = DATA.assign(y=DATA["y"] + shift, one=1.0 * (DATA["h"] == 3)), "y ~ one + [x ~ z + n]"
    with pytest.raises(jg.EstimationError, match="dummy for a single cluster"):
        jg.iv(formula, data, cluster="h")
    with pytest.warns(jg.EstimationWarning, match="carry one"):
        assert not jg.iv(formula, data, cluster="h", estimator="one_step").j_stat.available


@pytest.mark.parametrize(
    "options",
    [{"hac": jg.HAC("qs", "newey_west")}, {"hac": jg.HAC("cosine")}, {"cluster": ["g", "h"], "weights": "w"}],
    ids=["kernel", "cosine", "two-way"],
)
def test_refit_has_no_padding_and_a_pickle_repeats_the_call(options):
    fit = jg.iv(IV, DATA, **options)
    draw = pickle.loads(pickle.dumps(fit)).refit({"y": 2 * DATA["y"]})
    assert_allclose(np.asarray(draw.std_errors["x"]), 2 * fit.std_errors["x"], rtol=1e-7)
    assert_allclose(np.asarray(draw.j_stat.pval), fit.j_stat.pval, rtol=1e-6)
    with pytest.raises(jg.EstimationError, match="independent clusters"):
        fit.bootstrap(9)


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        ({"weights": "w"}, {"w": -DATA["w"]}, "'w' cannot be negative"),
        ({"weights": "w"}, {"w": 0}, "'w' are all zero"),
        ({"weights": "w"}, {"w": DATA["w"].mask(DATA.index == 7)}, "weight.* '?w'? is missing.* row 7"),
        ({"weights": "w", "weight_type": "frequency"}, {}, "'w' are frequencies"),
        ({"weights": DATA["w"]}, {}, "name of a column.*weight="),
        ({"weight": "w"}, {}, "weights="),
        ({"weight_type": "frequency"}, {}, "needs weights"),
        ({"weights": "w", "weight_type": "sampling", "covariance": "homoskedastic"}, {}, "Sampling weights"),
        ({"cluster": ["g", "h"]}, {"h": DATA["h"].mask(DATA.index == 7)}, "'h' is missing in row 7"),
        ({"cluster": ["g", "h"]}, {"h": 1}, "'h' has only one"),
        ({"cluster": ["g", "h", "g"]}, {}, "'g' twice"),
        ({"cluster": ["g", "h"], "inference": "fixed_g"}, {}, "two-way"),
        ({"hac": jg.HAC(period="t"), "inference": "fixed_g"}, {}, "cosine"),
        ({"hac": jg.HAC("cosine", 5, period="t")}, {}, "below the 5 periods"),
        ({"hac": jg.HAC(period="t"), "cluster": "g"}, {}, "Give one"),
        ({"hac": 3}, {}, "jaxgmm.HAC"),
    ],
)
def test_refusals(options, changes, message):
    data = DATA.assign(**changes)
    with pytest.raises((ValueError, TypeError), match=message):
        jg.iv(IV, data, **options)
    with pytest.raises((ValueError, TypeError), match=message):
        jg.static_panel("y ~ x", data, **KEYS, **options)


def test_refusals_of_one_estimator():
    with pytest.raises(ValueError, match="weights="):
        jg.gmm(moments, DATA, START, weight="w")
    with pytest.raises(ValueError, match="'n' changes within the unit"):
        jg.static_panel("y ~ x", DATA, **KEYS, weights="n", weight_type="frequency")
    with pytest.raises(ValueError, match="period="):
        jg.static_panel("y ~ x", DATA, **KEYS, hac=jg.HAC())
    with pytest.raises(ValueError, match="whole number of cosines"):
        jg.HAC("cosine", "andrews")
