"""Samples whose chunks are unlike each other, their files, and the comparison with a fit in memory."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow.dataset
from numpy.testing import assert_allclose

START = {"a": 0.0, "b": 0.0}


def cross_section(n=1000):
    """The mean of x drifts, one category comes late, and clusters are spread over all rows."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["z1", "z2", "z3", "w"])
    error, order = rng.normal(size=n), np.arange(n)
    data["x"] = 0.5 * (data["z1"] + data["z2"]) + 0.2 * data["z3"] + 0.5 * error + rng.normal(size=n) + order / n
    data["y"] = 1 + 0.5 * data["x"] + data["w"] + error * (1 + 0.5 * data["z1"].abs())
    data["count"] = rng.poisson(np.exp(0.2 + 0.3 * data["x"]))
    data["kind"] = np.where(order > 0.85 * n, "a", rng.choice(["b", "c"], n))
    data["g"], data["f"], data["v"] = rng.integers(40, size=n), rng.integers(1, 4, n), rng.uniform(0.5, 2 + order / 99)
    return data


def panel(units=200, periods=6):
    """Unbalanced: the first period is seen only late in the data, and some units give no equation."""
    rng = np.random.default_rng(1)
    effect, x, y = rng.normal(size=units), rng.normal(size=(periods + 9, units)), np.zeros((periods + 9, units))
    for t in range(1, len(y)):
        y[t] = 0.5 * y[t - 1] + x[t] + effect + rng.normal(size=units)
    index = pd.MultiIndex.from_product([range(units), range(2001, 2001 + periods)], names=["id", "t"])
    data = pd.DataFrame({"y": y[9:].T.ravel(), "x": x[9:].T.ravel()}, index).reset_index()
    data = data.assign(g=data["id"] % 37, f=1 + data["id"] % 3, v=rng.uniform(0.5, 2, len(data)))
    kept = (rng.random(len(data)) > 0.05) & ((data["t"] > 2001) | (data["id"] > units // 2))
    return data[kept & ((data["id"] % 60 != 7) | (data["t"] == 2003))].reset_index(drop=True)


def residual(theta, obs):
    return obs["count"] - jnp.exp(theta["a"] + theta["b"] * obs["x"])


def moments(theta, obs):
    return residual(theta, obs) * jnp.array([1, obs["z1"], obs["z2"], obs["z3"]])


def written(data, folder, files=3):
    """Files end within chunks, units and clusters."""
    folder.mkdir(exist_ok=True)
    for number, rows in enumerate(np.array_split(np.arange(len(data)), files)):
        data.iloc[rows].to_parquet(folder / f"{number}.parquet", index=False, row_group_size=150)
    return pyarrow.dataset.dataset(folder)


def with_warnings(call, data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(data, **options), [str(warning.message) for warning in caught]


def assert_same_fit(found, expected, rtol=1e-7):
    assert list(found.params.index) == list(expected.params.index)
    assert_allclose(found.params, expected.params, rtol, 1e-10)
    assert_allclose(found.cov, expected.cov, 10 * rtol, 1e-12)
    assert_allclose(found.pvalues, expected.pvalues, 1e3 * rtol, 1e-12)
    assert_allclose([found.j_stat.stat, found.j_stat.pval], [expected.j_stat.stat, expected.j_stat.pval], 10 * rtol)
    counts = "nobs", "n_units", "n_clusters", "n_moments"
    assert [getattr(found, name) for name in counts] == [getattr(expected, name) for name in counts]
