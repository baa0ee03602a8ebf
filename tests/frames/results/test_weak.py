import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import inv, lstsq
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxgmm as jg

from support import ar1_panel, iv_data

FRAME = iv_data().frame
FRAME = FRAME.assign(**{f"n{k}": noise for k, noise in enumerate(np.random.default_rng(5).normal(size=(3, 240)))})
STRONG, WEAK = "y ~ w + [x ~ z1 + z2 + z3]", "y ~ w + [x ~ n0 + n1 + n2]"
CLASSICAL = {"estimator": "one_step", "covariance": "homoskedastic"}


def residualised(columns, on):
    return columns - on @ lstsq(on, columns)[0]


def partialled(*names):
    return residualised(FRAME[list(names)].to_numpy(), np.c_[np.ones(240), FRAME.w])


def words(text):
    return " ".join(str(text).split())


def wald(z, x, index):
    rows = (index == np.unique(index)[:, None]) @ (z * residualised(x, z)[:, None])
    return x @ z @ inv(rows.T @ rows) @ z.T @ x


def test_one_endogenous_regressor():
    (x,), z = partialled("x").T, partialled("z1", "z2", "z3")
    r2 = 1 - np.sum(residualised(x, z) ** 2) / (x @ x)
    classical = r2 / (1 - r2) * 235 / 3
    plain = jg.iv(STRONG, FRAME, **CLASSICAL)
    assert_allclose(plain.first_stage().loc["x"], [classical, r2, r2, classical])
    assert_allclose(plain.instrument_strength(), [classical] * 3 + [stats.ncx2.isf(0.05, 3, 30) / 3])

    fit = jg.iv(STRONG, FRAME, cluster="g")
    robust = wald(z, x, FRAME.g.to_numpy()) * 235 / 239 * 29 / 30 / 3
    assert_allclose([fit.first_stage().f["x"], fit.instrument_strength()["kleibergen_paap_f"]], robust)
    assert f"First stage of x: F = {robust:.4g}" in fit.summary()
    assert "may be weak" not in words(fit.summary())
    assert "Report confidence_set('x')" in words(jg.iv(WEAK, FRAME, cluster="g").summary())


def test_two_endogenous_regressors():
    fit = jg.iv("y ~ [w + x ~ z1 + z2 + z3 + n0]", FRAME)
    x, z = (part - part.mean(axis=0) for part in (FRAME[["w", "x"]].values, FRAME[["z1", "z2", "z3", "n0"]].values))
    fitted = x - residualised(x, z)
    rest = x[:, 0] - x[:, 1:] @ lstsq(fitted[:, 1:], x[:, 0])[0]
    shea = inv(x.T @ x)[0, 0] / inv(fitted.T @ fitted)[0, 0]
    conditional = wald(z, rest, np.arange(240)) * 235 / 240 / 3
    assert_allclose(fit.first_stage().loc["w", ["shea_r2", "conditional_f"]], [shea, conditional])
    least = np.linalg.eigvals(inv((x - fitted).T @ x) @ fitted.T @ x).min()
    assert_allclose(fit.instrument_strength()["cragg_donald_f"], 235 * least / 4)
    assert np.isnan(fit.instrument_strength()["effective_f"])
    assert "may be weak for w:" in words(fit.summary())


def test_a_panel_agrees_with_its_differences_as_rows():
    """Three periods leave one equation, with y₁ and Δx as instruments."""
    data = ar1_panel(240, 3)
    y, x = (data.pivot(index="id", columns="t", values=name).to_numpy() for name in "yx")
    rows = {"dy": y[:, 2] - y[:, 1], "lag": y[:, 1] - y[:, 0], "dx": x[:, 2] - x[:, 1], "y1": y[:, 0]}
    flat = jg.iv("dy ~ 0 + dx + [lag ~ y1]", rows)
    panel = jg.dynamic_panel("y ~ lag(y, 1) + x", data, unit="id", time="t")
    assert_allclose(panel.first_stage().to_numpy(), flat.first_stage().to_numpy())
    assert_allclose(panel.robust_test({"lag(y, 1)": 0.3}).pval, flat.robust_test({"lag": 0.3}, test="s").pval)


