"""Pasted xtabond2 commands. Those with reference values are the commands that produced them in Stata."""

import io
import json
import pickle
import re
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.frames.data import Table
from jaxgmm.frames.families.stata._dataset import Dataset
from jaxgmm.frames.families.stata._xtabond2 import translate

CASES = json.loads((Path(__file__).parents[3] / "data" / "reference.json").read_text(encoding="utf-8"))
FIRMS = jg.load_arellano_bond()
FIRMS = FIRMS.join(pd.get_dummies(FIRMS["year"], prefix="yr", prefix_sep="", dtype=float))
WIDER = FIRMS.assign(g=FIRMS["id"] % 3, d=FIRMS["id"] % 2, region=FIRMS["ind"].map(lambda ind: "NS"[ind > 4]))
MACROS = {"y": "n", "x": ["w", "k"], "lags": "2 4", "i": 2, "set2": "L.$y", "$z": "k", "`z'": "ys", "where": "N"}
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


def read(command, data=WIDER):
    return translate(command, Dataset(Table.of(data), "id", "year", None), MACROS)


def test_operators_abbreviations_and_weights():
    formula, arguments, _ = read(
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
        "xtabond2": True,
    }


def test_a_lag_stays_a_variable_of_its_own_where_rows_are_absent():
    arguments = read("xtabond2 n L.n, gmm(L.n) twostep cluster(ind) nol", FIRMS.drop(2))[1]
    assert arguments == {
        "instruments": [jg.GMMStyle("lag(n, 1)", lags=(1, None))],
        "cluster": "ind",
        "inference": "large_g",
        "xtabond2": True,
    }


def gmm(*names, lags=(2, None), **details):
    return jg.GMMStyle(*names, lags=lags, **details)


