import copy
import datetime
import decimal
import pickle
import pickletools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import polars as pl
import pytest
from count_support import count_grid, long_frame
from pandas.testing import assert_frame_equal

import jaxgmm as jg
from jaxgmm.frames.results import _storage
from jaxgmm.frames.storage import _saved, dump, load

from support import iv_data

PEOPLE, FIRMS = iv_data().frame, jg.load_arellano_bond()
PANEL = {"data": FIRMS, "unit": "id", "time": "year"}
COUNTS = {"data": long_frame(**dict(zip("yx", count_grid(), strict=True))), "unit": "id", "time": "t"}

DATA = Path(__file__).parents[2] / "data"

FITS = {
    "iv": lambda: jg.iv("y ~ C(g % 2) + [x ~ z1 + z2]", pl.DataFrame(PEOPLE.to_dict("list")), cluster="g"),
    "lambda": lambda: jg.gmm(
        lambda theta, obs: (obs["x"] - theta[0]) * jnp.array([1, obs["g"]]), PEOPLE, [0], optimizer=optax.lbfgs()
    ),
    "dynamic": lambda: jg.dynamic_panel("n ~ lag(n, 1) + w", FIRMS.set_index(["id", "year"]), collapse=True),
    "static": lambda: jg.static_panel("n ~ w", **PANEL, model="random"),
    "efficient poisson": lambda: jg.poisson_fe("y ~ x", **COUNTS, efficient=True),
    "counts": lambda: jg.count_panel("y ~ x", **COUNTS, h1=lambda theta, x: jnp.exp(theta["x"] * (x["x"] - 3))),
    "optimal": lambda: jg.clustered_panel("n ~ lag(n, 1)", **PANEL),
}


@pytest.fixture
def repeats(monkeypatch):
    """The calls that have been repeated."""
    made, repeat = [], _saved.repeat
    monkeypatch.setattr(_saved, "repeat", lambda *args: made.append(args) or repeat(*args))
    return made


def assert_same(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, pd.Series | pd.DataFrame | pd.Index):
        assert_frame_equal(pd.DataFrame(found), pd.DataFrame(expected), check_exact=True)
    else:
        assert repr(found) == repr(expected)


def outcome(result, name):
    try:
        return getattr(result, name)
    except ValueError as error:
        return str(error)


@pytest.mark.parametrize("name", FITS)
def test_results_show_everything_at_once_and_refit_for_the_rest(name, repeats):
    fit = FITS[name]()
    opened = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(fit))))
    assert type(opened) is type(fit)
    for attribute in dir(fit):
        if not attribute.startswith("_") and not callable(expected := outcome(fit, attribute)):
            assert_same(outcome(opened, attribute), expected)
    for show in (repr, jg.compare, lambda r: r.summary(), lambda r: r.conf_int(level=0.9), lambda r: r._repr_html_()):
        assert_same(show(opened), show(fit))
    if name == "dynamic":
        assert opened.serial_correlation(order=2) == fit.serial_correlation(2)
    assert callable(opened.wald)
    assert not hasattr(opened, "bse")
    assert not repeats

    assert_frame_equal(opened.tidy(level=0.8), fit.tidy(level=0.8))
    if name != "lambda":
        pd.testing.assert_series_equal(opened.predict(), fit.predict())
    assert len(repeats) == 1


def test_an_opened_result_can_first_be_needed_inside_a_trace():
    fit = FITS["iv"]()
    opened = pickle.loads(pickle.dumps(fit))
    with jax.enable_x64(True):
        doubled = jax.jit(lambda y: opened.refit({"y": y}).params["x"])(2 * PEOPLE.y.to_numpy())
    assert float(doubled) == pytest.approx(2 * fit.params["x"])


