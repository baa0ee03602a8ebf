import os
import pickle
import subprocess
import sys
from dataclasses import FrozenInstanceError

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgmm import EstimationWarning
from jaxgmm.batch import _progress, simulate, simulate_grid
from jaxgmm.runtime import _fingerprint, _programs


def draw(key, n=3, mu=0.0):
    return mu + jax.random.normal(key, (n,))


def looped(replicate, replications, seed=0, x64=True, **design):
    """The documented keys, one replication at a time and uncompiled."""
    with jax.enable_x64(x64):
        root = jax.random.key(seed, impl="threefry2x32")
        return np.array([replicate(jax.random.fold_in(root, r), **design) for r in range(replications)])


@pytest.fixture
def compilations(monkeypatch):
    """Count XLA compilations, starting from an empty cache."""
    calls, original = [], jax.stages.Lowered.compile
    simulate(jax.random.normal, replications=1)  # the first study also tries out the compiler's options
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *arguments: calls.append(1) or original(*arguments))
    _programs._kept.clear()
    return calls


@pytest.mark.parametrize("batch_size", [None, 1, 7])
def test_a_replication_depends_on_its_seed_and_index_only(batch_size):
    run = simulate(draw, 23, seed=5, batch_size=batch_size)
    assert run.values.dtype == np.float64
    np.testing.assert_allclose(run.values, looped(draw, 23, seed=5), rtol=1e-14)


def test_the_largest_seed_in_float32():
    run = simulate(draw, 4, seed=2**32 - 1, dtype="float32", design={"mu": 1.0})
    assert run.values.dtype == np.float32
    np.testing.assert_allclose(run.values, looped(draw, 4, seed=2**32 - 1, x64=False, mu=1.0), atol=1e-6)


def test_global_random_settings_do_not_change_the_draws():
    expected = simulate(draw, 5).values
    with jax.default_prng_impl("rbg"), jax.threefry_partitionable(False):
        np.testing.assert_array_equal(simulate(draw, 5).values, expected)


def test_a_million_replications_reuse_the_program_of_ten(compilations):
    def uniform(key):
        return jax.random.uniform(key)

    few, many = simulate(uniform, 10), simulate(uniform, 1_000_003)
    assert len(compilations) == 1
    with jax.enable_x64(True):
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), jnp.arange(1_000_003))
        np.testing.assert_array_equal(many.values, jax.vmap(uniform)(keys))
    np.testing.assert_array_equal(few.values, many.values[:10])


def test_a_nested_bootstrap_runs_one_replication_at_a_time():
    def bootstrap(key):
        data, draws = jax.random.split(key)
        return jax.random.choice(draws, jax.random.normal(data, (200,)), (999, 200)).mean(axis=1).std()

    run = simulate(bootstrap, 6)
    assert run.batch_size == 1
    np.testing.assert_allclose(run.values, 200**-0.5, rtol=0.25)


def test_changed_globals_are_seen_even_inside_jitted_helpers(compilations):
    shift, scale = np.zeros(3), {"value": 1.0}
    helper = jax.jit(lambda x: x * scale["value"])

    def replicate(key):
        return helper(draw(key)) + shift

    base = simulate(replicate, 4).values
    simulate(replicate, 9, seed=1)
    assert len(compilations) == 1
    shift[1] = 10.0
    np.testing.assert_allclose(simulate(replicate, 4).values, base + shift)
    scale["value"] = 3.0
    np.testing.assert_allclose(simulate(replicate, 4).values, 3 * base + shift)


def test_the_cache_is_bounded(compilations, monkeypatch):
    monkeypatch.setattr(_programs, "MOST_TEXT", 2 * _programs._LEAST_TEXT)
    for value in (1, 2, 1, 3, 1, 2):  # 3 evicts 2, the one used longest ago
        simulate(lambda key, value: value, 1, design={"value": value})
    assert (len(compilations), len(_programs._kept)) == (4, 2)