iv, LAG, YEARS = jg.IVStyle, "n ~ lag(n, 1)", [f"yr{year}" for year in range(1980, 1985)]
# In the styles of public do-files. Each has its formula, its instruments and its condition, or words of its refusal.
AS_WRITTEN = {
    "xi: xtabond2 n l.n w i.year, gmm(n w, lag (2 2)) iv(i.year) nolevel robust": (
        f"{LAG} + w + C(year)", [gmm("n", "w", lags=(2, 2)), iv("C(year)")], ""),
    "xi: xtabond2 n l.n i.year if  d==1, gmmstyle(L.(n w), collapse) ivstyle(i.year) robust small": (
        f"{LAG} + C(year)", [gmm("n", "w", collapse=True), iv("C(year)")], "d==1"),
    "xtabond2 n l.n if l.w<3, gmm(n, lagl(2 6)) nol r": (LAG, [gmm("n", lags=(2, 6))], "l.w<3"),
    'eststo: xtabond2 n l.n yr198* if region == "a,  (b in" , gmmstyle(n, laglimits(2 2)) ivstyle( yr198*, p) nol': (
        f"{LAG} + {' + '.join(YEARS)}", [gmm("n", lags=(2, 2)), iv(*YEARS, passthru=True)], 'region == "a,  (b in"'),
    "xtabond2 ${y} L.(${y} w) if d==1, gmm(L.(${y})) iv(L2.w, passthru) noleveleq robust": (
        f"{LAG} + lag(w, 1)", [gmm("n"), iv("lag(w, 2)", passthru=True)], "d==1"),
    "capture noisily xtabond2 `y' L.`y' `x', gmm(`y', lag(`lags') collapse) iv(L.(L.`z') $z)": (
        f"{LAG} + w + k", [gmm("n", lags=(2, 4), collapse=True), iv("lag(ys, 2)", "k")], ""),
    """xtabond2 $y ${set`i'} if region != "`where'", gmm(L.$y) two""": (LAG, [gmm("n")], 'region != "N"'),
    "eststo A2: xi: xtabond2 L(0/1).n L(0/1).($x), ///\n\t\tgmm(l.n, laglimits($lags)) /// one\n\t\tartests(3) svmat": (
        f"{LAG} + w + lag(w, 1) + k + lag(k, 1)", [gmm("n", lags=(3, 5))], ""),
    "* Table 2, (a) \"baseline\n*xtabond2 n w, ///\n  gmm(w)\nxtabond2 n L.n, gmm(L.n) // the system": (
        LAG, [gmm("n")], ""),
    "#delimit ;\nquietly: xtabond2 n l(1).n\n  if year>=1980 & !mi(k),\n  gmm(l.n) /*\n*/ robust;": (
        LAG, [gmm("n")], "year>=1980 & !mi(k)"),
    "xtabond2 n L.n if w ///\n  * k > 0 in 11/l [aw=ys], gmm(L.n)": (
        LAG, [gmm("n")], "inrange(_n, 11, 1031) & (w * k > 0)"),
    "xtabond2 n L.n [pweight = ys] if(year~=1984), gmm(L.n)": (LAG, [gmm("n")], "(year~=1984)"),
    "xtabond2 n l.n c.w##c.k, gmm(l.n, collapse lag(2 3)) gmm(c.w##c.k, lag(4 7) collapse)": (
        f"{LAG} + w + k + I(w * k)",
        [gmm("n", lags=(3, 4), collapse=True), gmm("w", "k", "I(w * k)", lags=(4, 7), collapse=True)], ""),
    "xtabond2 n L.n d#c.w, gmm(n, laglimits(2 7) ) iv(d#c.w L(1/2).k, passthru) nol": (
        f"{LAG} + I((d == 0) * w) + I((d == 1) * w)",
        [gmm("n", lags=(2, 7)), iv("I((d == 0) * w)", "I((d == 1) * w)", "lag(k, 1)", "lag(k, 2)", passthru=True)], ""),
    "xtabond2 n L.n i.d##c.L.w c.k#c.k, gmm(L.n)": (
        f"{LAG} + C(d) + lag(w, 1) + I((d == 1) * lag(w, 1)) + I(k * k)", [gmm("n")], ""),
    "xi: xtabond2 n L.n i.d*w i.g|k, gmm(L.n)": (
        f"{LAG} + C(d) + w + I((d == 1) * w) + k + I((g == 1) * k) + I((g == 2) * k)", [gmm("n")], ""),
    "xtabond2 n L.n ib1.g 1.d#cL.w, gmm(L.n) iv(ibn.region, eq(lev))": (
        f"{LAG} + I(g == 0) + I(g == 2) + I((d == 1) * lag(w, 1))",
        [gmm("n"), iv("I(region == 'N')", "I(region == 'S')", equation="level")], ""),
    "xi: xtabond2 n L.n i.g i.year, gmm(L.n) iv(i.g i.year) noconstant": (
        "n ~ 0 + lag(n, 1) + I(g == 1) + I(g == 2) + C(year)", [gmm("n"), iv("I(g == 1)", "I(g == 2)", "C(year)")], ""),
    "xtabond2 D.n L.D.n D.w, gmm(L.D.n, lag(2 3) equation(level) collapse) iv(year)": (
        "diff(n) ~ lag(diff(n), 1) + diff(w)",
        [gmm("diff(n)", lags=(3, 4), collapse=True, equation="level"), iv("year")], ""),
    "xtabond2 n L.n, gmm(L.n, lag(1 2) collapse split) iv(w, eq(level)) artests(2)": (
        LAG, [gmm("n", lags=(2, 3), collapse=True, equation="diff"),
        gmm("n", lags=(1, 1), collapse=True, equation="level"), iv("w", equation="level")], ""),
    "xtabond2 n L.n w, gmm(w, lag(0 .)) gmm(L.k, lag(0 1)) gmm(ys, lag(-2 -1)) gmm(n, laglimits(. 3))": (
        f"{LAG} + w", [gmm("w", lags=(0, None), level_lag=0), gmm("lag(k, 1)", lags=(0, 1), level_lag=0),
        gmm("ys", lags=(-2, -1), level_lag=-2), gmm("n", lags=(1, 3))], ""),
    "xtabond2 n L.n, gmm(L.n) gmm(w, lag(0 0) eq(level) passthru) iv(L3.k, mz eq(d))": (
        LAG, [gmm("n"), gmm("w", lags=(0, 0), equation="level", passthru=True),
        iv("lag(k, 3)", equation="diff", zero_if_missing=True)], ""),
    "xtabond2 n L.n, gmm(l.n, collapse) twostep nolevel iv(i.year, eq(level))": (LAG, [gmm("n", collapse=True)], ""),
    'eststo m, title("One, two"): xtabond2 n L.n if inlist(region, "N", "S"), gmm(L.n) cl(ind)': (
        LAG, [gmm("n")], 'inlist(region, "N", "S")'),
    "xtabond2 n L.n w, gmm(L.n, lag(2,4) collapse) iv(w) robust small or": "laglimits",
    "xtabond2 n L.n w, gmm(L.n) iv(w, passthru)": "passthru only with",
    "xtabond2 n L.n w, gmm(L.n, orthogonal) iv(w) orthogonal": "option orthogonal",
    "xtabond2 n L.n w, gmm(L.n w) pca components(5)": "option pca",
    "xi: xtabond2 n L.n i.year, gmm(L.n) iv(_Iyear*)": "write i. before",
    "xtabond2 n L.n w [aw=1/k], gmm(L.n)": "one column",
    "bysort ind: xtabond2 n w, gmm(w)": "one xtabond2 command",
}  # fmt: skip


