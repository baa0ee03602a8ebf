"""Times, labels and containers are read as they are meant."""

import datetime
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow
import pytest

import jaxgmm as jg
from jaxgmm.frames.data import PanelIndex, Table
from jaxgmm.frames.formulas import Evaluator

LONDON = pd.date_range("2021-08-01", periods=12, freq="MS", tz="Europe/London")


def index(times, step=None):
    return PanelIndex.read(Table.of({"id": np.zeros(len(times)), "when": times}), "id", "when", step)


def fiscal(weeks, first="1999-12-25"):
    return pd.Timestamp(first) + pd.to_timedelta(7 * np.cumsum([0, *weeks]), "D")


CONSECUTIVE = {
    "months in a zone": (LONDON, None),
    "those in UTC": (LONDON.tz_convert("UTC"), "month"),
    "those in Polars": (pl.Series(list(LONDON.tz_localize(None))).dt.replace_time_zone("Europe/London"), "month"),
    "those as text": ([time.isoformat() for time in LONDON], None),
    "days in UTC": (pd.date_range("2021-10-28", periods=8, tz="Europe/London").tz_convert("UTC"), None),
    "days in spring": (pd.date_range("2021-03-25", periods=8, tz="Europe/London").tz_convert("UTC"), None),
    "hours in spring": (pd.date_range("2021-03-27 22:00", periods=8, freq="h", tz="Europe/Paris"), None),
    "hours in autumn": (pd.date_range("2021-10-30 22:00", periods=8, freq="h", tz="Europe/Paris"), None),
    "local shifts": (pd.date_range("2021-03-27", periods=8, freq="6h").tz_localize("Europe/Paris"), None),
    **{f"{n} days": (pd.date_range("2021-01-04", periods=9, freq=f"{n}D"), None) for n in (28, 30, 35, 42, 91, 364)},
    "retail months": (fiscal([4, 4, 5] * 4), None),
    "retail months, given": (fiscal([4, 4, 5] * 4, "2000-01-01"), "month"),
    "retail quarters": (fiscal([13, 13, 13, 14, 13, 13]), "quarter"),
    "fiscal years": (fiscal([53, 52, 52, 53, 52]), None),
    "fiscal years, given": (fiscal([53, 52, 52, 53, 52]), "year"),
    "weeks with a holiday": (pd.to_datetime(["2021-01-03", "2021-01-11", "2021-01-17", "2021-01-24"]), "week"),
    "dates": ([datetime.date(2001 + k, 12, 31) for k in range(4)], None),
}


@pytest.mark.parametrize("case", CONSECUTIVE)
def test_consecutive_times_have_no_gap_and_a_missing_one_leaves_one(case):
    times, step = CONSECUTIVE[case]
    assert index(times, step).period.tolist() == list(range(len(times)))
    kept = [0, 1, *range(3, len(times))]
    some = [times[at] for at in kept] if isinstance(times, list) else times[kept]
    assert index(some, step).period.tolist() == kept


WEEKDAYS = pd.bdate_range("2021-01-04", periods=60)


@pytest.mark.parametrize(
    ("closed", "step", "gaps", "words"),
    [
        ([], None, [], "1 business day (inferred)"),
        ([10, 24, 25], None, [], "1 trading day, skipping 3 holidays (inferred)"),
        ([10, *range(30, 35)], None, [5], "1 trading day, skipping 1 holiday, with 1 gap (inferred)"),
        (range(2, 60, 5), None, [1] * 12, "1 business day, with 12 gaps (inferred)"),
        ([10, *range(20, 27), *range(40, 50)], "trading day", [10], "skipping 8 holidays, with 1 gap (given)"),
        ([10], "business day", [1], "1 business day (given)"),
        ([], "day", [2] * 11, "1 day (given)"),
    ],
)
def test_holidays_are_skipped_and_longer_closures_stay_gaps(closed, step, gaps, words):
    found = index(WEEKDAYS.delete(list(closed))[::-1] + pd.Timedelta(hours=16), step)
    steps = np.diff(found.period[::-1])
    assert (steps[steps != 1] - 1).tolist() == gaps
    assert found.step.endswith(words)


