import copy
import pickle
from pathlib import Path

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

from support import iv_data

PEOPLE, FIRMS = iv_data().frame, jg.load_arellano_bond()
PANEL = {"data": FIRMS, "unit": "id", "time": "year"}
COUNTS = {"data": long_frame(**dict(zip("yx", count_grid(), strict=True))), "unit": "id", "time": "t"}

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
def upgrade(monkeypatch):
    return lambda: monkeypatch.setattr(_storage, "_software", lambda: "a later release")


@pytest.mark.parametrize("name", FITS)
def test_results_open_whole_here_and_after_an_upgrade(name, upgrade, monkeypatch):
    fit = FITS[name]()
    stored = pickle.dumps(fit)
    with monkeypatch.context() as patch:
        patch.setattr(_storage, "_repeat", None)  # the same software must not fit again
        same = pickle.loads(pickle.dumps(pickle.loads(stored)))
    upgrade()
    for opened in (same, pickle.loads(stored)):
        assert type(opened) is type(fit)
        assert_frame_equal(opened.tidy(), fit.tidy(), check_exact=True)
        assert_frame_equal(opened.sample, fit.sample)
        assert opened.summary() == fit.summary()
        if name != "lambda":
            pd.testing.assert_series_equal(opened.predict(), fit.predict())


def test_later_changes_to_the_arguments_are_not_stored(upgrade):
    data, named = FIRMS.copy(), ["w"]
    fit = jg.dynamic_panel("n ~ lag(n, 1) + w + k", data, unit="id", time="year", endogenous=named, collapse=True)
    data.loc[:, "n"] *= 2
    named.append("k")
    stored = pickle.dumps(fit)
    upgrade()
    assert_frame_equal(pickle.loads(stored).tidy(), fit.tidy())
    assert_frame_equal(copy.deepcopy(fit).tidy(), fit.tidy())


def test_changed_numbers_newer_formats_and_foreign_bytecode_are_reported(upgrade):
    restore, (record,) = FITS["lambda"]().__reduce__()
    with pytest.raises(pickle.UnpicklingError, match="newer jaxgmm"):
        restore(record | {"format": 2})
    assert record["python"] is not None
    with pytest.raises(pickle.UnpicklingError, match=r"only Python 3\.9 can read"):
        restore(record | {"python": "3.9"})
    upgrade()
    with pytest.warns(jg.EstimationWarning, match="its numbers have changed"):
        restore(record | {"data": PEOPLE.assign(x=PEOPLE.x + 0.01)})


def test_format_1_opens():
    """The file is never rewritten. Each result checks itself against its stored numbers, and warns if they differ."""
    found = pickle.loads((Path(__file__).parents[2] / "data" / "results_v1.pickle").read_bytes())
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
