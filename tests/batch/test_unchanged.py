"""A second call skips tracing only if nothing that the function can read has changed."""

import functools
import io
import types
import weakref

import jax
import numpy as np
import pandas as pd
import pytest

import jaxgmm as jg
from jaxgmm.batch import _trace
from jaxgmm.batch._design import Design
from jaxgmm.batch._unchanged import snapshot
from jaxgmm.studies import verdier_ch2

SETTINGS = {"scale": 1.0}


@pytest.fixture
def traces(monkeypatch):
    calls, original = [], _trace.trace_replication
    monkeypatch.setattr(_trace, "trace_replication", lambda *arguments: calls.append(1) or original(*arguments))
    _trace.kept_traces.cache_clear()
    return calls


def test_a_second_call_traces_nothing(traces):
    fit = jg.iv("y ~ 1", {"y": np.arange(9.0)})

    def replicate(key, mean):
        return fit.refit({"y": mean + jg.random.normal(key, 9)}).params

    first, second = (jg.simulate(replicate, 4, design={"mean": mean}).values["Intercept"] for mean in (0.0, 2.0))
    np.testing.assert_allclose(second, first + 2)
    assert len(traces) == 1


class Holder:
    def __init__(self):
        self.value = 1.0


def from_global():
    return SETTINGS["scale"]


def cases():
    array, nested, holder, space, module = (
        np.ones(1),
        [[1.0]],
        Holder(),
        types.SimpleNamespace(a=1.0),
        types.ModuleType("m"),
    )
    module.value, stream, kind = 1.0, iter([1.0, 2.0]), type("Kind", (), {"value": 1.0})
    table, functions = pd.DataFrame({"a": [1.0], "name": ["x"]}), pd.Series({"read": from_global})
    lambdas = pd.Series({"read": lambda: array[0]})
    return {
        "frame": (lambda: table["a"].iloc[0], lambda: table.update({"a": [2.0]})),
        "function in a table": (lambda: functions["read"](), lambda: SETTINGS.update(scale=2.0)),
        "lambda in a table": (lambda: lambdas["read"](), lambda: array.fill(2)),
        "global": (from_global, lambda: SETTINGS.update(scale=2.0)),
        "array": (lambda: array[0], lambda: array.fill(2)),
        "list": (functools.partial(lambda rows: rows[0][0], nested), lambda: nested[0].insert(0, 2.0)),
        "instance": (lambda: holder.value, lambda: setattr(holder, "value", 2.0)),
        "namespace": (jax.jit(lambda: space.a), lambda: setattr(space, "a", 2.0)),
        "module": (lambda: module.value, lambda: setattr(module, "value", 2.0)),
        "class": (lambda: kind.value, lambda: setattr(kind, "value", 2.0)),
        "iterator": (lambda: next(stream), lambda: None),
    }


@pytest.mark.parametrize("name", cases())
def test_any_change_is_seen(name, monkeypatch):
    monkeypatch.setitem(SETTINGS, "scale", 1.0)
    read, change = cases()[name]

    def replicate(key):
        return read() * jax.random.uniform(key)

    first = jg.simulate(replicate, 3).values
    change()
    np.testing.assert_allclose(jg.simulate(replicate, 3).values, 2 * first)


def test_a_frame_of_plain_data_has_a_snapshot():
    table = pd.DataFrame({"a": [1.0], "name": ["x"], "kind": pd.Categorical(["y"]), "day": pd.to_datetime(["2020"])})
    assert snapshot(table) == snapshot(table) is not None


def test_a_constant_of_one_of_our_studies_may_be_set(monkeypatch):
    def replicate(key):
        return verdier_ch2.GAMMA * jg.random.uniform(key)

    first = jg.simulate(replicate, 3).values
    monkeypatch.setattr(verdier_ch2, "GAMMA", 2 * verdier_ch2.GAMMA)
    np.testing.assert_allclose(jg.simulate(replicate, 3).values, 2 * first)


def test_a_kept_trace_does_not_follow_an_array_that_was_put_aside():
    data = {"scale": np.full(2, 1.25)}

    def replicate(key):
        return data["scale"] * jg.random.uniform(key)

    first, aside = jg.simulate(replicate, 3).values, data["scale"]
    data["scale"] = aside.copy()
    aside *= 2
    np.testing.assert_allclose(jg.simulate(replicate, 3, batch_size=3).values, first)  # which compiles again


@pytest.mark.parametrize("place", ["top", "jit", "loop"])
def test_an_array_is_rounded_to_float32_again_after_it_has_changed(place):
    scale = np.ones(2)

    def step(carry, _):
        return carry * scale, None

    times = {"top": lambda x: x * scale, "jit": jax.jit(lambda x: x * scale)}
    times["loop"] = lambda x: jax.lax.scan(step, x, length=1)[0]

    def run():
        return jg.simulate(lambda key: times[place](jg.random.uniform(key, 2)), 3, dtype="float32").values

    first = run()
    scale *= 2
    np.testing.assert_allclose(run(), 2 * first)


def test_a_designs_signature_keeps_alive_what_it_knows_by_identity():
    design = Design({"holder": Holder()})
    signature, holder = design.signature, weakref.ref(design.values["holder"])
    del design
    assert holder() is not None
    assert signature != Design({"holder": Holder()}).signature


def test_a_file_is_read_again(tmp_path):
    path, found = str(tmp_path / "scale.npy"), []
    for scale in (1.0, 2.0):
        np.save(path, scale)
        found.append(jg.simulate(lambda key: np.load(path) * jax.random.uniform(key), 3).values)
    np.testing.assert_allclose(found[1], 2 * found[0])


def test_the_bar_says_when_it_is_compiling(monkeypatch):
    monkeypatch.setattr("sys.stderr", shown := io.StringIO())
    monkeypatch.setattr("jaxgmm.runtime._background.POLL_SECONDS", 0.001)
    monkeypatch.setattr("tqdm.tqdm.__init__", functools.partialmethod(__import__("tqdm").tqdm.__init__, mininterval=0))
    jg.simulate(lambda key: jax.random.gamma(key, 1.5), 3, progress=True)
    assert "compiling" in shown.getvalue()
    assert "compiling" not in shown.getvalue().rpartition("\r")[2]