@pytest.mark.filterwarnings("ignore:.*noleveleq leaves no equation")
@pytest.mark.parametrize("command", AS_WRITTEN)
def test_commands_as_people_write_them(command):
    if isinstance(expected := AS_WRITTEN[command], str):
        with pytest.raises(ValueError, match=expected):
            read(command)
        return
    formula, arguments, condition = read(command)
    assert (formula, arguments["instruments"], condition) == expected


@pytest.mark.parametrize(
    ("terms", "cells"),
    [("d#g", "01 02 10 11 12"), ("d##g", "11 12"), ("i.d d#g", "01 02 11 12"), ("ib2.g i.d d#g", "10 11")],
)
def test_cells_of_two_factors(terms, cells):
    formula = read(f"xtabond2 n {terms}, gmm(L.n)").formula
    assert list(map("".join, re.findall(r"\(d == (.)\) \* \(g == (.)\)", formula))) == cells.split()


def test_value_labels_are_not_taken_for_dummies():
    file = io.BytesIO()
    WIDER.to_stata(file, write_index=False, value_labels={"d": {0: "no", 1: "yes"}, "g": {0: "none"}})
    loaded = pd.read_stata(io.BytesIO(file.getvalue()))
    for rest in ("d, gmm(L.n)", "g, gmm(L.n)", ", gmm(L.n) iv(L.d)", "c.d#c.w, gmm(L.n)", "ib1.d, gmm(L.n)"):
        with pytest.raises(ValueError, match=r"Column '[dg]'.*convert_categoricals=False"):
            read(f"xtabond2 n L.n {rest}", loaded)
    with pytest.raises(ValueError, match="convert_categoricals=False"):
        jg.stata_if("d == 1", loaded)
    assert read("xtabond2 n w i.d##c.w, gmm(L.n)", loaded).formula == "n ~ w + C(d) + I((d == 'yes') * w)"


