import pickle

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmm as jg
from jaxgmm.frames.results import _resampling

from support import DenseIV, ar1_panel, iv_data

DATA = iv_data()
FRAME, FORMULA = DATA.frame, "y ~ w + [x ~ z1 + z2 + z3]"


@pytest.fixture(scope="module")
def fit():
    return jg.iv(FORMULA, FRAME, cluster="g")


def test_naming_a_cluster_gives_hwangs_modified_corrected_t(fit):
    dense = DenseIV(DATA, center=True)
    theta = dense.estimate("two_step")
    cov = dense.variance("two_step", "corrected") * (30 + dense.criterion(theta)) / 27
    assert list(fit.params.index) == ["Intercept", "w", "x"]
    assert_allclose(fit.cov, cov)
    assert_allclose(fit.pvalues, 2 * stats.t.sf(abs(theta) / np.sqrt(np.diag(cov)), 27))
    assert_allclose(fit.conf_int(level=0.8)["upper"], theta + stats.t.isf(0.1, 27) * np.sqrt(np.diag(cov)))
    assert (fit.j_stat.distribution, fit.j_stat.df, fit.n_clusters, fit.nobs) == ("F", (2, 28), 30, 240)
    assert_allclose(fit.residuals(), DATA.y - DATA.X @ theta)
    assert_allclose(fit.fitted_values(), DATA.X @ theta)


def test_a_result_is_immutable_and_pickles(fit):
    before = fit.tidy()
    for view in (fit.params, fit.cov, fit.std_errors):
        view.iloc[0] = 0.0
    with pytest.raises(AttributeError):
        fit.params = None
    with pytest.raises(AttributeError):
        fit.j_stat = None
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).tidy(), before)


@pytest.mark.parametrize(
    "hypothesis",
    [
        ("w = 0.4, Intercept + x = 0.1",),
        (["2 * w == 0.8", "(x - 0.1) / 2 = -Intercept / 2"],),
        ("w - 0.3 = Intercept + x = 0.1",),
        ([[0, 1, 0], [1, 0, 1]], [0.4, 0.1]),
    ],
)
def test_ways_to_write_a_linear_hypothesis(fit, hypothesis):
    matrix = np.array([[0, 1, 0], [1, 0, 1]])
    gap = matrix @ fit.params - [0.4, 0.1]
    assert fit.wald(*hypothesis).stat == pytest.approx(
        gap @ np.linalg.solve(matrix @ fit.cov @ matrix.T, gap) / 2 * 26 / 27
    )
    assert fit.lm(*hypothesis).pval == pytest.approx(fit.qlr(*hypothesis).pval)


def test_nonlinear_hypotheses(fit):
    (_, w, x), slope = fit.params, np.array([0, 1, -fit.params["w"]]) / np.exp(fit.params["x"])
    expected = (w / np.exp(x) - 1) ** 2 / (slope @ fit.cov @ slope)
    assert fit.wald("w / exp(x) = 1").stat == pytest.approx(expected)
    assert fit.wald(lambda b: b["w"] / jnp.exp(b["x"]), 1).stat == pytest.approx(expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.wald("ww = 0"), "'ww' is not a parameter.*Did you mean 'w'"),
        (lambda fit: fit.wald("w > 0"), "not a parameter or arithmetic"),
        (lambda fit: fit.wald("w = "), "Cannot read"),
        (lambda fit: fit.wald("1 = 1"), "involves no parameter"),
        (lambda fit: fit.wald("w = 0, 2 * w = 0"), "repeat or contradict"),
        (lambda fit: fit.qlr("w = 0, w = 1"), "repeat or contradict"),
        (lambda fit: fit.wald([1, 0]), "needs 3 columns"),
        (lambda fit: fit.wald([1, 0, 0], [1, 2]), "value"),
        (lambda fit: fit.lm("w * x = 0"), "linear restrictions"),
        (lambda fit: fit.conf_int(level=95), "between 0 and 1"),
        (lambda fit: fit.bootstrap(0), "draws must be"),
        (lambda fit: fit.bootstrap(seed=-1), "seed must be"),
        (lambda fit: fit.ibragimov_muller(), "cannot be estimated in .* groups"),
    ],
)
def test_bad_requests_are_named(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)


