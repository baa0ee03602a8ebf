"""Frames as users hold them give the result of the clean frame, or a message that names the fault."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg

from support import ar1_panel

CLEAN = ar1_panel(80, 7, gaps=0.08).assign(flag=lambda d: (d.x > 0.3) * 1.0, kind=lambda d: (d.id + d.t) % 3)
FORMULA = "y ~ lag(y, 1) + x + lag(flag, 1)"


def fit(data, formula=FORMULA, **options):
    return jg.dynamic_panel(formula, data, **{"unit": "id", "time": "t"} | options)


def assert_same(result, expected):
    assert result.nobs == expected.nobs
    assert_allclose(result.params, expected.params, rtol=1e-9)
    assert_allclose(result.cov, expected.cov, rtol=1e-8)


def with_times(values):
    return CLEAN.assign(t=pd.Series(values).take(CLEAN.t - 1).array)


FRAMES = {
    "shuffled": CLEAN.sample(frac=1, random_state=0),
    "repeated index": CLEAN.set_axis(np.zeros(len(CLEAN))),
    "text ids": CLEAN.assign(id="firm " + CLEAN.id.astype(str)),
    "categorical ids": CLEAN.assign(id=pd.Categorical(CLEAN.id, range(200, -1, -1))),
    "float ids": CLEAN.astype({"id": float}),
    "index": CLEAN.set_index(["id", "t"]),
    "index and columns": CLEAN.set_index(["id", "t"], drop=False),
    "nullable": CLEAN.astype({"id": "Int64", "t": "Int16", "y": "Float64", "flag": "boolean"}),
    "boolean": CLEAN.astype({"flag": bool}),
    "objects": CLEAN.astype(object),
    "missing rows as NA": CLEAN.set_index(["id", "t"]).unstack().stack(future_stack=True).convert_dtypes(),
    "unused junk": CLEAN.assign(junk=np.inf, note=None),
    "dict": {name: column.to_numpy() for name, column in CLEAN.items()},
    "polars": pl.DataFrame(CLEAN.to_dict("list")).with_columns(
        pl.col("id").cast(pl.String).cast(pl.Categorical), pl.col("flag") > 0
    ),
    "lazy polars with dates": pl.LazyFrame(CLEAN.to_dict("list")).with_columns(t=pl.date(2000 + pl.col("t"), 1, 1)),
}


@pytest.mark.parametrize("name", FRAMES)
def test_containers(name):
    assert_same(fit(FRAMES[name]), fit(CLEAN))


def test_an_index_needs_no_names():
    assert_same(jg.dynamic_panel(FORMULA, CLEAN.set_index(["id", "t"]).rename_axis([None, None])), fit(CLEAN))


STEPS = np.arange(7)
TIMES = [
    (1990.0 + STEPS, "1"),
    (1960 + 5 * STEPS, "5"),
    ((1990 + STEPS).astype(np.uint16), "1"),
    (2000.5 + STEPS / 4, "0.25"),
    (np.round(2000.75 + STEPS / 12, 2), "0.08"),
    ((1998 + STEPS).astype(str), "1"),
    (pd.Categorical(1998 + STEPS), "1"),
    (pd.date_range("1999-12-31", periods=7, freq="YE"), "1 year"),
    (pd.date_range("1960-01-01", periods=7, freq="5YS"), "5 years"),
    (pd.date_range("1999-06-30", periods=7, freq="QE"), "1 quarter"),
    (pd.date_range("1999-10-01", periods=7, freq="BME"), "1 month"),
    (pd.date_range("1999-12-01", periods=7, freq="MS", tz="Europe/Paris"), "1 month"),
    (pd.date_range("1999-12-20", periods=7, freq="W"), "1 week"),
    (pd.date_range("1999-12-29", periods=7), "1 day"),
    (pd.date_range("1999-12-29", periods=7, freq="6h"), "6 hours"),
    (pd.period_range("1999", periods=7, freq="Y"), "1 year"),
    (pd.period_range("1999Q3", periods=7, freq="Q"), "1 quarter"),
    (pd.period_range("1999-10", periods=7, freq="M"), "1 month"),
    (pd.period_range("1999Q3", periods=7, freq="Q").astype(str), "1 quarter"),
    (pd.period_range("1999-10", periods=7, freq="M").astype(str), "1 month"),
    ([f"{1997 + step}-06-30" for step in STEPS], "1 year"),
    ([datetime.date(1997 + step, 7, 1) for step in STEPS], "1 year"),
]


@pytest.mark.parametrize(("times", "step"), TIMES, ids=[f"{times[0]} by {step}" for times, step in TIMES])
def test_time_in_any_form(times, step):
    result = fit(with_times(times))
    assert_same(result, fit(CLEAN))
    assert result.conventions["Time step"].startswith(step)
    assert result.conventions["Time step"].endswith("(inferred)")
    assert set(result.residuals().index.get_level_values("t")) <= set(times)


def test_the_step_can_be_set():
    fiscal = CLEAN.assign(t=pd.to_datetime({"year": 1990 + CLEAN.t, "month": 6 + 6 * (CLEAN.id % 2), "day": 30}))
    with pytest.raises(ValueError, match=r"two consecutive periods of column 't'.*1991-12-30.*time_step"):
        fit(fiscal)
    assert_same(fit(fiscal, time_step="year"), fit(CLEAN))
    weekdays = with_times(pd.bdate_range("2020-01-01", periods=7))
    assert_same(fit(weekdays), fit(CLEAN))
    assert_same(fit(weekdays, time_step="business day"), fit(CLEAN))
    assert fit(with_times(5 * STEPS), time_step=5).conventions["Time step"] == "5 (given)"


@pytest.mark.parametrize("name", ["log wage", "salário", "yield", "real.wage", "2020 (€)", "exp", "工资"])
def test_any_column_name(name):
    renamed = CLEAN.rename(columns={"y": name, "id": "firm id", "t": "année"})
    styles = [jg.GMMStyle(name), jg.IVStyle("x", "lag(flag, 1)")]
    result = fit(renamed, FORMULA.replace("y", f"`{name}`"), unit="firm id", time="année", instruments=styles)
    assert_same(result, fit(CLEAN))
    assert result.params.index[0] == f"lag({name}, 1)"
    assert result.wald(f"lag(`{name}`,1) = 0").pval == pytest.approx(result.pvalues.iloc[0])


def test_transformations_and_categoricals():
    data = CLEAN.assign(level=np.exp(CLEAN.y), label=CLEAN.kind.map({0: "a", 1: "b", 2: "c"}))
    data.loc[40, ["label", "x"]] = None, 0.0
    data.loc[90, "x"] = np.nan
    by_hand = data.assign(
        square=data.x**2,
        centred=data.x - data.x.mean(),
        b=(data.label == "b").where(data.label.notna()),
        c=data.label == "c",
    )
    result = fit(data, "np.log(level) ~ lag(np.log(level), 1) + I(x**2) + label + center(x):flag")
    assert_same(result, fit(by_hand, "y ~ lag(y) + square + b + c + centred:flag"))
    assert list(result.params.index[2:4]) == ["label[T.b]", "label[T.c]"]
    assert result.sample.loc[[40, 90], "used"].tolist() == [False, False]


def test_lag_ranges_and_differences():
    result = fit(CLEAN, "y ~ lag(y, 1:2) + lag(x, -1:0) + diff(flag)")
    assert list(result.params.index) == ["lag(y, 1)", "lag(y, 2)", "lag(x, -1)", "x", "diff(flag)"]
    assert_same(result, fit(CLEAN, "y ~ lag(y) + lag(lag(y)) + lag(x, -1) + x + I(flag - lag(flag, 1))"))


def test_default_instruments():
    formula = "y ~ lag(y, 1) + lag(x, 0:1) + flag + kind"
    short = fit(CLEAN, formula, endogenous="x", predetermined=["flag"], max_lags=2, collapse=True, system=True)
    styles = [jg.GMMStyle("y", "x", lags=(2, 3), collapse=True), jg.GMMStyle("flag", lags=(1, 2), collapse=True)]
    assert_same(short, fit(CLEAN, formula, instruments=[*styles, jg.IVStyle("kind")], system=True))


def changed(column, value, row=10):
    values = CLEAN[column].astype(object)
    values[row] = value
    return CLEAN.assign(**{column: values.infer_objects()})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.concat([CLEAN, CLEAN.query("id == 3 and t == 2")]), r"Duplicate rows: 'id' = 3 .* 't' = 2"),
        (changed("id", None), "Column 'id' is missing in row 10"),
        (changed("t", np.nan), "Column 't' is missing in row 10"),
        (changed("id", "2"), "Column 'id' has both 2 and '2'"),
        (changed("t", 2.37), r"Column 't' is not regularly spaced.*2\.37"),
        (changed("t", 4000), "Column 't' jumps from 7 to 4000"),
        (changed("t", "n/a"), "Column 't' holds 'n/a'"),
        (changed("t", np.inf), "Column 't' holds inf"),
        (with_times([1990, 1992, 1995, 2000, 2002, 2004, 2006]), "Column 't' is not regularly spaced: 1995"),
        (with_times([f"0{m}/02/2024" for m in range(1, 8)]), "Column 't' holds '01/02/2024'"),
        (with_times([199910, 199911, 199912, 200001, 200002, 200003, 200004]), "199910.*year and month"),
        (with_times([1999.3, 1999.4, 2000.1, 2000.2, 2000.3, 2000.4, 2001.1]), r"1999\.3.*year and quarter"),
        (changed("x", "."), r"Column 'x' is not numeric: it holds '\.'"),
        (CLEAN.astype({"x": str}), "Column 'x' is not numeric"),
        (CLEAN.assign(y="high"), "Column 'y' is not numeric: it holds 'high'"),
        (CLEAN.assign(x=pd.Timestamp("2000-01-01")), "Column 'x' is not numeric"),
        (changed("x", -np.inf), "x is not finite: it is -inf in row 10"),
        (CLEAN.rename(columns={"x": "X "}), "no column 'x'. Did you mean 'X '"),
        (CLEAN.rename(columns={"kind": "x"}), "2 columns named 'x'"),
        (CLEAN.assign(x=np.nan), "x is missing"),
        (CLEAN[:0], "no rows"),
    ],
)
def test_faults_in_the_frame_are_named(data, message):
    with pytest.raises(ValueError, match=message):
        fit(data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "kind"}, "Column 'kind' changes within a unit"),
        ({"time": None}, "unit= and time="),
        ({"time_step": "year"}, "time_step must be a number"),
        ({"hac_lags": 2}, "does not apply to dynamic_panel"),
        ({"transform": "FD"}, "transform must be one of 'fd', 'fod'"),
        ({"endogenous": "kind"}, "no regressor uses it"),
        ({"endogenous": "x", "predetermined": "x"}, "both endogenous and predetermined"),
        ({"instruments": [jg.GMMStyle("y")], "collapse": True}, "only build the default instruments"),
        ({"instruments": [jg.GMMStyle("y"), jg.GMMStyle("x", lags=(9, None))]}, "too short for gmm"),
        ({"instruments": [jg.IVStyle("x")]}, r"1 moment conditions .* for 3 parameters"),
        ({"instruments": []}, r"0 moment conditions .* for 3 parameters"),
        ({"formula": "y ~ lag(y, 0:1)"}, "also a regressor"),
        ({"formula": "y ~ np.abs(lag(y, 1:2))"}, "cannot stand inside a function"),
        ({"formula": "y ~ lag(y, 2:1)"}, "shorter lag first"),
        ({"formula": "y ~ lag(y, 1:100000)"}, "Use fewer lags"),
        ({"formula": "I(0 * y) ~ x + flag", "instruments": [jg.GMMStyle("x")]}, "rank 0.*constant within units"),
        ({"formula": "y ~ lag(y, 1.5)"}, "whole number"),
        ({"formula": "y ~ lag(y, 1) + (x"}, "Cannot read"),
        ({"formula": "y ~ 1"}, "no parameters"),
    ],
)
def test_faults_in_the_call_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(CLEAN, **options)


def test_a_regressor_that_is_constant_within_units_is_dropped_aloud():
    with pytest.warns(jg.EstimationWarning, match="constant within units: size"):
        result = fit(CLEAN.assign(size=np.sqrt(CLEAN.id)), FORMULA + " + size", transform="fod")
    assert_same(result, fit(CLEAN, transform="fod"))


def test_the_input_is_left_alone_and_later_changes_do_not_reach_the_result():
    data = CLEAN.copy()
    result = fit(data)
    pd.testing.assert_frame_equal(data, CLEAN)
    data.loc[:, "y"] = 0.0
    assert_allclose(result.residuals(), fit(CLEAN).residuals())