@pytest.mark.filterwarnings("ignore:Dropped as collinear")
def test_a_command_with_everything_equals_one_on_built_columns(capsys):
    command = "xtabond2 n L.n d {0} {1}, gmm(L.n, collapse) iv(d {0}) robust noconstant"
    data = WIDER.assign(d=(WIDER["d"] + 1).astype("category"))
    fit = jg.from_stata("xi: " + command.format("c.w#c.k i.g i.region#c.k", "if ind != 1"), data, **KEYS)
    built = WIDER.assign(d=WIDER["d"] + 1, v1=WIDER.eval("w * k"), v2=WIDER["g"] == 1, v3=WIDER["g"] == 2)
    built = built.assign(v4=WIDER.eval("k * (ind < 5)"), v5=WIDER.eval("k * (ind > 4)")).query("ind != 1")
    expected = jg.from_stata(command.format("v?", ""), built, **KEYS, show=False)
    assert_allclose(fit.tidy(), expected.tidy(), rtol=1e-7)
    assert eval(capsys.readouterr().out, {"jg": jg, "data": data}).tidy().equals(fit.tidy())
    assert pickle.loads(pickle.dumps(fit)).predict().equals(fit.predict())


def test_a_redundant_year_is_not_told_to_centre():
    with pytest.warns(jg.EstimationWarning, match="Dropped as collinear") as caught:
        jg.from_stata(COMMANDS["ab_sys_fod_collapse"], FIRMS, **KEYS, show=False)
    assert not any("large mean" in str(warning.message) for warning in caught)


SMALL = pd.DataFrame(
    {"id": [2, 2, 1, 1, 1], "year": [2, 1, 1, 2, 4], "x": [3, 1, 0, None, 2], "s": ["a", "b", None, "a b", "a"]}
)


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("x > 1", "10011"),
        ("x > 1 & x < .", "10001"),
        ("x", "11011"),
        ("!x == 1", "00100"),
        ("0 < x < 1", "00100"),
        ("-2^2 == -4 & 2^3^2 == 64 & 2^-1 == .5 & 8/4/2 == 1", "11111"),
        ("1/x == .", "00110"),
        ("L.x == 1 | F.x == .", "10111"),
        ("D.x == 2", "10000"),
        ("inrange(x, 1, .)", "11001"),
        ("mod(-x, 3) == 2", "01000"),
        ('s == "a" | s == ""', "10101"),
        ('missing(s) | s > "a b"', "01100"),
        ("_n <= 2 | _n == _N", "10110"),
    ],
)
def test_conditions(condition, rows):
    assert "".join(str(int(kept)) for kept in jg.stata_if(condition, SMALL, **KEYS)) == rows


@pytest.mark.parametrize(
    ("rest", "named"),
    [
        (", gmm(n) pca", "option pca"),
        (", gmm(n) arl", "option arlevels"),
        (", gmm(n, o)", "option orthogonal"),
        (", gmm(n) iv(w, collapse)", "no option 'collapse'"),
        (", gmm(n) twosteps", "Did you mean 'twostep'"),
        (", gmm(n) robust(id)", "takes no argument"),
        (", gmm(n, lag(2))", "laglimits"),
        (", gmm(n) cluster(id year)", "multi-way"),
        (", gmm(n", "parentheses"),
        (", robust", "no instruments"),
        (" if year = 1978, gmm(n)", "Equality is =="),
        (" if w[_n-1] > 0, gmm(n)", "write L.x"),
        (" if w == .a, gmm(n)", "one kind of missing"),
        (" if e(sample), gmm(n)", "function e"),
        (" if __import__(1), gmm(n)", "lacks the function"),
        (" if " + "(" * 45 + "-" * 45 + "w" + ")" * 45 + ", gmm(n)", "depth"),
        (" in 1/5000, gmm(n)", "1,031 rows"),
        (" [fw=ind], gmm(n)", "fweights"),
        (" [iw=k], gmm(n)", "aw, pw or fw"),
        (" $controls, gmm(n)", "macro"),
        (" S.w, gmm(n)", "operator"),
        (" w#k, gmm(n)", "Write c.w"),
        (" ind##c.w#c.k, gmm(n)", "use parentheses"),
        (" d19*, gmm(n)", "write i. before"),
    ],
)
def test_what_is_lacking_is_refused_by_name(rest, named):
    with pytest.raises(ValueError, match=named):
        jg.from_stata(f"xtabond2 n L.n{rest}", FIRMS, **KEYS)