def test_a_day_that_other_units_have_is_no_holiday():
    data = pd.DataFrame({"id": np.repeat([0, 1], 60), "when": np.tile(WEEKDAYS, 2)}).drop([7, 20, 80])
    rows = PanelIndex.read(Table.of(data), "id", "when", None).rows
    assert rows.shape == (2, 59)
    assert np.argwhere(rows < 0).tolist() == [[0, 7]]


@pytest.mark.parametrize("dtype", ["date32[pyarrow]", "timestamp[us][pyarrow]"])
def test_arrow_dates(dtype):
    pytest.importorskip("pyarrow")
    dates = pd.Series(pd.date_range("2001", periods=4, freq="YS")).astype(dtype)
    assert index(dates).step.startswith("1 year")


@pytest.mark.parametrize(
    "codes",
    [[9811, 9812, 9901], [111, 112, 201], [98.11, 98.12, 99.01], [983, 984, 991], [199951, 199952, 200001]],
)
def test_codes_of_any_width_are_refused(codes):
    with pytest.raises(ValueError, match=r"'when'.*codes"):
        index(codes)


@pytest.mark.parametrize("numbers", [[2003, 2004, 2011, 2012], [1, 2, 3, 4, 11], [99, 100, 101], [1998, 1999, 2001]])
def test_plain_numbers_keep_their_gaps(numbers):
    assert index(numbers).period.tolist() == [number - numbers[0] for number in numbers]


def test_roughly_even_dates_are_not_given_gaps():
    with pytest.raises(ValueError, match="about as far apart"):
        index(pd.to_datetime(["2021-01-12", "2021-02-22", "2021-04-08", "2021-05-19"]))


@pytest.mark.parametrize("other", ["NESTLÉ SA", unicodedata.normalize("NFD", "Nestlé SA"), "Nestlé\u00a0SA"])
def test_one_label_spelled_two_ways(other):
    labels = ["Nestlé SA", "Nestlé SA", other, other]
    table = Table.of({"id": labels, "t": [1, 2, 3, 4], "s": [1, 2, 1, 2], "y": [1.0, 2, 4, 3]})
    with pytest.warns(jg.EstimationWarning, match="'id' has both.*two units"):
        PanelIndex.read(table, "id", "t", None)
    assert len(PanelIndex.read(table, "id", "s", None).units) == 2  # both are seen at once, so they differ
    with pytest.warns(jg.EstimationWarning, match="two categories"):
        Evaluator(table).terms("id")
    with pytest.raises(jg.EstimationWarning, match="two clusters"):
        jg.iv("y ~ t", table, cluster="id")


@pytest.mark.parametrize("form", ["1{} 500", "({}.5)", "−{}.2", "1'{}00", "{},5 €", "USD {}", "{}.5%", "{}.2M", "{}-"])
def test_amounts_as_text_are_refused(form):
    with pytest.raises(ValueError, match="'x' is not numeric"):
        Evaluator(Table.of({"x": [form.format(k) for k in range(5)]})).terms("x")


@pytest.mark.parametrize("form", ["{}0-{}9", "200{}Q{}", "A{}{}", "{}{} years"])
def test_labels_with_digits_are_categories(form):
    assert len(Evaluator(Table.of({"x": [form.format(k, k) for k in range(5)]})).terms("x").names) == 5


def test_masks_and_nan_among_text_are_missing():
    mask = np.array([False, True, False])
    columns = {"i": [1, 2, 3], "g": ["a", "b", "c"], "m": np.ones((3, 2)), "t": np.arange(3).astype("datetime64[D]")}
    masked = {
        name: np.ma.array(values, mask=(mask + np.zeros(np.shape(values)).T).T) for name, values in columns.items()
    }
    table = Table.of(masked | {"text": ["a", np.nan, "c"]})
    assert (mask == table.frame.drop(columns="m").isna().T).all(axis=None)
    assert (mask == np.isnan(table.numbers("m")).T).all()


def test_an_arrow_table_is_read_with_its_nulls():
    table = Table.of(pyarrow.table({"x": [1, None, 3]}))
    np.testing.assert_array_equal(table.numbers("x"), [1, np.nan, 3])
