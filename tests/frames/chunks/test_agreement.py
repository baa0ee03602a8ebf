"""A fit from files is the fit in memory."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from in_files import START, assert_same_fit, cross_section, moments, panel, residual, with_warnings, written
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.runtime.chunks import _runners

ROWS, PANEL = cross_section(), panel()
GAPS = ROWS.assign(w=ROWS["w"].mask((ROWS.index < 200) | (ROWS.index % 17 == 0)), twice=2 * ROWS["z1"] - ROWS["z2"])

gmm = partial(jg.gmm, moments, start=START)
nonlinear = partial(jg.nonlinear_iv, residual, start=START, instruments="z1 + z2 + C(kind)")
iv = partial(jg.iv, "y ~ w + [x ~ z1 + z2 + z3]")
dynamic = partial(jg.dynamic_panel, "y ~ lag(y, 1) + x", unit="id", time="t")
formula = "y ~ kind + scale(w) + I(center(v)**2) + [x ~ z1 + z2 + twice + z3:C(f)]"


def two_equations(theta, obs):
    return {"count": residual(theta, obs), "y": obs["y"] - obs["w"] - theta["c"] - 0.5 * obs["x"]}


def by_group(theta, obs):
    return (obs["y"] - theta["means"][obs["f"] - 1]) * (jnp.arange(1, 4) == obs["f"])


CASES = {
    "gmm": (gmm, ROWS, {}),
    "gmm, cue, centred, weighted": (gmm, ROWS, {"estimator": "cue", "center": True, "weights": "v"}),
    "gmm, clustered, fixed": (gmm, ROWS, {"cluster": "g", "fixed": {"a": 0.2}, "bounds": {"b": (0, 1)}}),
    "gmm with an index": (partial(jg.gmm, by_group, start={"means": np.zeros(3)}), ROWS, {"estimator": "one_step"}),
    "nonlinear_iv, iterated": (nonlinear, ROWS, {"estimator": "iterated"}),
    "a system": (
        partial(jg.nonlinear_iv, two_equations, start=START | {"c": 0.0}, instruments="z1 + z2", missing="drop"),
        GAPS[200:].reset_index(drop=True),
        {},
    ),
    "iv": (iv, ROWS, {"small_sample": True}),
    "iv with a formula and gaps": (partial(jg.iv, formula), GAPS, {"missing": "drop"}),
    "iv with no category in a chunk": (
        partial(jg.iv, "y ~ x + kind", missing="drop", weights="v"),
        ROWS.assign(kind=ROWS["kind"].mask(ROWS.index // 200 == 1)),
        {},
    ),
    "iv, copies": (iv, ROWS, {"weights": "f", "weight_type": "frequency", "center": True}),
    "iv, clustered": (iv, ROWS, {"cluster": "g", "weights": "v"}),
    "liml": (iv, ROWS, {"estimator": "cue", "covariance": "homoskedastic", "weights": "v"}),
    "system GMM": (dynamic, PANEL, {"system": True, "time_effects": True}),
    "difference GMM, clustered": (dynamic, PANEL, {"cluster": "g", "collapse": True, "transform": "fod"}),
    "difference GMM, homoskedastic": (
        dynamic,
        PANEL,
        {"covariance": "homoskedastic", "max_lags": "sargan", "weights": "f", "weight_type": "frequency"},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_files_give_the_fit_the_warnings_and_the_summary(case, tmp_path):
    call, data, options = CASES[case]
    expected, warned = with_warnings(call, data, **options)
    found, also_warned = with_warnings(call, written(data, tmp_path), **options)
    assert_same_fit(found, expected)
    assert also_warned == warned
    assert_allclose(found.effective_clusters, expected.effective_clusters, 1e-6)
    assert str(found.summary()) == str(expected.summary())


def figures(value):
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.select_dtypes("number") if value.ndim == 2 else value
    return value.tstats if hasattr(value, "tstats") else value.length if hasattr(value, "length") else value.stat


METHODS = {
    "iv": [
        *((name, "x = 0.6") for name in ("wald", "lm", "qlr", "robust_test", "restrict")),
        ("derive", "x / w"),
        ("profile", "x", [0.4, 0.5]),
        ("confidence_set", "x"),
        ("c_test", "z3"),
        *((name,) for name in ("endogeneity_test", "instrument_strength", "hansen_jagannathan", "diagonal_j")),
        *((name,) for name in ("sensitivity", "selection_criteria")),
    ],
    "iv, clustered": [("robust_test", "x = 0.6"), ("restrict", "x = 0.6"), ("endogeneity_test",)],
    "iv, copies": [("robust_test", "x = 0.6")],
    "iv with a formula and gaps": [("predict", GAPS[300:320])],
    "gmm": [("robust_test", "b = 0.3"), ("hansen_jagannathan",)],
    "system GMM": [("diagonal_j",), ("first_stage",), ("predict", PANEL[-40:])],
}


@pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")
@pytest.mark.parametrize("case", METHODS)
def test_the_methods_give_the_same(case, tmp_path):
    call, data, options = CASES[case]
    fits = call(written(data, tmp_path), **options), call(data, **options)
    for name, *arguments in METHODS[case]:
        found, expected = (np.asarray(figures(getattr(fit, name)(*arguments)), float) for fit in fits)
        assert np.isfinite(expected).any()
        assert_allclose(found, expected, 1e-6, 1e-9, err_msg=name)


@pytest.mark.parametrize("room", [0, 30_000])
def test_chunks_that_are_not_kept_are_read_again(room, tmp_path, monkeypatch):
    monkeypatch.setattr(_runners, "_HOST_BYTES", room)
    assert_same_fit(iv(written(ROWS, tmp_path), small_sample=True), iv(ROWS, small_sample=True))


@pytest.mark.parametrize("scale", [1e6, 1e14], ids=["nearly", "wholly"])
def test_instruments_may_be_collinear_although_the_first_chunk_has_them_apart(scale, tmp_path):
    later = ROWS.index >= 200
    data = ROWS.assign(z2=ROWS["z2"].mask(later, scale * ROWS["z1"]), z1=ROWS["z1"].mask(later, scale * ROWS["z1"]))
    (found, _), (expected, _) = (with_warnings(iv, given) for given in (written(data, tmp_path), data))
    assert expected.conventions["Instruments"] != iv(ROWS).conventions["Instruments"]
    assert found.conventions == expected.conventions
    assert_same_fit(found, expected)
