"""A grid's table, against NumPy on the replications."""

import pickle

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
    ],
)
def test_mistakes_are_named(runs, options, message):
    with pytest.raises(ValueError, match=message):
        runs.table(**options)