def test_old_traces_do_not_pile_up(monkeypatch):
    from jax._src.interpreters.partial_eval import trace_to_jaxpr

    monkeypatch.setattr(_fingerprint, "_EPOCHS_KEPT", 2)
    sizes = []
    for n in range(9):
        simulate(lambda key, n=n: draw(key) + n, 1)
        sizes.append(trace_to_jaxpr.cache_info().currsize)
    assert sizes[-1] <= sizes[2]


@pytest.mark.filterwarnings("ignore:Every replication gives the same")
def test_host_callbacks_are_never_stale():
    for value in (1.0, 2.0):

        def replicate(key, value=value):
            return jax.pure_callback(lambda: np.float32(value), jax.ShapeDtypeStruct((), np.float32))

        np.testing.assert_array_equal(simulate(replicate, 9, batch_size=1).values, [value] * 9)


def test_a_replication_that_prints_runs_on_one_core(capsys):
    run = simulate(lambda key: jax.debug.print("here") or draw(key), 3, batch_size=1, device="cpu")
    assert (run.device, capsys.readouterr().out) == ("CPU, 1 core", "here\n" * 3)


def test_arrays_and_keys_that_live_on_a_device():
    shift, other = jax.device_put(jnp.arange(3.0), jax.devices()[0]), jax.random.key(3)

    def replicate(key, scale, extra):
        return scale * draw(key) + shift + jax.random.bernoulli(extra, shape=(3,))

    design = {"scale": shift, "extra": other}
    np.testing.assert_allclose(simulate(replicate, 70, design=design).values, looped(replicate, 70, **design))


def test_a_grid_shares_draws_and_compiles_once_for_each_shape(compilations):
    runs = simulate_grid(draw, {"n": np.array([2, 3]), "mu": np.array([0.0, 0.5, 2.0])}, 5)
    assert [run.design for run in runs] == [{"n": n, "mu": mu} for n in (2, 3) for mu in (0.0, 0.5, 2.0)]
    assert len(compilations) == 2
    for run in runs:
        np.testing.assert_allclose(run.values, looped(draw, 5, **run.design), atol=1e-14)


def test_what_a_design_traces(compilations):
    seen = []

    def replicate(key, **design):
        seen.append({name for name, value in design.items() if isinstance(value, jax.Array)})
        return design["link"](design["array"] * design["theta"]["a"]) + design["float"]

    fixed = {"int": 1, "bool": True, "str": "a", "tuple": (1.0, 2), "none": None, "link": jnp.exp}
    grid = [{"float": x, "array": np.array([x, 1.0]), "theta": {"a": x}} for x in (1.0, 2.0)]
    runs = simulate_grid(replicate, grid, 1, design=fixed)
    assert (seen, len(compilations)) == ([{"float", "array"}], 1)
    np.testing.assert_allclose(runs[1].values[0], np.exp([4.0, 2.0]) + 2)


def test_failures_are_flagged_and_spare_the_rest():
    def replicate(key):
        x = draw(key)
        return {"x": x, "log": jnp.log(x[0] + 1), "big": [jnp.where(x[1] > 1, jnp.inf, 0)], "ok": x[2] < 1}

    x = looped(draw, 100)
    ok = (x[:, 0] > -1) & (x[:, 1] <= 1) & (x[:, 2] < 1)
    with pytest.warns(EstimationWarning, match=f"{(~ok).sum()} of 100 replications failed") as caught:
        run = simulate(replicate, 100)
    assert [warning.filename for warning in caught] == [__file__]
    np.testing.assert_array_equal(run.ok, ok)
    np.testing.assert_allclose(run.values["x"], x)
    np.testing.assert_allclose(run.mean("x").value, x[ok].mean(axis=0))
    assert f"100 replications, {(~ok).sum()} failed" in repr(run)


def test_a_grid_warns_once():
    with pytest.warns(EstimationWarning, match="8 of 12 replications failed, at 2 of 3 grid") as caught:
        simulate_grid(draw, {"mu": [0.0, np.nan, np.inf]}, 4)
    assert len(caught) == 1