def test_small_sample_least_squares_is_the_textbooks():
    x = DATA.X
    errors = DATA.y - x @ np.linalg.lstsq(x, DATA.y)[0]
    bread = np.linalg.inv(x.T @ x)
    classical = jg.iv("y ~ w + x", FRAME, covariance="homoskedastic", small_sample=True)
    assert_allclose(classical.cov, errors @ errors / 237 * bread)
    assert_allclose(classical.pvalues, 2 * stats.t.sf(abs(classical.tstats), 237))
    assert_allclose(jg.iv("y ~ w + x", FRAME, small_sample=True).cov, bread @ (x.T * errors**2) @ x @ bread * 240 / 237)


def test_an_exactly_identified_model_needs_no_weight():
    data = FRAME.assign(g=np.arange(240) % 3)
    assert_allclose(
        jg.iv("y ~ w + x + z1", data, cluster="g").cov,
        jg.iv("y ~ w + x + z1", data, cluster="g", estimator="one_step").cov,
    )


def test_the_uncentred_two_step_estimator_has_only_a_j_test_under_fixed_g():
    with pytest.warns(jg.EstimationWarning, match="Proposition 6"):
        fit = jg.iv(FORMULA, FRAME, cluster="g", center=False)
    dense = DenseIV(DATA)
    j = dense.criterion(dense.estimate("two_step"), dense.estimate("one_step"))
    assert fit.j_stat.pval == pytest.approx(stats.beta.sf(j / 30, 1, 14))
    assert fit.pvalues.isna().all()
    assert "no reference distribution" in fit.summary()
    with pytest.raises(jg.EstimationError, match="Proposition 6"):
        fit.wald("w = 0")


