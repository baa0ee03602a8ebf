"""Regressors whose values or terms show that they are not exogenous."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.frames.formulas import read_panel, stored_lags

FIRMS, KEYS = jg.load_arellano_bond(), {"unit": "id", "time": "year"}
BY_FIRM = FIRMS.groupby("id")
STORED = FIRMS.assign(
    nL1=BY_FIRM.n.shift().astype("float32"),
    nL2=BY_FIRM.n.shift(2).round(4),
    sloppy=FIRMS.n.shift().fillna(0).clip(-1.5, 4),
    wL1=BY_FIRM.w.shift(),
    emp=np.exp(FIRMS.n),
    empL1=np.exp(BY_FIRM.n.shift()),
    growth=100 * BY_FIRM.n.diff(),
    growthL1=BY_FIRM.n.diff().groupby(FIRMS.id).shift(),
    nF1=BY_FIRM.n.shift(-1),
)


@pytest.mark.parametrize(
    ("outcome", "term", "found"),
    [
        ("n", "nL1", ("lag", 1)),
        ("n", "nL2", ("lag", 2)),
        ("n", "sloppy", ("lag", 1)),
        ("n", "nL1:w", ("lag", 1)),
        ("n", "lag(emp, 1)", ("lag", 1)),
        ("log(emp)", "I(empL1 ** 2)", ("lag", 1)),
        ("diff(n)", "nL1", ("lag", 1)),
        ("growth", "nL1", ("level", 1)),
        ("growth", "lag(n, 1)", ("level", 1)),
        ("n", "growthL1", ("change", 1)),
        ("n", "lag(n, 1) + lag(w, 0:2) + wL1 + k + ys + year + ind + C(year) + nF1", None),
    ],
)
def test_stored_lags_are_recognised_by_their_values(outcome, term, found):
    evaluator, index, y, x = read_panel(f"{outcome} ~ {term}", STORED, "id", "year", None)
    stored = stored_lags(x, y, evaluator.table, index)
    assert {name: (lag.form, lag.lag) for name, lag in stored.items()} == ({term: found} if found else {})


def test_stored_lags_are_instrumented_as_lags_are():
    right = jg.dynamic_panel("n ~ lag(n, 1) + w + lag(w, 1)", STORED, **KEYS, endogenous="w")
    with pytest.warns(jg.EstimationWarning, match=r"(nL1 holds lag\(n|wL1 holds lag\(w), 1\)"):
        stored = jg.dynamic_panel("n ~ nL1 + w + wL1", STORED, **KEYS, endogenous="w")
    assert_allclose(stored.params, right.params, rtol=1e-5)
    assert sum("holds" in note for note in stored.notes) == 2


def test_the_lagged_level_under_a_stored_difference_is_predetermined():
    with pytest.warns(jg.EstimationWarning, match="level whose change is growth"):
        found = jg.dynamic_panel("growth ~ nL1", STORED, **KEYS)
    assert_allclose(found.params, jg.dynamic_panel("growth ~ nL1", STORED, **KEYS, predetermined="nL1").params)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jg.dynamic_panel("n ~ nL1", STORED, **KEYS, instruments=[jg.GMMStyle("w"), jg.IVStyle("nL1")]),
        lambda: jg.count_panel("emp ~ log(empL1)", STORED, **KEYS, collapse=True),
        lambda: jg.clustered_panel("n ~ nL1", STORED, **KEYS),
        lambda: jg.strict_exogeneity("n ~ nL1", STORED, **KEYS),
    ],
)
def test_every_front_end_sees_a_stored_lag(call):
    with pytest.raises((jg.EstimationWarning, jg.EstimationError), match=r"L1\)? holds lag"):
        call()


@pytest.mark.parametrize("term", ["x:d", "I(x**2)", "C(x > 0)", "square", "product"])
def test_a_function_of_an_endogenous_variable_outside_the_brackets(term):
    z, v, y = np.random.default_rng(0).normal(size=(3, 200))
    data = pd.DataFrame({"z": z, "x": z + v, "y": y, "d": np.arange(200) % 2})
    data = data.assign(square=data.x**2 / 100, product=data.x * data.d)
    with pytest.raises(jg.EstimationWarning, match="made from the endogenous x"):
        jg.iv(f"y ~ d + {term} + [x ~ z]", data)


def test_a_shift_across_clusters_warns():
    with pytest.raises(jg.EstimationWarning, match=r"x\.groupby\(id\)"):
        jg.iv("n ~ w.shift(1)", FIRMS, cluster="id", missing="drop")
