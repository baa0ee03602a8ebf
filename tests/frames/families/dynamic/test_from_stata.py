"""Pasted xtabond2 commands. Those with reference values are the commands that produced them in Stata."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.frames.families.stata._xtabond2 import translate

CASES = json.loads((Path(__file__).parents[3] / "data" / "reference.json").read_text())
FIRMS = jg.load_arellano_bond()
FIRMS = FIRMS.join(pd.get_dummies(FIRMS["year"], prefix="yr", prefix_sep="", dtype=float))
KEYS = {"unit": "id", "time": "year"}
COMMANDS = {
    "ab_diff_1step_classical_h1": (
        "xtabond2 n L.n w k yr1977-yr1984, gmm(L.n) iv(w k yr1977-yr1984) noleveleq h(1) small"
    ),
    "ab_diff_2step_endogenous_small": """. xtabond2 n L.n L2.n w L.w L(0/2).(k ys) yr1977-yr1984, /// column (a2)
        gmm(L.(n w k)) iv(L(0/2).ys yr1977-yr1984) noleveleq twostep robust small""",
    "ab_sys_fod_collapse": "xtabond2 n L.n L(0/1).(w k) i.year, gmm(L.(n w k), collapse) iv(i.year) two r or",
}


@pytest.mark.filterwarnings("ignore:Dropped as collinear")
@pytest.mark.parametrize("name", COMMANDS)
def test_reference_values_and_the_printed_call(name, capsys):
    fit, expected = jg.from_stata(COMMANDS[name], FIRMS, **KEYS), CASES[name]["expected"]
    terms = [re.sub(r"^L(\d)\.(\w+)$", r"lag(\2, \1)", term) for term in expected["coef"]]
    assert_allclose(fit.params[terms], list(expected["coef"].values()), rtol=2e-5, atol=2e-6)
    assert_allclose(fit.std_errors[terms], list(expected["se"].values()), rtol=2e-5, atol=2e-6)
    assert (fit.nobs, fit.n_moments) == (expected["n_obs"], expected["n_instruments"])
    assert eval(capsys.readouterr().out, {"jg": jg, "data": FIRMS}).tidy().equals(fit.tidy())


def read(command, has_holes=False):
    return translate(command, list(FIRMS.columns), has_holes)


def test_operators_abbreviations_and_weights():
    formula, arguments = read(
        "eststo a: qui xtabond2 D.n l(1 3)D.n F.w d2.k L(0/1).(L.ys) yr198? [pw = k],"
        " gmm (L2.n, l(3 1) e(d) c)iv(w,eq(lev)) noc /* no constant */ nodiff\n> sargan level(90) h(2)"
    )
    terms = "lag(diff(n), 1) + lag(diff(n), 3) + lag(w, -1) + diff(diff(k)) + lag(ys, 1) + lag(ys, 2)"
    assert formula == f"diff(n) ~ 0 + {terms} + yr1980 + yr1981 + yr1982 + yr1983 + yr1984"
    assert arguments == {
        "instruments": [
            jg.GMMStyle("n", lags=(3, 5), collapse=True, equation="diff"),
            jg.IVStyle("w", equation="level"),
        ],
        "system": True,
        "first_weight": "block",
        "estimator": "one_step",
        "weights": "k",
        "weight_type": "sampling",
    }


def test_a_lag_stays_a_variable_of_its_own_where_rows_are_absent():
    arguments = read("xtabond2 n L.n, gmm(L.n) twostep cluster(ind) nol", has_holes=True)[1]
    assert arguments == {
        "instruments": [jg.GMMStyle("lag(n, 1)", lags=(1, None))],
        "cluster": "ind",
        "inference": "large_g",
    }


@pytest.mark.parametrize(
    ("rest", "named"),
    [
        (", gmm(n) pca", "option pca"),
        (", gmm(n) arl", "option arlevels"),
        (", gmm(n, split)", "option split"),
        (", gmm(n, o)", "option orthogonal"),
        (", gmm(n) iv(w, pass)", "option passthru"),
        (", gmm(n) iv(w, mz)", "option mz"),
        (", gmm(n) iv(w, collapse)", "no option 'collapse'"),
        (", gmm(n) twosteps", "Did you mean 'twostep'"),
        (", gmm(n) robust(id)", "takes no argument"),
        (", gmm(n, lag(2))", "laglimits"),
        (", gmm(n) cluster(id year)", "multi-way"),
        (", gmm(n", "parentheses"),
        (", robust", "no instruments"),
        (" if year > 1978, gmm(n)", "qualifier 'if'"),
        (" [fw=ind], gmm(n)", "fweights"),
        (" [iw=k], gmm(n)", "aw, pw or fw"),
        (" $controls, gmm(n)", "macro"),
        (" S.w, gmm(n)", "operator"),
        (" c.w#c.k, gmm(n)", "interactions"),
        (" d19*, gmm(n)", "write i. before"),
    ],
)
def test_what_is_lacking_is_refused_by_name(rest, named):
    with pytest.raises(ValueError, match=named):
        jg.from_stata(f"xtabond2 n L.n{rest}", FIRMS, **KEYS)
