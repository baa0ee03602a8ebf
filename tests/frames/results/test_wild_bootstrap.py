"""The wild bootstrap with the null imposed, against another program and against every pattern in plain NumPy."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.frames.storage._plain import dump

from support import DenseIV, iv_data

WEBB = np.outer([1, -1], np.sqrt([0.5, 1, 1.5])).ravel()


def twelve_clusters():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(12), np.arange(4, 16))
    w, x, u = rng.normal(size=(3, len(g))) + rng.normal(size=(3, 12))[:, g]
    return pd.DataFrame({"g": g, "w": w, "x": x, "y": 0.3 * w + 0.5 * x + u})


FRAME = twelve_clusters()


@pytest.fixture(scope="module")
def fit():
    return jg.iv("y ~ w + x", FRAME, cluster="g")


@pytest.fixture(scope="module")
def enumerated(fit):
    return fit.bootstrap(9999, method="wild")


def test_least_squares_has_the_p_values_of_wildboottest(enumerated):
    """From wildboottest 0.3.2: WildboottestCL(X, y, g, R=np.eye(3)[j], B=9999), with get_scores("11", True) and
    get_weights("rademacher"). These many of its 4,096 |t_boot| reach |t_stat|. Its own p-value counts the two ties only
    if rounding favours them, which gives 3834, 224 and 42."""
    assert enumerated.n_draws == len(enumerated.draws) == 4096
    assert_allclose(enumerated.pvalues * 4096, [3836, 226, 42])
    assert not enumerated.notes


def test_an_interval_holds_the_values_that_are_not_rejected(enumerated):
    lower, upper = enumerated.conf_int(level=0.9).loc["x"]
    pvalues = [
        enumerated.wald([[0, 0, 1]], value).pval for value in (lower - 1e-5, lower + 1e-5, upper - 1e-5, upper + 1e-5)
    ]
    assert [pvalue > 0.1 for pvalue in pvalues] == [False, True, True, False]
    assert enumerated.wald("x = 100").pval >= 2 / 4096


def test_a_nonlinear_restriction_is_imposed_on_fitted_draws(enumerated):
    """This one is so close to linear that it tests what the shortcut for a fixed weight does."""
    assert_allclose(
        enumerated.wald("exp((x - 0.4) / 1e4) = 1, w = 0.2").pval, enumerated.wald("x = 0.4, w = 0.2").pval, atol=1e-3
    )
    assert_allclose(enumerated.wald("x ** 3 = 0.7 ** 3").pval, enumerated.wald("x = 0.7").pval, atol=0.1)


@pytest.mark.filterwarnings("ignore:(Very few|With 4 clusters)")
def test_two_steps_on_every_pattern_of_webbs_points():
    data = iv_data(clusters=4)
    data.X, data.Z = data.X[:, 2:], data.Z[:, 2:4]
    options = {"cluster": "g", "inference": "large_g", "covariance": "uncorrected"}
    drawn = jg.iv("y ~ 0 + [x ~ z1 + z2]", data.frame, **options).bootstrap(1500, method="wild")

    def statistic(y):
        dense = DenseIV(data)
        dense.y = y
        return abs(dense.estimate("two_step")[0] + 0.8) / np.sqrt(dense.variance("two_step", "uncorrected")[0, 0])

    fitted = -0.8 * data.X[:, 0]
    patterns = np.array(list(itertools.product(WEBB, repeat=4)))
    draws = np.array([statistic(fitted + v[data.index] * (data.y - fitted)) for v in patterns])
    assert drawn.n_draws == 6**4
    assert_allclose(drawn.wald("x = -0.8").pval, np.mean(draws >= statistic(data.y) * (1 - 1e-9)))
    assert drawn.pvalues["x"] >= 6 / 6**4
    assert drawn.notes == ("With 4 clusters no p-value can be below 0.0046.",)


@pytest.mark.filterwarnings("ignore:Very few")
def test_a_refit_on_fewer_clusters_has_their_patterns(fit):
    def replicate(rows):
        drawn = fit.refit({}, rows=rows, estimator="one_step").bootstrap(299, method="wild")
        return drawn.n_draws, drawn.pvalues["x"], drawn.std_errors["x"], *drawn.conf_int()["x"]

    kept = FRAME["g"].to_numpy() >= np.array([[9], [4]])
    with jax.enable_x64(True):
        found = np.array(jax.jit(jax.vmap(replicate))(kept)).T
    for values, rows in zip(found, kept, strict=True):
        drawn = jg.iv("y ~ w + x", FRAME[rows], cluster="g").bootstrap(299, method="wild")
        wanted = drawn.n_draws, drawn.pvalues["x"], drawn.std_errors["x"], *drawn.conf_int().loc["x"]
        assert_allclose(values, wanted, rtol=1e-5)
    assert found[:, 0].tolist() == [216, 299]


def test_a_model_of_ones_own_is_linearised_at_the_restricted_estimate(enumerated):
    def residual(theta, obs):
        return obs["y"] - theta[0] - theta[1] * obs["w"] - jnp.sinh(theta[2] / 1e3) * 1e3 * obs["x"]

    drawn = jg.nonlinear_iv(residual, FRAME, np.zeros(3), "w + x", cluster="g").bootstrap(9999, method="wild")
    assert_allclose(drawn.pvalues, enumerated.pvalues, atol=1e-3)


def test_draws_that_were_stored_without_the_option_stay_plain_signs(tmp_path):
    fit = jg.iv("y ~ w + x", FRAME.query("g > 3"), cluster="g")
    plain = fit.bootstrap(49, method="wild", impose_null=False, checkpoint=tmp_path / "plain")
    assert_allclose(fit.bootstrap(49, method="wild", checkpoint=tmp_path / "plain").tidy(), plain.tidy())
    restore, (record,) = plain.__reduce__()
    call, (name, arguments) = plain._origin.calls
    del arguments["impose_null"]
    opened = restore(record | {"calls": dump((call, (name, arguments)))[0]})
    assert opened.wald("x = 0.3").pval == plain.wald("x = 0.3").pval

    first, resumed = (fit.bootstrap(49, method="wild", checkpoint=tmp_path / "imposed") for _ in range(2))
    assert_allclose(resumed.draws, fit.bootstrap(49, method="wild").draws)
    assert not np.allclose(resumed.draws, plain.draws)
    assert pickle.loads(pickle.dumps(first)).wald("x = 0.3").pval == resumed.wald("x = 0.3").pval


def test_the_option_is_checked(fit):
    with pytest.raises(TypeError, match="impose_null needs method='wild'"):
        fit.bootstrap(9, impose_null=True)
    with pytest.raises(ValueError, match="impose_null must be one of"):
        fit.bootstrap(9, method="wild", impose_null="no")