def test_a_new_kind_of_result_needs_no_list_of_what_to_store(repeats):
    class Extended(jg.Result):
        @property
        def doubled(self):
            return {"params": 2 * self.params}

        @property
        def model(self):
            return self._fit.model

    fit = FITS["iv"]()
    restore, (record,) = _storage.with_origin(Extended(fit._fitted), fit._origin).__reduce__()
    assert "model" not in record["shown"]
    opened = restore(record)
    opened.doubled.clear()  # a copy
    np.testing.assert_array_equal(opened.doubled["params"], 2 * fit.params)
    assert type(restore(record | {"kinds": ["Renamed", *record["kinds"][1:]]})) is jg.Result
    assert not repeats


def test_a_pickle_holds_the_data_once_and_no_insides():
    fit = jg.iv("y ~ x + I(x**2) + I(x**3) + [w ~ z1 + z2]", PEOPLE.assign(label="a"))
    record = fit.__reduce__()[1][0]
    assert len(pickle.dumps(fit)) < PEOPLE.memory_usage().sum() + 20_000
    for stored in (record["data"], record["calls"], *record["shown"].values()):
        words = [word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)]
        assert not [word for word in words if word.startswith(("pandas", "pyarrow", "jax.", "jaxgmm.core"))]


def test_every_kind_of_column_survives_as_plain_data():
    days = pd.to_datetime(["2020-03-28", None, "2020-03-30"])
    columns = {
        "text": ["a", None, "é"],
        "string": pd.array(["a", None, "a"], "string"),
        "object": pd.Series(["a", 1, decimal.Decimal(2)], dtype=object),
        "object text": pd.Series(["a", "b", "c"], dtype=object),
        "category": pd.Categorical(["b", None, "a"], ["b", "a", "unused"], ordered=True),
        "bins": pd.cut([1, 2, 3], 2),
        "single": np.float32([1, np.nan, 3]),
        **{name: pd.array([1, None, 0], name) for name in ("Int8", "UInt64", "Float32", "boolean")},
        "naive": days,
        "zoned": days.tz_localize("Europe/Paris"),
        "offset": days.tz_localize(datetime.timezone(datetime.timedelta(hours=2))),
        "period": days.to_period("Q-NOV"),
        "span": days - days[0],
        ("a", 1): [True, False, True],
    }
    frame = pd.DataFrame(columns)
    monthly = frame.set_axis(pd.date_range("2020", periods=3, freq="MS"))
    for data in (
        frame,
        monthly,
        frame.set_index(["text", "zoned"]),
        frame.set_index("period"),
        frame.iloc[::2, [0, 0]],
    ):
        stored = dump(data)[0]
        assert b"pandas" not in stored
        assert_frame_equal(load(stored), data)


def test_arrow_columns_become_those_of_numpy():
    arrow = pytest.importorskip("pyarrow")
    day, noon = datetime.date(2020, 1, 2), pd.Timestamp("2020-01-02 12:00", tz="Asia/Tokyo")
    values = {"int": 2**60 + 1, "float": 0.5, "flag": True, "text": "a", "date": day, "time": noon}
    table = arrow.table({name: [value, None] for name, value in values.items()})
    table = table.append_column("coded", table["text"].dictionary_encode())
    stored = dump(table.to_pandas(types_mapper=pd.ArrowDtype))[0]
    assert b"arrow" not in stored
    found = load(stored)
    assert found.iloc[0].to_dict() == values | {"date": pd.Timestamp(day), "coded": "a"}
    assert found.iloc[1].isna().all()


def test_later_changes_to_the_arguments_are_not_stored():
    data, named = FIRMS.copy(), ["w"]
    fit = jg.dynamic_panel("n ~ lag(n, 1) + w + k", data, unit="id", time="year", endogenous=named, collapse=True)
    data.loc[:, "n"] *= 2
    named.append("k")
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).tidy(level=0.8), fit.tidy(level=0.8))
    assert copy.deepcopy(fit) is fit