@pytest.mark.parametrize("instruments", ["z1 z2 z3", "n0 n1 n2", "z1 n0 y"], ids=["bounded", "unbounded", "empty"])
def test_the_classical_s_set_is_a_quadric(instruments):
    data = FRAME.assign(**dict(zip(["z1", "z2", "z3"], FRAME[instruments.split()].to_numpy().T, strict=True)))
    data["z3"] += data.n1 * ("y" in instruments)
    exogenous = np.c_[np.ones(240), data.w]
    both, z = (residualised(data[names].to_numpy(), exogenous) for names in (["y", "x"], ["z1", "z2", "z3"]))
    errors = residualised(both, z)
    form = both.T @ both - errors.T @ errors * (1 + stats.chi2.isf(0.05, 3) / 235)
    roots = np.roots([form[1, 1], -2 * form[0, 1], form[0, 0]])
    ends = np.sort(roots[np.isreal(roots)].real)
    found = jg.iv(STRONG, data, **CLASSICAL).confidence_set("x", test="s")
    assert_allclose(np.ravel(found.intervals), ends if form[1, 1] > 0 else [-np.inf, *ends, np.inf], rtol=1e-7)
    assert ("empty" in repr(found), "(-inf, " in repr(found)) == ("y" in instruments, "n1" in instruments)


def test_the_far_piece_of_the_k_set_is_found_however_narrow():
    data = FRAME.eval("x = x + 30 * z1").eval("y = y - 30 * z1")
    exogenous = np.c_[np.ones(240), data.w]
    both, z = (residualised(data[names].to_numpy(), exogenous) for names in (["y", "x"], ["z1", "z2", "z3"]))
    errors = residualised(both, z)
    values, vectors = np.linalg.eig(inv(errors.T @ errors) @ both.T @ (both - errors))
    found = jg.iv(STRONG, data, **CLASSICAL).confidence_set("x", test="k")
    assert len(found.intervals) == 2
    assert all(-slope / one in found for one, slope in vectors.T)
    assert values.max() > 100


@pytest.mark.parametrize(("options", "test"), [({}, "clr"), ({"cluster": "g"}, "k")])
def test_a_set_holds_what_its_test_does_not_reject_in_any_units(options, test):
    fit = jg.iv(WEAK, FRAME, **options)
    found = fit.confidence_set("x", test=test, level=0.5)
    ends = [end for end in np.ravel(found.intervals) if np.isfinite(end)]
    assert ends
    assert_allclose([fit.robust_test({"x": end}, test=test).pval for end in ends], 0.5, rtol=1e-6)
    for value in np.tan(np.linspace(-1.57, 1.57, 40)):
        assert (value in found) == (fit.robust_test(f"x = {value}", test=test).pval >= 0.5)
    scaled = jg.iv(WEAK, FRAME.eval("x = 1e6 * x").eval("y = y + 1e4"), **options)
    assert_allclose(np.multiply(scaled.confidence_set("x", test=test, level=0.5).intervals, 1e6), found.intervals, 1e-6)
    assert pickle.loads(pickle.dumps(found)).intervals == found.intervals


def test_an_exogenous_coefficient_can_be_tested():
    fit = jg.iv("y ~ w + x", FRAME, **CLASSICAL)
    ((low, high),) = fit.confidence_set("w").intervals
    margin = stats.norm.isf(0.025) * fit.std_errors["w"] * np.sqrt(240 / 237)
    assert_allclose([low, high], fit.params["w"] + np.array([-margin, margin]))
    with pytest.raises(ValueError, match="every regressor is its own instrument"):
        fit.first_stage()


def test_frequency_weights_cosines_and_float32_carry_over():
    counts = 1 + FRAME.index % 3
    weighted = jg.iv(STRONG, FRAME.assign(f=counts), weights="f", weight_type="frequency")
    repeated = jg.iv(STRONG, FRAME.loc[FRAME.index.repeat(counts)].reset_index(drop=True))
    assert_allclose(weighted.robust_test({"x": -0.8}).pval, repeated.robust_test({"x": -0.8}).pval)

    series = {"hac": jg.HAC("cosine", 12)}
    s = jg.iv(STRONG, FRAME, **series, inference="large_g").robust_test({"x": -0.8}, test="s").stat
    hotelling = stats.f.sf(s * 10 / (12 * 3), 3, 10)
    assert_allclose(jg.iv(STRONG, FRAME, **series).robust_test({"x": -0.8}).pval, hotelling)

    single, double = (jg.iv(STRONG, FRAME, dtype=dtype).confidence_set("x") for dtype in ("float32", "float64"))
    assert_allclose(single.intervals, double.intervals, rtol=1e-3)


