"""A grid's table, against NumPy on the replications."""

import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.inference._reference import Interval


def replicate(key, mu, scale, n):
    x = mu + scale * jax.random.normal(key, (2,))
    return {"params": {"a": x[0], "b": x[1]}, "p": jax.random.uniform(key, (n,)), "ci": Interval(x[0] - 1, x[0] + 1)}


@pytest.fixture(scope="module")
def runs():
    return jg.simulate_grid(replicate, {"mu": [0.0, 1.0], "scale": [1.0, 2.0]}, 50, design={"n": 2})


def test_a_row_for_each_design(runs):
    table = runs.table(bias="params", rmse="params.a", rejection_rate="p", coverage="ci", truth="mu", alpha=0.5)
    frame = table.to_frame()
    assert isinstance(runs, list)
    assert frame.index.names == ["mu", "scale"]
    for run, ((mu, _), row) in zip(runs, frame.iterrows(), strict=True):
        a, b = (run.values["params"][name] - mu for name in "ab")
        expected = {
            "bias(params.b)": b.mean(),
            "bias(params.b) se": b.std(ddof=1) / 50**0.5,
            "rmse(params.a)": np.sqrt(np.mean(a**2)),
            "rejection_rate(p[1])": np.mean(run.values["p"][:, 1] <= 0.5),
            "coverage(ci)": np.mean(abs(a) <= 1),
            "failed": 0,
        }
        assert_allclose(row[list(expected)], list(expected.values()))
    cell = f"{b.mean():.3f} ({b.std(ddof=1) / 50**0.5:.3f})"
    assert all(cell in text for text in (table.to_text(), table.to_markdown(), table.to_html(), table.to_latex()))


def test_truths_by_entry_and_slices(runs):
    frame = pickle.loads(pickle.dumps(runs))[2:].table(bias="params", truth={"a": 1, "b": lambda d: d["mu"]}).to_frame()
    assert frame.index.tolist() == [1.0, 2.0]
    assert_allclose(frame["bias(params.a)"], [run.values["params"]["a"].mean() - 1 for run in runs[2:]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bias": "params"}, "true value of 'params.a'"),
        ({"mean": "q"}, "no entry 'q'"),
        ({"bias": "p", "truth": "rho"}, "truth names 'rho'"),
        ({"mean": "params", "estimators": ["a", "c"]}, "estimators names 'c'"),
        ({"mean": "a"}, "list their keys in estimators"),
        ({"failures": "own"}, "failures must be"),
        ({"quantile": {"p": 90}}, "q must lie between"),
    ],
)
def test_mistakes_are_named(runs, options, message):
    with pytest.raises(ValueError, match=message):
        runs.table(**options)


def two_estimators(key, mu):
    """The second fails in about a third of the replications."""
    x = mu + jax.random.normal(key, (3,))
    estimates = {"mean": x.mean(), "first": jax.numpy.where(x[1] > mu + 0.5, np.nan, x[0])}
    return {name: {"mu": b, "se": abs(b), "ci": Interval(b - abs(b), b + 1)} for name, b in estimates.items()}


@pytest.fixture(scope="module")
def compared():
    with pytest.warns(jg.EstimationWarning, match="failed"):
        return jg.simulate_grid(two_estimators, {"mu": [0.0, 1.0]}, 60)


@pytest.mark.parametrize("failures", ["joint", "separate"])
@pytest.mark.parametrize("inside_out", [False, True])
def test_a_row_for_each_estimator(compared, failures, inside_out):
    def turned(values):
        return {entry: {name: values[name][entry] for name in values} for entry in ("mu", "se", "ci")}

    runs = type(compared)(replace(run, values=turned(run.values)) for run in compared) if inside_out else compared
    asked = {"median_bias": "mu", "mad": "mu", "quantile": {"mu": [0.1, 0.9]}, "se_ratio": {"mu": "se"}, "length": "ci"}
    table = runs.table(**asked, truth={"mu": "mu"}, estimators=["mean", "first"], failures=failures)
    frame = table.to_frame()
    assert frame.index.tolist() == [(0, "mean"), (0, "first"), (1, "mean"), (1, "first")]
    for (mu, name), row in frame.iterrows():
        run = compared[int(mu)]
        b = run.values[name]["mu"]
        b = b[run.ok if failures == "joint" else np.isfinite(b)]
        expected = {
            "median_bias(mu)": np.median(b - mu),
            "mad(mu)": np.median(abs(b - mu)),
            "quantile(mu, 0.9)": np.quantile(b, 0.9),
            "se_ratio(mu)": abs(b).mean() / b.std(ddof=1),
            "length(ci)": np.median(1 + abs(b)),
            "failed": 60 - len(b),
        }
        assert_allclose(row[list(expected)], list(expected.values()))
    assert (frame["failed"] == 0).tolist() == [failures == "separate", False] * 2
    assert "Median bias" in table.to_text()


def test_each_summary_counts_its_own_failures(compared):
    table = compared.table(mean=["mean.mu", "first.mu"], failures="separate")
    lost = compared[0].n_failed
    assert table.to_frame().loc[0.0, ["mean(mean.mu) failed", "mean(first.mu) failed"]].tolist() == [0, lost]
    assert f"0 to {lost}" in table.to_text()


def test_a_long_frame(runs):
    frame = runs.to_frame()
    names = ["mu", "scale", "n", "replication", "ok", "ci.lower", "ci.upper", "p[0]", "p[1]", "params.a", "params.b"]
    assert sorted(frame.columns) == sorted(names)
    assert len(frame) == 4 * 50
    for run, (_, rows) in zip(runs, frame.groupby(["mu", "scale"]), strict=True):
        assert_allclose(rows.set_index("replication").loc[range(50), "p[1]"], run.values["p"][:, 1])


def test_a_long_frame_keeps_failures_and_an_estimate_named_like_its_truth(compared):
    frame = type(compared)(run.select("first") for run in compared).to_frame()
    assert frame["mu"].tolist() == [0] * 60 + [1] * 60
    assert_allclose(frame["values.mu"][60:], compared[1].values["first"]["mu"])
    assert frame["ok"].equals(frame["values.mu"].notna())
