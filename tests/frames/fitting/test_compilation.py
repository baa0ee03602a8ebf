"""The cold path: what is compiled, and that the shortcuts which avoid compiling change no result."""

import os
import subprocess
import sys
import threading
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from front_ends import KEYS, compilations, sample
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.frames.data._panel_index import PanelIndex
from jaxgmm.frames.data._table import Table
from jaxgmm.frames.formulas import _evaluator
from jaxgmm.runtime import _background, _calls, _sizes, side_by_side
from jaxgmm.runtime._trace import factorises_in_batches

DATA = jg.load_arellano_bond()
GAPPY = DATA.drop(DATA.index[5::23])


def fit(formula="n ~ lag(n, 1) + w + k", data=DATA, **options):
    return jg.dynamic_panel(formula, data, unit="id", time="year", **options)


def test_size_classes_are_few_and_waste_little():
    counts = np.unique(np.geomspace(1, 1e7, 5000).astype(int))
    classes = np.array(list(map(_sizes.size_class, counts)))
    assert len(set(classes)) < 50
    assert (classes >= counts).all()
    assert (classes / counts)[counts >= 10_000].max() <= 4 / 3


@pytest.mark.parametrize("draws", [20, 999])
def test_another_bootstrap_compiles_nothing(draws):
    first = fit(collapse=True).bootstrap(draws)
    with compilations() as names:
        second = fit(data=DATA[DATA["id"] > 5], collapse=True).bootstrap(draws, seed=1)
    assert not names
    assert not first.draws.equals(second.draws)


def clustered(data):
    result = jg.dynamic_panel("y ~ lag(y, 1) + x", data, **KEYS, collapse=True, cluster="g", inference="simulated")
    return result.summary(), [result.tidy(), result.residuals(), result.bootstrap(9).draws, result.j_stat.pval]


def serial(data):
    result = jg.iv("y ~ [x ~ n + t]", data[:100].reset_index(), hac_lags=3, center=True)
    return result.summary(), [result.tidy(), result.residuals(), result.sargan.stat, result.moments["mean"]]


@pytest.mark.parametrize("report", [clustered, serial])
def test_padding_changes_no_result(report, monkeypatch):
    data = sample(0).query("id < 100").assign(g=lambda frame: frame["id"] % 30)  # these counts need no padding
    text, exact = report(data)
    monkeypatch.setattr(_sizes, "_LEAST", 150)
    padded_text, padded = report(data)
    assert padded_text == text
    for found, expected in zip(padded, exact, strict=True):
        assert_allclose(found, expected, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize(
    "formula",
    ["w", "0 + w + k", "1 + lag(w, -1:2) + `a b` + w", " (k + w) + lag(`a b`) + flag", "lag(id, 1) + log"],
)
def test_plain_formulas_are_read_as_formulaic_reads_them(formula, monkeypatch):
    extra = {"a b": GAPPY["ys"], "flag": (GAPPY["w"] > 3).astype("boolean").mask(GAPPY["k"] > 2), "log": 1}
    table = Table.of(GAPPY.assign(**extra))
    evaluator = _evaluator.Evaluator(table, PanelIndex.read(table, "id", "year", None).lag)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "jaxgmm.frames.formulas._materializer", None)
        plain = evaluator.terms(formula)
    monkeypatch.setattr(_evaluator, "plain_terms", lambda _: None)
    general = evaluator.terms(formula)
    assert (plain.names, plain.variables) == (general.names, general.variables)
    np.testing.assert_array_equal(plain.values, general.values)


@pytest.mark.parametrize("formula", ["n ~ w k", "n ~ w + ", "n ~ lag(w k, 1)", "n ~ lag(w, 1)k"])
def test_a_mistyped_formula_is_not_taken_for_a_plain_one(formula):
    with pytest.raises(ValueError, match="Cannot read"):
        fit(formula)


def test_sharing_a_large_fit_among_cores_changes_no_result(monkeypatch):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)), columns=["y", "x", "z"])
    alone = jg.iv("y ~ [x ~ z + I(x + z**2)]", data).tidy()
    monkeypatch.setattr(_calls, "_SMALL", 0)
    assert_allclose(jg.iv("y ~ [x ~ z + I(x + z**2)]", data).tidy(), alone, rtol=1e-9)


def test_effort_goes_only_to_programs_that_read_the_data():
    def plan(function, repeats):
        return _calls._plan(jax.make_jaxpr(function)(jax.ShapeDtypeStruct((2_000_000,), "float32"), 1.0), repeats)

    assert plan(lambda data, total: (data.sum(), 2 * total)[1], 1) == ("hasty", True)
    assert plan(lambda data, total: data.sum() / total, 10) == ("brisk", True)
    halving = partial(jax.lax.while_loop, lambda data: data.sum() > 1, lambda data: data / 2)
    assert plan(lambda data, _: halving(data), 10) == ("thorough", True)


def test_calls_side_by_side_overlap_but_answer_in_turn(monkeypatch):
    monkeypatch.setattr(_background, "core_count", lambda: 2)
    meeting = threading.Barrier(2, timeout=30)
    assert side_by_side(lambda: meeting.wait() * 0 + 1, lambda: meeting.wait() * 0 + 2, lambda: 3) == [1, 2, 3]
    with pytest.raises(ZeroDivisionError):
        side_by_side(lambda: meeting.wait() / 0, lambda: [][meeting.wait()])


def test_ctrl_c_does_not_wait_for_the_call_beside(monkeypatch):
    monkeypatch.setattr(_background, "core_count", lambda: 2)
    meeting, released, ended = threading.Barrier(2, timeout=30), threading.Event(), []

    def interrupted():
        meeting.wait()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        side_by_side(interrupted, lambda: (meeting.wait(), released.wait(10), ended.append(True)))
    assert not ended
    released.set()


@pytest.mark.parametrize("routine", [jnp.linalg.cholesky, jnp.linalg.qr, jnp.linalg.inv, jnp.linalg.eigh])
def test_programs_that_could_deadlock_are_recognised(routine):
    def in_a_loop(matrices):
        return jax.lax.map(routine, matrices)

    assert not factorises_in_batches(jax.make_jaxpr(in_a_loop)(np.ones((2, 3, 3))))
    assert factorises_in_batches(jax.make_jaxpr(in_a_loop)(np.ones((2, 2, 3, 3))))


def test_jaxs_own_cache_can_serve_instead_of_ours(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    script = """
import jax, jaxgmm as jg
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))
jg.iv("y ~ x", {"y": [1, 3, 2], "x": [0, 1, 2]})  # too early to be cached
events.clear()
jg.cache_compilations()
slope = jg.iv("y ~ 0 + x", {"y": [1, 3, 2, 5], "x": [0, 1, 2, 3]}).params["x"]
mean = jg.simulate(lambda key: jg.random.normal(key, 9).sort()[4], 200_000).values.mean()  # work for every core
print(events.count("cache_hits"), events.count("cache_misses"), slope, mean)
"""
    options = {"env": os.environ | {"XDG_CACHE_HOME": str(tmp_path)}, "text": True, "timeout": 300}
    first, second = (subprocess.check_output([sys.executable, "-c", script], **options).split() for _ in range(2))
    assert int(second[0]) >= int(first[1]) >= 3
    assert second[1] == "0"
    assert first[2:] == second[2:]
    assert any((tmp_path / "jaxgmm").iterdir())