def curved(theta, obs):
    return jnp.array([1, obs["z1"], obs["z2"]]) * (obs["y"] - theta["a"] + jnp.exp(theta["b"]) * obs["x"])


def test_a_nonlinear_set_minimises_within_the_bounds_and_says_where_it_stops():
    def s(a, b):
        rows = np.c_[np.ones(240), FRAME.z1, FRAME.z2] * (FRAME.y - a + np.exp(b) * FRAME.x).to_numpy()[:, None]
        return rows.sum(axis=0) @ inv(rows.T @ rows) @ rows.sum(axis=0)

    fit = jg.gmm(curved, FRAME, {"a": 1.0, "b": 0.0}, bounds={"a": (0, 5)})
    for end in fit.confidence_set("b", test="s").intervals[0]:
        assert_allclose(optimize.minimize_scalar(s, bounds=(0, 5), args=(end,)).fun, stats.chi2.isf(0.05, 2), 1e-6)
    far = fit.robust_test({"b": 4.0}, test="s")
    assert_allclose(far.stat, min(s(a, 4.0) for a in np.linspace(0, 5, 501)), rtol=1e-5)
    assert far.note == "assumes that a is well identified"
    with pytest.warns(jg.EstimationWarning, match="reaches the edge"):
        assert fit.confidence_set("b", test="s", within=(fit.params["b"], 3)).intervals[0][0] == fit.params["b"]
    with pytest.raises(ValueError, match="finite range"):
        fit.confidence_set("b", test="s", within=(0, None))


def test_minimum_distance_uses_the_given_covariance():
    values, cov = np.array([1.0, 1.3, 0.8]), np.diag([0.04, 0.09, 0.01]) + 0.005
    fit = jg.minimum_distance(lambda theta: theta["a"] ** jnp.arange(1, 4), values, cov, {"a": 1.0})
    gap = values - 0.9 ** np.arange(1, 4)
    assert_allclose(fit.robust_test({"a": 0.9}, test="s").stat, gap @ inv(cov) @ gap)


def test_mistakes_and_many_moments_are_named():
    fit = jg.iv(STRONG, FRAME, cluster="g")
    assert fit.robust_test({"x": -1}).df == (3, 27)
    mistakes = {
        "no fixed-G law": lambda: fit.robust_test({"x": 0}, test="clr"),
        "test must be one of": lambda: fit.robust_test({"x": 0}, test="ar"),
        "no parameter 'X'": lambda: fit.confidence_set("X"),
        "finite values by name": lambda: fit.robust_test({"x": np.nan}),
        "a value for each parameter": lambda: fit.robust_test("x = w"),
        "low below high": lambda: fit.confidence_set("x", within=(1, 0)),
        "level must be": lambda: fit.confidence_set("x", level=95),
        "method must be one of": lambda: fit.bootstrap(method="Wild"),
        "needs a robust covariance": lambda: jg.iv(STRONG, FRAME, **CLASSICAL).bootstrap(9, method="wild"),
    }
    for message, call in mistakes.items():
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(jg.EstimationWarning, match="3 moments for 8 independent terms"):
        jg.iv(STRONG, FRAME.assign(g=FRAME.index % 8), cluster="g", inference="large_g").robust_test(
            {"x": -1}, test="k"
        )


def test_resampled_j_far_from_its_law_points_to_the_wild_bootstrap():
    formula = "n ~ lag(n, 1:2) + lag(w, 0:1) + k + lag(ys, 0:1)"
    fit = jg.dynamic_panel(formula, jg.load_arellano_bond(), unit="id", time="year", time_effects=True)
    pairs, wild = fit.bootstrap(49), fit.bootstrap(49, method="wild", impose_null=False)
    assert pairs.j_stat.note.startswith("unreliable")
    assert "method='wild'" in pairs.notes[-1]
    assert not wild.notes
    assert wild.j_stat.pval < pairs.j_stat.pval
    assert_allclose(pickle.loads(pickle.dumps(wild)).wald("k = 0.3").pval, wild.wald("k = 0.3").pval)
