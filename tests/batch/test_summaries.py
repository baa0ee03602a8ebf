"""Values against closed forms, and Monte Carlo errors against the spread over many independent studies.

Each column of a sample is one such study.
"""

import pickle

import numpy as np
import pytest
from scipy import stats

from jaxgmm import EstimationWarning
from jaxgmm.batch import Simulation


def simulation(values):
    return Simulation(values=values, design={}, seed=0, dtype="float64", device="CPU", batch_size=1)


def assert_calibrated(estimate, truth, tolerance=0.08):
    spread = estimate.value.std()
    assert estimate.value.mean() == pytest.approx(truth, abs=0.2 * spread)
    assert np.sqrt(np.mean(estimate.std_error**2)) == pytest.approx(spread, rel=tolerance)


def test_moments_of_a_skewed_estimator():
    run = simulation(np.random.default_rng(0).exponential(size=(1000, 1500)))
    assert_calibrated(run.mean(), 1)
    assert_calibrated(run.bias(truth=0.25), 0.75)
    assert_calibrated(run.rmse(truth=0.25), 1.25)
    assert_calibrated(run.sd(), 1)  # normal theory would give half the error
    np.testing.assert_allclose(run.sd().value, run.values.std(axis=0, ddof=1))
    np.testing.assert_allclose(run.mean().std_error, stats.sem(run.values))


def test_rejection_and_coverage():
    z = np.random.default_rng(1).normal(size=(500, 1500))
    run = simulation({"p": stats.norm.cdf(z), "lo": z - 1, "hi": z + 1, "ci": np.stack([z - 1, z + 1], -1)})
    assert_calibrated(run.rejection_rate("p", alpha=0.1), 0.1)
    assert_calibrated(run.coverage("lo", "hi", truth=0.5), stats.norm.cdf(1.5) - stats.norm.cdf(-0.5))
    np.testing.assert_array_equal(run.coverage("ci", truth=0.5), run.coverage("lo", "hi", truth=0.5))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_bootstrap_pvalue_equal_to_alpha_rejects(dtype):
    assert simulation(np.arange(1, 101, dtype=dtype) / 100).rejection_rate().value == 0.05


@pytest.mark.parametrize(("common", "shift"), [(False, 1.5), (True, 1.5), (True, 0.5)])
def test_size_adjusted_power_of_an_oversized_test(common, shift):
    z, other = np.random.default_rng(2).normal(size=(2, 2000, 800))
    null, alternative = simulation(2 * z), simulation(2 * ((z if common else other) + shift))
    power = alternative.size_adjusted_power(null=null, kind="statistic")
    assert_calibrated(power, stats.norm.sf(stats.norm.isf(0.05) - shift), tolerance=0.12)


def test_size_adjustment_is_exact_with_ties_and_failures():
    null = np.repeat([0.0, 0.1, 0.5, np.nan], [2, 12, 86, 7])  # 5% is the 2 and a quarter of the 12
    alternative = np.repeat([np.nan, 0.0, 0.1, 0.5], [3, 10, 20, 20])
    power = simulation(alternative).size_adjusted_power(null=simulation(null))
    assert power.value == pytest.approx((10 + 20 / 4) / 50)
    assert simulation(null).size_adjusted_power(null=simulation(null)) == pytest.approx((0.05, 0))


def test_nested_entries_and_printing():
    run = simulation({"fit": {"b": np.array([[1.0, 10], [3, 30], [np.nan, 0]])}, "pair": (np.arange(3),)})
    assert repr(run.mean("fit.b")) == repr(run.mean(("fit", "b"))) == "[2.0 ± 1.0, 20 ± 10]"
    assert run.mean(("pair", 0)) == (0.5, 0.5)
    lines = [" ".join(line.split()) for line in run.summary().splitlines()]
    assert lines[0] == "Simulation: 3 replications, 1 failed, seed 0"
    assert "fit.b[1] 20 ± 10 14.1 ± 7.1" in lines
    assert "(8 more)" in simulation(np.ones((2, 4, 5))).summary()