@pytest.mark.filterwarnings("ignore:Very few of the 12 clusters")
def test_very_unequal_clusters_call_for_the_simulated_law():
    data = FRAME.assign(g=np.maximum(np.arange(240) // 10, 12))
    with pytest.warns(jg.EstimationWarning, match="very unequal.*from 10 to 130.*simulated"):
        plain = jg.iv(FORMULA, data, cluster="g")
    simulated = jg.iv(FORMULA, data, cluster="g", inference="simulated")
    assert_allclose(simulated.tstats, plain.tstats)
    assert simulated.j_stat.pval > plain.j_stat.pval
    lower = simulated.conf_int().loc["w", "lower"]
    assert lower < plain.conf_int().loc["w", "lower"]
    assert simulated.wald(f"w = {lower}").pval == pytest.approx(0.05, abs=2e-4)


def test_tests_from_estimates_by_group():
    data = iv_data(600, clusters=30).frame.assign(region=lambda d: d.g % 4)
    fit = jg.iv(FORMULA, data, cluster="g", estimator="one_step", inference="large_g")
    separate = [DenseIV(iv_data(600), weights=1.0 * (np.arange(30) % 4 == r)).estimate("one_step") for r in range(4)]
    assert_allclose(fit.ibragimov_muller("region", value=0.5)["pval"], stats.ttest_1samp(separate, 0.5).pvalue)
    assert fit.clustering_level("region")["pval"].min() > 0.05
    shocked = data.assign(y=data.y + 2 * data.region)
    assert jg.iv(FORMULA, shocked, estimator="one_step").clustering_level("region").loc["Intercept", "pval"] < 0.001
    with pytest.raises(ValueError, match="must lie within one group"):
        fit.ibragimov_muller("w")


def test_bootstrap_tests_and_intervals_agree_with_each_other(fit):
    draws = fit.bootstrap(199, seed=3)
    assert (draws.n_draws, draws.n_failed) == (199, 0)
    assert_allclose(draws.draws.mean(), fit.params, atol=0.05)
    assert_allclose(draws.std_errors, fit.std_errors, rtol=0.3)
    lower = draws.conf_int(level=0.9).loc["w", "lower"]
    assert draws.wald(f"w = {lower - 1e-9}").pval <= 0.1 < draws.wald(f"w = {lower + 1e-9}").pval
    assert draws.wald("w").pval == draws.pvalues["w"]
    assert draws.lm("w = 0.4").pval == draws.qlr("w = 0.4").pval == pytest.approx(fit.lm("w = 0.4").pval, abs=0.12)
    assert draws.j_stat.pval == pytest.approx(fit.j_stat.pval, abs=0.15)
    assert not np.allclose(draws.draws, fit.bootstrap(199, seed=4).draws)
    shuffled = jg.iv(FORMULA, FRAME.sample(frac=1, random_state=0), cluster="g")
    assert_allclose(shuffled.bootstrap(199, seed=3).draws, draws.draws)


def test_a_long_bootstrap_gives_the_same_draws_on_every_core_and_resumes(fit, tmp_path, monkeypatch):
    short = fit.bootstrap(199, seed=3)
    assert_allclose(fit.bootstrap(50, seed=3, checkpoint=tmp_path).draws, short.draws[:50])
    assert_allclose(fit.bootstrap(199, seed=3, checkpoint=tmp_path).tidy(), short.tidy())
    expected = short.qlr("w = 0.4").pval
    monkeypatch.setattr(_resampling, "_LONG_JOB", 0)
    assert short.qlr("w = 0.4").pval == expected


def test_after_one_step_the_bootstrap_j_is_that_of_two_steps():
    one, two = (
        jg.iv(FORMULA, FRAME, estimator=estimator).bootstrap(99).j_stat for estimator in ("one_step", "two_step")
    )
    assert (one.stat, one.pval) == pytest.approx((two.stat, two.pval))


@pytest.mark.parametrize(("estimator", "covariance"), [("iterated", "doubly_corrected"), ("cue", "corrected")])
def test_the_whole_engine_works_on_a_system_panel(estimator, covariance):
    data = ar1_panel(400, 5, gaps=0.03).assign(region=lambda d: d.id % 40)
    options = {"system": True, "transform": "fod", "collapse": True, "cluster": "region"}
    fit = jg.dynamic_panel(
        "y ~ lag(y, 1) + x", data, unit="id", time="t", estimator=estimator, covariance=covariance, **options
    )
    truth = "lag(y, 1) = 0.5, x = 1"
    tests = [fit.wald(truth), fit.qlr(truth), fit.j_stat, fit.serial_correlation(2), fit.bootstrap(39).wald(truth)]
    assert min(test.pval for test in tests) > 0.01
    assert fit.difference_in_hansen().loc["levels", "pval"] > 0.01
    assert max(fit.lm("lag(y, 1) = 0").pval, fit.serial_correlation(1).pval) < 0.001


def linear(theta, obs):
    return jnp.array([1, obs["w"], obs["z1"], obs["z2"], obs["z3"]]) * (
        obs["y"] - theta["slopes"] @ jnp.array([obs["w"], obs["x"]]) - theta["a"]
    )


START = {"slopes": [0, 0], "a": 0}


def test_gmm_keeps_the_structure_and_order_of_start():
    options = {"weight": np.linalg.inv(DATA.Z.T @ DATA.Z), "hac_lags": 3, "optimizer": optax.lbfgs()}
    fit = jg.gmm(linear, FRAME.assign(note="text", hole=np.nan), START, **options)
    expected = jg.iv(FORMULA, FRAME, hac_lags=3)
    assert list(fit.params.index) == ["slopes[0]", "slopes[1]", "a"]
    assert_allclose(fit.tidy(), expected.tidy().iloc[[1, 2, 0]], rtol=1e-6)
    assert fit.wald(lambda theta: theta["slopes"].sum()).stat == pytest.approx(expected.wald("w + x").stat)
    assert fit.wald("slopes[0] = a").stat == pytest.approx(expected.wald("w = Intercept").stat)
    with pytest.raises(jg.EstimationError, match="method='block'"):
        fit.bootstrap()


def test_gmm_sees_a_change_in_what_its_function_reads():
    offset = np.zeros(1)

    def mean(theta, obs):
        return obs["y"] + offset - theta

    before = jg.gmm(mean, FRAME, 0.0).params.item()
    offset += 1
    assert jg.gmm(mean, FRAME, 0.0).params.item() == pytest.approx(before + 1)


def test_incomplete_rows_are_refused_or_dropped_aloud():
    data = FRAME.set_axis(FRAME.index + 1000)
    data.loc[[1003, 1007], "z2"] = np.nan
    for estimate in (lambda **o: jg.iv(FORMULA, data, **o), lambda **o: jg.gmm(linear, data, START, **o)):
        with pytest.raises(ValueError, match=r"z2 is missing .* row 1003.*missing='drop'"):
            estimate()
        with pytest.warns(jg.EstimationWarning, match=r"Dropped 2 of 240 rows: z2 is missing \(2\)"):
            fit = estimate(missing="drop", estimator="iterated")
        assert fit.sample.query("not used").index.tolist() == [1003, 1007]
        assert fit.j_stat.stat == pytest.approx(jg.iv(FORMULA, data.dropna(), estimator="iterated").j_stat.stat)


def test_collinear_columns_are_dropped_aloud():
    with pytest.warns(jg.EstimationWarning) as caught:
        fit = jg.iv("y ~ w + I(2 * w) + [x ~ z1 + z2 + z3 + I(z1 - w)]", FRAME)
    assert [str(warning.message).partition(": ")[2] for warning in caught] == ["I(2 * w).", "I(z1 - w)."]
    assert caught[0].filename == __file__
    assert_allclose(fit.cov, jg.iv(FORMULA, FRAME).cov)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jg.iv(FORMULA, FRAME, clusters="g"), "no option 'clusters'. Did you mean 'cluster'"),
        (lambda: jg.iv(FORMULA, FRAME, cluster="G"), "no column 'G'. Did you mean 'g'"),
        (lambda: jg.iv(FORMULA, FRAME, cluster=FRAME.g), "name of a column"),
        (lambda: jg.iv(FORMULA, FRAME.assign(g=1), cluster="g"), "1 independent group"),
        (lambda: jg.iv(FORMULA, FRAME.assign(g=FRAME.g % 5), cluster="g"), "5 moments from 5 clusters.*at least 6"),
        (lambda: jg.iv(FORMULA, FRAME, cluster="g", hac_lags=2), "Give one of them"),
        (lambda: jg.iv(FORMULA, FRAME, cluster="g", small_sample=True), "own small-sample factor"),
        (lambda: jg.iv(FORMULA, FRAME, cluster="g", covariance="homoskedastic"), "cannot be clustered"),
        (lambda: jg.iv(FORMULA, FRAME, hac_lags=-1), "hac_lags must be a whole number"),
        (lambda: jg.iv(FORMULA, FRAME, estimator="liml"), "estimator must be one of"),
        (lambda: jg.iv(FORMULA, FRAME, dtype="float16"), "dtype must be"),
        (lambda: jg.iv(FORMULA, FRAME.to_numpy()), "data must be"),
        (lambda: jg.iv(FORMULA, {"y": [1, 2], "x": [1]}), "differ in length"),
        (lambda: jg.iv("y ~ lag(x, 1)", FRAME), "need a calendar"),
        (lambda: jg.iv("y + w ~ x", FRAME), "one outcome"),
        (lambda: jg.iv("y ~ x | z1", FRAME), "In iv write"),
        (lambda: jg.iv("y ~ x + [x ~ z1]", FRAME), "x is both"),
        (lambda: jg.iv("y ~ np.log(x - x)", FRAME), r"np.log\(x - x\) is not finite"),
        (lambda: jg.gmm(lambda t, o: o.y - t, FRAME, 0.0), r"write obs\['y'\]"),
        (lambda: jg.gmm(linear, FRAME.drop(columns="z3"), START), "no column 'z3'"),
        (lambda: jg.gmm(linear, FRAME.assign(z3="a"), START), "'z3' is not numeric"),
        (lambda: jg.gmm(linear, FRAME.assign(z3=np.inf), START), "'z3' is not finite"),
        (lambda: jg.gmm(linear, FRAME, {"slopes": [0, 0]}), "'a', which is not in start"),
        (lambda: jg.gmm(linear, FRAME, START | {"a": np.nan}), "must be finite"),
        (lambda: jg.gmm(linear, FRAME, START | {"spare": 1}), "not identified.*spare"),
        (lambda: jg.gmm(linear, FRAME, START, weight=np.eye(4)), "weight must be 5 by 5"),
        (lambda: jg.gmm(linear, FRAME, START, weight=np.ones((5, 5))), "positive definite"),
        (lambda: jg.gmm(linear, FRAME, START, optimizer=optax.adam), "optax optimiser"),
        (lambda: jg.gmm(lambda t, o: o["y"] - t.sum(), FRAME, [0, 0]), "1 moment conditions .* 2 parameters"),
        (lambda: jg.gmm(lambda t, o: jnp.eye(2) * (o["y"] - t), FRAME, 0.0), r"must return a vector.*\(2, 2\)"),
        (lambda: jg.gmm(lambda t, o: o["y"] - np.exp(t), FRAME, 0.0), "must be pure JAX"),
        (lambda: jg.gmm(lambda t, o: o["y"] - jnp.sqrt(t), FRAME, 0.0), "derivative of moment 0"),
        (lambda: jg.gmm(lambda t, o: jnp.ones(2) * (o["y"] - t), FRAME, 0.0), "singular.*repeats"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        call()