def test_a_result_is_immutable_and_can_be_pickled():
    run = pickle.loads(pickle.dumps(simulate(draw, 2, design={"mu": 1.0})))
    assert run.design == {"mu": 1.0}
    with pytest.raises(FrozenInstanceError):
        run.seed = 1
    with pytest.raises(ValueError, match="read-only"):
        run.values[0] = 0
    with pytest.raises(TypeError):
        run.design["mu"] = 2.0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"replications": 0}, "replications must be from 1"),
        ({"replications": 1e3}, "replications must be an int"),
        ({"seed": -1}, "seed must be from 0"),
        ({"seed": 2**32}, "seed must be from 0"),
        ({"seed": True}, "seed must be an int"),
        ({"batch_size": 0}, "batch_size must be from 1"),
        ({"dtype": "float16"}, "dtype must be"),
        ({"device": "abacus"}, "device must be"),
        ({"device": 0}, "device must be"),
        ({"design": [1.0]}, "dict of keyword arguments"),
        ({"design": {"rho": 1.0}}, "unexpected keyword argument 'rho'"),
        ({"design": {"n": 3.0}}, "pass sizes and switches as int"),
        ({"checkpoint": True}, "path of a folder"),
        ({"progress": "yes"}, "progress must be"),
        ({"replicate": 3}, "must be a function"),
        ({"replicate": lambda key: None}, "returned None"),
        ({"replicate": lambda key: {"a": "text"}}, r"returned str as result\['a'\]"),
        ({"replicate": lambda key: key}, "Return only numbers"),
        ({"replicate": lambda key: {"ok": 1.0}}, "Make it a boolean"),
        ({"replicate": lambda key: np.asarray(draw(key))}, "Use jax.numpy"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        simulate(**{"replicate": draw} | arguments)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"mu": 1.0}, "list of values"),
        ({"mu": []}, "no points"),
        ([], "no points"),
        ([1.0], "dict of keyword arguments"),
        ("mu", "dict of lists"),
        ({"n": [1]}, "both `grid` and `design`"),
    ],
)
def test_bad_grids(grid, message):
    with pytest.raises((TypeError, ValueError), match=message):
        simulate_grid(draw, grid, design={"n": 2})


@pytest.mark.parametrize(
    ("place", "delay", "progress", "shown"),
    [
        ("terminal", 0, None, True),
        ("notebook", 0, None, True),
        ("log", 0, None, False),
        ("terminal", 1e6, None, False),
        ("terminal", 0, False, False),
        ("log", 1e6, True, True),
    ],
)
def test_when_the_bar_shows(place, delay, progress, shown, capsys, monkeypatch):
    class IPython:
        kernel = None

        @classmethod
        def get_ipython(cls):
            return cls

    monkeypatch.setattr(_progress, "DELAY_SECONDS", delay)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: place == "terminal")
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "IPython", IPython)
    simulate(draw, 100, device="cpu", progress=progress)
    text = capsys.readouterr().err
    assert ("CPU" in text and "/100" in text) if shown else not text
    assert "100/100" in text or not progress


def test_import_and_call_leave_the_process_as_it_was():
    code = """
import os, sys, jax
jax.devices()
before = dict(jax.config.values), dict(os.environ), jax.devices()
from jaxgmm.batch import simulate
assert simulate(jax.random.normal, 200).values.dtype == "float64"
assert (dict(jax.config.values), dict(os.environ), jax.devices()) == before
assert jax.numpy.ones(1).dtype == "float32" and "tqdm" not in sys.modules
"""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    assert subprocess.run([sys.executable, "-c", code], env=environment, timeout=120).returncode == 0


def test_a_replication_that_ignores_its_key_is_warned_of():
    fixed = jax.jit(lambda key: jax.random.normal(jax.random.key(0)) + np.random.default_rng(0).normal())
    with pytest.warns(EstimationWarning, match="does not use its key"):
        simulate(fixed, 4)
    assert not simulate(lambda key: jax.random.normal(key) > 9, 4).values.any()  # alike by chance alone
