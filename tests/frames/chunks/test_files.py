"""What is read from files, what is refused, and what is stored."""

import io
import os
import pickle
import sys
import time
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pyarrow as pa
import pyarrow.dataset
import pytest
from in_files import START, assert_same_fit, cross_section, moments, panel, written
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.frames.chunks import _passes
from jaxgmm.frames.data import Files
from jaxgmm.frames.fitting import front_ends
from jaxgmm.runtime.chunks import _runners

ROWS, PANEL = cross_section(), panel()
iv = partial(jg.iv, "y ~ w + [x ~ z1 + z2 + z3]")
gmm = partial(jg.gmm, moments, start=START)
dynamic = partial(jg.dynamic_panel, "y ~ lag(y, 1) + x", unit="id", time="t")


@pytest.fixture
def files(tmp_path):
    return written(ROWS, tmp_path)


def test_only_the_columns_in_use_are_read(files, monkeypatch):
    read, seen = Files.read, set()
    monkeypatch.setattr(Files, "read", lambda self, bounds, names: seen.update(names) or read(self, bounds, names))
    iv(files)
    assert seen == {"y", "w", "x", "z1", "z2", "z3"}


def test_partitions_filters_csv_and_tables_are_datasets_too(tmp_path):
    table, expected = pa.Table.from_pandas(ROWS), iv(ROWS)
    pyarrow.dataset.write_dataset(table, tmp_path / "a", format="csv")
    pyarrow.dataset.write_dataset(
        table, tmp_path / "b", format="parquet", partitioning=["f"], partitioning_flavor="hive"
    )
    by_f = pyarrow.dataset.dataset(tmp_path / "b", partitioning="hive")
    assert_same_fit(iv(pyarrow.dataset.dataset(tmp_path / "a", format="csv")), expected)
    assert_same_fit(iv(pyarrow.dataset.dataset(table)), expected)
    assert_same_fit(iv(by_f.filter(pyarrow.dataset.field("f") > 1)), iv(ROWS[ROWS["f"] > 1]))
    assert_same_fit(jg.iv("y ~ f + [x ~ z1 + z2]", by_f), jg.iv("y ~ f + [x ~ z1 + z2]", ROWS))


def test_a_categorical_column_keeps_its_order(tmp_path):
    data = ROWS.assign(kind=ROWS["kind"].astype("category").cat.set_categories(["c", "unused", "a", "b"]))
    call = partial(jg.iv, "y ~ kind + [x ~ z1 + z2]")
    assert_same_fit(call(written(data, tmp_path)), call(data))


def test_a_truncated_file_is_named(files, tmp_path):
    os.truncate(tmp_path / "1.parquet", 5000)
    with pytest.raises(ValueError, match=r"Cannot read .*1\.parquet, which may be truncated"):
        iv(files)


def test_a_file_that_lacks_a_column_is_named_even_if_missing_values_are_dropped(files, tmp_path):
    ROWS[667:].drop(columns="z2").to_parquet(tmp_path / "2.parquet")
    with pytest.raises(ValueError, match=r"2\.parquet has no column 'z2'"):
        iv(files, missing="drop")


@pytest.mark.parametrize(
    ("call", "column", "value", "message"),
    [
        (iv, "w", np.nan, r"w is missing \(NaN\) in row 33 of .*2\.parquet"),
        (iv, "w", np.inf, r"w is not finite: it is inf in row 33 of .*2\.parquet"),
        (partial(iv, weights="v"), "v", -1, r"negative, but the one in row 33 of .*2\.parquet"),
        (
            partial(jg.gmm, lambda t, obs: jnp.log(obs["v"]) - t[0], start=[0.0]),
            "v",
            -1,
            r"Moment 0 .* not finite in row 33 of .*2\.parquet",
        ),
        (
            partial(jg.gmm, lambda t, obs: obs["y"] - t[0] - jnp.zeros(4)[obs["f"]], start=[0.0]),
            "f",
            4,
            r"past the end .* row 33 of .*2\.parquet",
        ),
    ],
)
def test_a_bad_value_is_found_in_its_file(call, column, value, message, tmp_path):
    data = ROWS.copy()
    data.loc[700, column] = value
    with pytest.raises(ValueError, match=message):
        call(written(data, tmp_path))


def test_data_without_a_usable_row_say_why(tmp_path):
    with pytest.raises(jg.EstimationError, match=r"No row gives an equation: w is missing \(1,000\)"):
        iv(written(ROWS.assign(w=np.nan), tmp_path), missing="drop")


