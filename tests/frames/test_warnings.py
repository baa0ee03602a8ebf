"""Warnings are silenced for one thread alone, and none of a dependency's gets through."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.core import muted, warn

pytestmark = pytest.mark.filterwarnings("error")

ROW, (X, Y) = np.arange(60), np.random.default_rng(0).normal(size=(2, 60))
DATA = pd.DataFrame({"x": X, "y": Y, "twice": 2 * X, "g": ROW % 3, "flag": ROW % 2, "large": 50_000 + ROW})


def test_muting_is_for_one_thread_and_ends_with_an_error():
    with ThreadPoolExecutor(1) as pool, warnings.catch_warnings(record=True, action="always") as caught:
        pool.submit(int).result()  # a thread may inherit the context that starts it
        with pytest.raises(KeyError), muted():  # noqa: PT012
            warn("muted")
            pool.submit(warn, "elsewhere").result()
            raise KeyError
        warn("later")
    assert [str(warning.message) for warning in caught] == ["elsewhere", "later"]


def test_fits_and_pickles_in_threads_each_warn_once():
    def work(_):
        fit = jg.iv("y ~ x + twice + C(g)", DATA)
        return pickle.loads(pickle.dumps(fit)).wald("x = 1").stat  # which repeats the fit

    with warnings.catch_warnings(record=True, action="always") as caught, ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(work, range(8)))) == 1
    assert sum("twice" in str(warning.message) for warning in caught) == 8


@pytest.mark.parametrize("term", ["g", "C(g)", "C(g, levels=['c', 'a', 'b'])"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_missing_and_unknown_levels(term, dtype):
    data = DATA.assign(g=DATA["g"].map(dict(enumerate("abc"))).mask(ROW == 0).astype(dtype))
    with pytest.warns(jg.EstimationWarning, match="Dropped 1 of 60"):
        fit = jg.iv(f"y ~ {term} + {term}:x", data, missing="drop")
    dummies = np.eye(3)[ROW[1:] % 3]
    design = np.hstack([dummies, dummies * X[1:, None]])
    assert_allclose(fit.predict(data), [np.nan, *design @ np.linalg.lstsq(design, Y[1:])[0]])
    with pytest.raises(ValueError, match="not among the categories"):
        fit.predict(data.assign(g=pd.Series(["d", "a"] * 30, dtype=dtype)))


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "jit"])
def test_codes_of_one_hot_stay_integers_and_no_other_column(wrap):
    """The square would wrap around as an int32."""

    @wrap
    def errors(theta, large, g, flag):
        return (large**2 / 1e9 - theta) * jax.nn.one_hot(g, 3) * jax.nn.one_hot(1 - flag, 2)[0]

    fit = jg.gmm(lambda t, obs: errors(t, obs["large"], obs["g"], obs["flag"]), DATA, np.ones(3), dtype="float32")
    assert_allclose(fit.params, (DATA["large"] ** 2 / 1e9)[1::2].groupby(DATA["g"]).mean(), rtol=1e-5)
