"""The numbers that each plot draws, and the profile of the criterion behind one of them."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.linalg import inv, lstsq
from numpy.testing import assert_allclose
from scipy.stats import chi2, norm

import jaxgmm as jg

from support import iv_data

DATA = iv_data()
FORMULA = "y ~ w + [x ~ z1 + z2 + z3]"


@pytest.fixture(scope="module")
def fit():
    return jg.iv(FORMULA, DATA.frame, covariance="uncorrected")


@pytest.fixture(scope="module")
def runs():
    def replicate(key, shift):
        z = shift + jax.random.normal(key)
        return {"exact": jax.scipy.stats.norm.sf(z), "bold": jax.scipy.stats.norm.sf(2 * z)[None], "ok": z == z}

    return jg.simulate_grid(replicate, {"shift": [2.0, 0.0, 1.0]}, 4000)


@pytest.fixture
def ax():
    axes = Figure().add_subplot()
    yield axes
    axes.figure.draw_without_rendering()


def line(ax, label):
    (found,) = (line for line in ax.lines if line.get_label() == label)
    return found.get_xydata().T


def test_coefficients(fit, ax):
    other = jg.iv("y ~ x + `$_^$`", DATA.frame.rename(columns={"w": "$_^$"}))
    jg.plots.coefficients({"_iv": fit, "ols": other}, ["x", "w", "$_^$"], level=0.9, ax=ax)
    bars = ax.containers[0].lines[2][0].get_segments()
    assert_allclose([bar[:, 0] for bar in bars[:2]], fit.conf_int(level=0.9).loc[["x", "w"]])
    assert [text.get_text().strip() for text in ax.get_legend().texts] == ["_iv", "ols"]


def test_size(runs, ax):
    jg.plots.size(runs[1], ax=ax)
    level, rate = line(ax, "exact")
    assert_allclose(rate, level, atol=0.025)
    assert_allclose(line(ax, "bold")[1], norm.sf(norm.isf(level) / 2), atol=0.03)


@pytest.mark.parametrize(("adjusted", "critical"), [(False, 1.645 / 2), (True, 1.645)])
def test_power(runs, ax, adjusted, critical):
    jg.plots.power(runs, "shift", "bold", null=runs[1] if adjusted else None, ax=ax)
    shift, rate = line(ax, "bold")
    assert shift.tolist() == [0, 1, 2]
    assert_allclose(rate, norm.sf(critical - shift), atol=0.05)


def test_bootstrap(fit, ax):
    draws = fit.bootstrap(199)
    density, interval = jg.plots.bootstrap(draws, "x", ax=ax).patches
    heights, edges, _ = density.get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)
    assert_allclose(edges[[0, -1]], draws.draws["x"].agg(["min", "max"]))
    assert_allclose(interval.get_bbox().intervalx, draws.conf_int().loc["x"])


def test_sup_wald(ax):
    x, noise = np.random.default_rng(0).normal(size=(2, 200, 5))
    unit, time = np.indices(x.shape).reshape(2, -1)
    data = {"i": unit, "t": time, "x": x.ravel(), "y": (x + noise + np.roll(x, -1, axis=1)).ravel()}
    test = jg.strict_exogeneity("y ~ x", data, unit="i", time="t", draws=199)
    rejected, others = jg.plots.sup_wald(test, ax=ax).containers
    assert sorted(round(bar.get_center()[0]) for bar in rejected) == sorted(test.violations())
    assert max(rejected.datavalues) == pytest.approx(test.stat)
    assert len(rejected) + len(others) == len(test.by_shift)


def test_a_linear_profile_is_a_parabola_and_its_set_the_wald_interval(fit, ax):
    table = fit.profile("x")
    t = (table.index - fit.params["x"]) / fit.std_errors["x"]
    assert_allclose(table["criterion"], fit.j_stat.stat + t**2)
    assert_allclose(table["pval"], chi2.sf(t**2, 1), atol=1e-6)
    (shaded,) = jg.plots.profile(fit, "x", ax=ax).collections[0].get_paths()
    assert_allclose(shaded.get_extents().intervalx, fit.conf_int().loc["x"], atol=0.03 * fit.std_errors["x"])


def test_a_one_step_profile_has_its_own_weight_and_no_test():
    table = jg.iv(FORMULA, DATA.frame, estimator="one_step").profile("x", [-2, 0])
    projection = DATA.Z @ inv(DATA.Z.T @ DATA.Z) @ DATA.Z.T
    sums = [lstsq(DATA.X[:, :2], projection @ (DATA.y - value * DATA.X[:, 2]))[1][0] for value in (-2, 0)]
    assert_allclose(table["criterion"], sums)
    assert table["pval"].isna().all()


def test_a_profile_reports_a_lower_minimum():
    def two_minima(theta, obs):
        return jnp.array([obs["w"] + 1 - theta[0] ** 2, obs["z1"] + 0.1 * (1 - theta[0])])

    with pytest.warns(jg.EstimationWarning, match=r"only a local minimum.* = 1\b"):
        table = jg.gmm(two_minima, DATA.frame, [-1.0]).profile("theta[0]", [-1, 0, 1])
    assert table.at[1, "pval"] == 1


def test_bad_arguments(fit, runs):
    calls = {
        "Did you mean 'x'": lambda: jg.plots.profile(fit, "X"),
        "finite values": lambda: fit.profile("x", [np.nan]),
        r"fit\.bootstrap": lambda: jg.plots.bootstrap(fit, "x"),
        "no number 'mu'": lambda: jg.plots.power(runs, "mu"),
        "one run for each": lambda: jg.plots.power(runs * 2, "shift"),
        "does not hold p-values": lambda: jg.plots.size(runs[0], "ok"),
    }
    for message, call in calls.items():
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_matplotlib_is_optional():
    script = "import sys; sys.modules['matplotlib'] = None; from jaxgmm import *; import jaxgmm; jaxgmm.plots"
    error = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=300).stderr
    assert error.strip().endswith("pip install matplotlib")


def test_confidence_sets_and_regions():
    fit = jg.iv("y ~ w + [x ~ z1 + z2 + z3]", iv_data().frame)
    found = fit.confidence_set("x", test="s")
    curve, bar, *_ = jg.plots.confidence_set(found).lines
    assert list(bar.get_xdata()) == list(found.intervals[0])
    assert np.interp(found.intervals[0], *curve.get_data()) == pytest.approx(0.05)

    (region,) = jg.plots.confidence_region(fit, ["x", "w"], test="s").collections
    for x, w in region.get_paths()[0].vertices[::5]:
        assert fit.robust_test({"x": x, "w": w}, test="s").pval == pytest.approx(0.05, abs=0.004)
    with pytest.raises(ValueError, match="two different parameters"):
        jg.plots.confidence_region(fit, ["x", "x"])