def test_a_panel_must_be_grouped_by_unit(tmp_path):
    with pytest.raises(
        ValueError, match=r"each unit's rows together, but id = \d+ appears again in row \d+ of .*0\.par"
    ):
        dynamic(written(PANEL.sort_values("t", kind="stable"), tmp_path))


@pytest.mark.parametrize("term", ["I(w - w.mean())", "poly(w, 2)", "np.cumsum(w)", "w.shift(1)", "scale(w, ddof=0)"])
def test_a_term_that_reads_other_rows_is_refused(term, files):
    with pytest.raises(ValueError, match="in chunks"):
        jg.iv(f"y ~ {term}", files, missing="drop")


ASKS = {
    "empirical likelihood": partial(gmm, estimator="et"),
    "covariance='doubly_corrected'": partial(gmm, covariance="doubly_corrected"),
    "jackknife": partial(iv, covariance="jackknife"),
    "several clusters": partial(iv, cluster=["g", "f"]),
    "hac": partial(iv, hac=jg.HAC("bartlett", 3)),
    "hac_lags": partial(iv, hac_lags=3),
    "inference without cluster": partial(iv, inference="fixed_g"),
    "derivatives='numerical'": partial(gmm, derivatives="numerical"),
    "vectorized": partial(gmm, vectorized=True),
    "time": partial(iv, time="g"),
    "absorb": partial(iv, absorb="g"),
    "subset": partial(dynamic, subset="f"),
    "xtabond2": partial(dynamic, xtabond2=True),
    "ahn_schmidt": partial(dynamic, ahn_schmidt=True),
}


def test_what_needs_all_rows_is_refused_by_name(files):
    for feature in front_ends.OPTIONS_ON_ROWS:
        with pytest.raises(front_ends.Refusal, match=r"does not apply to \w+ in chunks: .") as caught:
            ASKS[feature](files)
        assert front_ends.SPELLINGS.get(feature, feature) in str(caught.value)
    fit = iv(files)
    for result in (fit, fit.restrict("x = 0.5")):
        for method in filter(partial(hasattr, type(result)), front_ends.METHODS_ON_ROWS):
            with pytest.raises(front_ends.Refusal, match=f"{method} does not apply to iv in chunks: ."):
                getattr(result, method)()
    with pytest.raises(front_ends.Refusal, match="static_panel needs its data in memory"):
        jg.static_panel("y ~ x", files, unit="g")


def test_a_pickle_holds_no_data_and_notices_a_change(tmp_path):
    data = cross_section(10_000)
    fit = iv(written(data, tmp_path))
    stored = pickle.dumps(fit)
    assert len(stored) < 0.1 * data.memory_usage().sum()
    assert_allclose(pickle.loads(stored).lm("x = 0.5").stat, fit.lm("x = 0.5").stat)

    data[:3334].assign(y=data["y"] + 1e-9).to_parquet(tmp_path / "0.parquet", index=False, row_group_size=150)
    opened = pickle.loads(stored)
    assert str(opened.summary()) == str(fit.summary())
    for result in (opened, fit):
        with pytest.raises(ValueError, match=r"0\.parquet has changed"):
            result.robust_test("w = 1")


def test_a_file_that_goes_during_the_fit_ends_it(files, tmp_path, monkeypatch):
    monkeypatch.setattr(_runners, "_HOST_BYTES", 0)
    sum_own = _passes.Passes._sum_own

    def removing(*args):
        found = sum_own(*args)
        (tmp_path / "2.parquet").unlink(missing_ok=True)
        return found

    monkeypatch.setattr(_passes.Passes, "_sum_own", removing)
    with pytest.raises(ValueError, match=r"2\.parquet no longer exists"):
        iv(files)


def test_a_long_fit_shows_its_progress(files, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(_passes, "DELAY_SECONDS", 0)
    monkeypatch.setattr(_passes.Passes, "check_wanted", lambda _: time.sleep(0.06))
    iv(files)
    assert "over the data" in sys.stderr.getvalue()


def test_format_3_shows_its_numbers_without_its_files(tmp_path, monkeypatch):
    """The sample is `iv` on the files of ROWS, in a folder "rows". It is never rewritten."""
    opened = pickle.loads((Path(__file__).parents[2] / "data" / "results_v3.pickle").read_bytes())
    assert_same_fit(opened, iv(ROWS))
    assert "Observations" in str(opened.summary())
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=r"rows/0\.parquet no longer exists"):
        opened.wald("x = 0")