@pytest.mark.filterwarnings("error")
def test_summaries_of_nothing_are_nan():
    run = simulation(np.full(3, np.nan))
    results = [
        run.mean(),
        run.sd(),
        run.rmse(truth=0),
        run.rejection_rate(),
        run.mad(truth=0),
        run.length(),
        run.se_ratio(None, None),
        run.size_adjusted_power(null=run),
    ]
    assert np.isnan(results).all()
    assert "nan" in run.summary()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda run: run.mean(), "Name an entry: 'p', 't'"),
        (lambda run: run.mean("q"), "no array 'q'"),
        (lambda run: run.bias("t", truth=np.zeros(30)), "truth has shape"),
        (lambda run: run.rmse("t", truth=np.nan), "must be finite"),
        (lambda run: run.rejection_rate("t"), "does not hold p-values"),
        (lambda run: run.rejection_rate("p", alpha=5), "between 0 and 1"),
        (lambda run: run.quantile("t", [0.1, 0.9]), "q must lie"),
        (lambda run: run.coverage("p", "t"), "Give the true value"),
        (lambda run: run.coverage("t", truth=0), "Name both bounds"),
        (lambda run: run.coverage("t", "p", truth=0), "lower bound first"),
        (lambda run: run.size_adjusted_power("t", null=run), "kind='statistic'"),
        (lambda run: run.size_adjusted_power("p", null=run, alpha=0.01), "needs 100 null replications"),
        (lambda run: run.size_adjusted_power("p", null=run.values), "null must be the Simulation"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(simulation({"p": np.linspace(0, 1, 30), "t": np.linspace(2, 3, 30)}))


def test_coverage_takes_an_interval_with_named_bounds():
    interval = {"lower": np.array([-1.0, 1, -3, -1]), "upper": np.array([1.0, 2, -2, 0])}
    assert simulation(interval).coverage(truth=0).value == 0.5
    assert simulation({"ci": {"b": interval}}).coverage("ci.b", truth=1.5).value == 0.25


def test_medians_and_quantiles_of_an_estimator_without_moments():
    run = simulation(1.5 + np.random.default_rng(3).standard_cauchy(size=(1000, 1500)))
    assert_calibrated(run.median_bias(truth=1.0), 0.5)
    assert_calibrated(run.mad(truth=1.5), 1)
    assert_calibrated(run.quantile(q=0.9), stats.cauchy.ppf(0.9, loc=1.5))
    np.testing.assert_allclose(run.quantile(q=0.25).value, np.quantile(run.values, 0.25, axis=0))
    np.testing.assert_allclose(run.mad(truth=0).value, np.median(abs(run.values), axis=0))
    assert np.isnan(run.quantile(q=0.9995).std_error).all()  # nothing is seen beyond it


def test_standard_errors_that_move_with_the_estimate():
    b = np.random.default_rng(4).gamma(4, size=(2000, 1500))
    run = simulation({"b": b, "se": b / 4})  # taking the two as independent would overstate the error
    assert_calibrated(run.se_ratio("b", "se"), 0.5)
    np.testing.assert_allclose(run.se_ratio("b", "se").value, b.mean(axis=0) / 4 / b.std(axis=0, ddof=1))


def test_lengths_in_each_form():
    middle, length = np.random.default_rng(5).exponential(size=(2, 1000, 1500))
    low, high = middle - length / 2, middle + length / 2
    run = simulation({"named": {"lower": low, "upper": high}, "axis": np.stack([low, high], -1), "set": length})
    assert_calibrated(run.length("set"), np.log(2))
    for keys in (["named"], ["axis"], ["named.lower", "named.upper"]):
        np.testing.assert_allclose(run.length(*keys), run.length("set"))


def test_unbounded_sets_count_only_when_failures_are_separate():
    length = np.array([1, 2, 3, np.inf, np.inf, np.nan])
    covers = np.array([False, False, True, True, True, False])
    run = simulation({"set": {"length": length, "covers": covers}, "ci": np.stack([1 - length, 1 + length], -1)})
    assert run.n_failed == 3
    with pytest.warns(EstimationWarning, match="failures='separate'"):
        assert run.length("set.length").value == 2
    with pytest.warns(EstimationWarning, match="failures='separate'"):
        assert run.coverage("set.covers").value == 1 / 3
    assert run.length("set.length", failures="separate").value == 3
    assert run.length("ci", failures="separate").value == 6
    assert run.coverage("set.covers", failures="separate").value == 3 / 5  # the NaN beside it marks a failure
    assert run.coverage("ci", truth=3.5, failures="separate").value == 3 / 5
    assert [run.quantile("set.length", q, failures="separate").value for q in (0.375, 0.6, 0.9)] == [2.5, *[np.inf] * 2]
    assert run.mean("set.length", failures="separate").replications == 3


@pytest.mark.parametrize(
    "summary",
    [
        lambda run, **how: run.mean("b", **how),
        lambda run, **how: run.bias("b", truth=1, **how),
        lambda run, **how: run.sd("b", **how),
        lambda run, **how: run.rmse("b", truth=1, **how),
        lambda run, **how: run.median_bias("b", truth=1, **how),
        lambda run, **how: run.mad("b", truth=1, **how),
        lambda run, **how: run.quantile("b", 0.8, **how),
        lambda run, **how: run.se_ratio("b", "p", **how),
        lambda run, **how: run.rejection_rate("p", alpha=0.3, **how),
        lambda run, **how: run.coverage("b", "high", truth=0.5, **how),
        lambda run, **how: run.length("b", "high", **how),
        lambda run, **how: run.size_adjusted_power("p", null=run, **how),
    ],
)
def test_separate_failures_equal_a_study_of_each_estimator_alone(summary):
    rng = np.random.default_rng(6)
    b = np.where(rng.random((200, 3)) < [0, 0.1, 0.5], np.nan, rng.normal(size=(200, 3)))
    values = {"b": b, "p": stats.norm.cdf(b), "high": b + rng.random((200, 3))}
    together = summary(simulation(values | {"other": np.full(200, np.nan)}), failures="separate")
    for at in range(3):
        alone = summary(simulation({name: leaf[:, at] for name, leaf in values.items()}))
        np.testing.assert_allclose(np.array(together)[:, at], alone, atol=1e-14)
        assert together.replications[at] == alone.replications == np.isfinite(b[:, at]).sum()


def test_a_flag_covers_the_dict_that_holds_it():
    b = np.arange(4.0)
    run = simulation({"cue": {"params": {"x": b}, "ok": b > 0}, "cue2": {"x": b}, "ok": b < 3})
    assert run.mean("cue.params.x", failures="separate").value == 1.5
    assert run.mean("cue2.x", failures="separate").value == 1
    assert run.mean("cue.ok", failures="separate").value == 2 / 3


def test_an_estimate_is_a_pair_that_pickles_with_its_count():
    estimate = pickle.loads(pickle.dumps(simulation(np.array([1, 3, np.nan])).mean()))
    assert (estimate, estimate.replications) == ((2, 1), 2)