def test_a_call_that_is_now_corrected_or_refused_keeps_its_stored_numbers():
    fit = FITS["lambda"]()
    restore, (record,) = fit.__reduce__()
    with pytest.raises(pickle.UnpicklingError, match="newer jaxgmm"):
        restore(record | {"format": 4})

    corrected = restore(record | {"data": dump((PEOPLE.assign(x=PEOPLE.x + 0.01), {}))[0]})
    with pytest.warns(jg.EstimationWarning, match="its numbers have changed"):
        assert corrected.tidy(level=0.8).estimate.iloc[0] == pytest.approx(fit.params.iloc[0] + 0.01, abs=1e-3)
    assert_frame_equal(corrected.tidy(), fit.tidy())

    assert record["python"] is not None
    for change, why in [({"python": "3.9"}, r"only Python 3\.9"), ({"data": dump((PEOPLE[["y"]], {}))[0]}, "no col")]:
        refused = restore(record | change)
        with pytest.raises(jg.EstimationError, match=f"wald.* now fails.*{why}"):
            refused.wald("theta[0] = 0")
        assert refused.summary() == fit.summary()


@pytest.mark.parametrize("fate", ["refused", "corrected"])
def test_format_1_keeps_its_estimates_when_its_call_is_corrected_or_refused(fate, monkeypatch):
    stored = (DATA / "results_v1.pickle").read_bytes()
    whole = pickle.loads(stored)
    if fate == "refused":
        monkeypatch.setattr(_storage, "repeat", lambda record, *_: _saved.repeat(record, PEOPLE[["w"]], {}))
    else:
        monkeypatch.setattr(_storage, "figures_agree", lambda *_: False)
    with pytest.warns(jg.EstimationWarning, match="shows the estimates that were stored"):
        found = pickle.loads(stored)
    found = pickle.loads(pickle.dumps(found))
    monkeypatch.setattr(_saved, "repeat", None)
    for name in ("dynamic", "gmm", "poisson"):
        assert isinstance(whole[name], type(found[name]))
        assert_frame_equal(found[name].tidy(), whole[name].tidy())
        assert_frame_equal(found[name].cov, whole[name].cov)
        assert (repr(found[name]), found[name].nobs) == (repr(whole[name]), whole[name].nobs)
        assert "estimates that were stored" in found[name].summary()
    assert_frame_equal(found["bootstrap"].draws, whole["bootstrap"].draws)
    pd.testing.assert_series_equal(found["bootstrap"].std_errors, whole["bootstrap"].std_errors)
    assert found["exogeneity"].pval == whole["exogeneity"].pval
    table = jg.compare([found["dynamic"], whole["dynamic"]])
    assert f"{whole['dynamic'].params['x']:.3f}" in table.to_text()
    assert table.to_frame().loc["Clustered by"].tolist() == ["n/a", "id"]


def test_format_2_opens_without_fitting(monkeypatch):
    monkeypatch.setattr(_saved, "repeat", None)
    found = pickle.loads((DATA / "results_v2.pickle").read_bytes())
    dynamic = found["dynamic"]
    assert dynamic.summary() == found["summary"]
    assert jg.compare(dynamic).to_text() == found["table"].to_text()
    assert dynamic.j_stat == found["test"]
    assert found["bootstrap"].draws.shape == (19, 2)
    assert all(repr(result) for result in found.values())


@pytest.mark.parametrize("version", [1, 2])
def test_every_format_opens_whole(version):
    """The files are never rewritten. Each result checks itself against its stored numbers, and warns if they differ."""
    found = pickle.loads((DATA / f"results_v{version}.pickle").read_bytes())
    dynamic = found["dynamic"]
    assert dynamic.j_stat.stat == pytest.approx(found["test"].stat)
    assert dynamic.hansen_jagannathan().critical_value() == pytest.approx(found["weighted test"].critical_value())
    assert f"{dynamic.params['x']:.3f}" in found["table"].to_latex()
    assert f"{dynamic.params['x']:.4f}" in found["summary"]
    assert_frame_equal(found["bootstrap"].draws, dynamic.bootstrap(19, seed=3).draws)
    assert found["gmm"].wald("mean = 0").available
    assert np.isfinite(found["poisson"].predict()).all()
    assert found["exogeneity"].by_shift.index.tolist() == [1, 2]
    assert found["simulation"].mean() == pytest.approx(found["estimate"])
