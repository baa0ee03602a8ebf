"""The effective number of clusters against its formula, and what a fit says when it is small."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg

from support import DenseIV, ar1_panel, iv_data

DATA = iv_data()
FRAME = DATA.frame.assign(year=np.arange(240) % 24, f=1 + np.arange(240) % 3)
F, FORMULA = FRAME["f"].to_numpy(), "y ~ w + [x ~ z1 + z2 + z3]"


def effective(weights, groups):
    """`weights` has a row for each parameter, and a column for each error."""
    totals = np.array([np.bincount(groups, row**2) for row in weights])
    return totals.sum(axis=1) ** 2 / (totals**2).sum(axis=1)


def persistent(rng, shape, root):
    values = rng.normal(size=shape)
    for t in range(1, shape[-1]):
        values[..., t] += root * values[..., t - 1]
    return values


def test_it_has_the_weights_of_the_final_step_and_a_refit_has_it_too():
    fit, dense = jg.iv(FORMULA, FRAME, cluster="g"), DenseIV(DATA, center=True)
    projection = dense.projection(np.linalg.inv(dense.omega(dense.estimate("one_step"))))
    assert_allclose(fit.effective_clusters, effective(projection @ DATA.Z.T, DATA.index))
    kept = np.array([DATA.index < 20, DATA.index >= 10])
    with jax.enable_x64(True):
        found = jax.jit(jax.vmap(lambda rows: fit.refit({}, rows=rows, estimator="one_step").effective_clusters))(kept)
    for own, rows in zip(np.asarray(found["x"]), kept, strict=True):
        weights = np.linalg.pinv(DATA.Z[rows] @ np.linalg.pinv(DATA.Z[rows]) @ DATA.X[rows])
        assert_allclose(own, effective(weights, DATA.index[rows])[2])


def test_it_sees_weights_copies_periods_and_ways():
    def found(**options):
        return jg.iv("y ~ w + x", FRAME, **options).effective_clusters

    plain, weighted = np.linalg.pinv(DATA.X), np.linalg.pinv(DATA.X * np.sqrt(F)[:, None]) * np.sqrt(F)
    assert_allclose(found(weights="f"), effective(weighted, np.arange(240)))
    copies = np.linalg.pinv(np.repeat(DATA.X, F, axis=0))
    assert_allclose(found(weights="f", weight_type="frequency"), effective(copies, np.arange(F.sum())))
    by_year = effective(plain, FRAME["year"])
    assert_allclose(found(hac=jg.HAC("bartlett", 2, period="year")), by_year)
    assert_allclose(found(cluster=["g", "year"]), np.minimum(by_year, effective(plain, DATA.index)))


def test_moments_without_instruments_count_by_their_slopes():
    def scores(theta, obs):
        x = jnp.array([1, 100 + obs["w"]])
        return x * (obs["y"] - x @ theta)

    wanted = effective(np.linalg.pinv(DATA.X[:, :2]), DATA.index)[1]
    assert_allclose(jg.gmm(scores, FRAME, np.zeros(2), cluster="g").effective_clusters.iloc[1], wanted, rtol=1e-6)
    mixed = jg.gmm(lambda theta, obs: scores(theta, obs)[::-1], FRAME, np.zeros(2), cluster="g")
    assert_allclose(mixed.effective_clusters.iloc[1], wanted, rtol=0.1)


def test_panels_count_their_units():
    panel = ar1_panel(40).assign(f=1 + np.arange(200) % 3)
    x, w = (panel[name].to_numpy().reshape(40, 5) for name in "xf")
    units, options = np.repeat(np.arange(40), 5), {"unit": "id", "time": "t", "weights": "f"}
    within = w * (x - np.average(x, 1, w, keepdims=True))
    assert_allclose(jg.static_panel("y ~ x", panel, **options).effective_clusters, effective([within.ravel()], units))
    fit = jg.dynamic_panel("y ~ x", panel, **options, estimator="one_step")
    assert_allclose(fit.effective_clusters, effective([(w * np.diff(x, prepend=x[:, :1])).ravel()], units))


def test_an_instrument_in_one_cluster_is_warned_of_and_the_advice_is_accepted():
    state, year = np.indices((40, 20)).reshape(2, -1)
    v, u = persistent(np.random.default_rng(0), (2, 40, 20), 0.7).reshape(2, -1)
    z = 1.0 * ((state == 0) & (year >= 10))
    data, options = {"state": state, "year": year, "z": z, "x": 3 * z + v, "y": v / 2 + u}, {"cluster": "state"}
    with pytest.warns(jg.EstimationWarning, match=r"Very few of the 40 clusters carry x.*one \(0\).*'jackknife'"):
        fit = jg.iv("y ~ [x ~ z]", data, absorb=["state", "year"], **options)
    with pytest.warns(jg.EstimationWarning, match="first stage's coefficient of z"):
        fit.first_stage()
    mended = jg.iv("y ~ [x ~ z]", data, absorb=["state", "year"], covariance="jackknife", **options)
    assert mended.std_errors["x"] >= 0.98 * abs(fit.params["x"])
    assert "Even the jackknife" in mended.notes[-1]


def test_an_instrument_for_one_row_spoils_the_first_stage():
    v, u = np.random.default_rng(0).normal(size=(2, 1000))
    data = {"judge": np.append(np.arange(999) % 10, 10), "x": np.append(v[:-1], 1.5), "y": 0.8 * v + 0.6 * u}
    fit = jg.iv("y ~ [x ~ C(judge)]", data)
    with pytest.warns(jg.EstimationWarning, match=r"1,000 observations carry the first stage's .* C\(judge\)\[T.10\]:"):
        assert fit.first_stage().at["x", "f"] > 10


def test_two_rows_with_nearly_all_the_weight_are_warned_of():
    with pytest.warns(jg.EstimationWarning, match="Very few of the 240 observations carry w"):
        jg.iv("y ~ w + x", FRAME.assign(f=np.r_[1e4, 1e4, np.ones(238)]), weights="f")


def test_a_milder_shortage_gets_a_note_and_enough_clusters_get_none():
    assert not jg.iv("y ~ w + x", FRAME, cluster="g").notes
    data = FRAME.assign(x=1.0 * (DATA.index < 5))
    (note,) = jg.iv("y ~ w + x", data, cluster="g").notes
    assert re.match(r"The 30 clusters are too few .* of x, .*covariance='jackknife' or bootstrap\(method='wild'", note)
    assert not jg.iv("y ~ w + x", data, cluster="g", covariance="jackknife").notes


def test_persistent_moments_get_a_note_under_hac():
    def notes(root, hac):
        series = persistent(np.random.default_rng(0), (2, 200), root)
        return " ".join(jg.iv("y ~ x", pd.DataFrame(series.T, columns=["x", "y"]), hac=hac).notes)

    assert not notes(0.0, jg.HAC())
    assert re.search(r"persistent.*prewhiten=True.*'cosine'.*method='block'", notes(0.9, jg.HAC()))
    assert notes(0.97, jg.HAC("cosine")).count("Compare hac=HAC(prewhiten=True).") == 1
