"""Compiled programs in memory and on disk, and waiting for them."""

import gc
import os
import signal
import subprocess
import sys
import time
import weakref
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from front_ends import compilations

import jaxgmm as jg
from jaxgmm.runtime import _disk, _programs, on_device


def double(values):
    return 2 * values


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAXGMM_CACHE")
    on_device("float64", double, np.ones(1))  # which tries out the compiler's options
    return tmp_path / "jaxgmm" / "programs"


def compiles(size=3):
    """As in a new process."""
    _programs._kept.clear()
    with compilations() as names:
        assert on_device("float64", double, np.ones(size)).tolist() == [2] * size
    return bool(names)


def test_a_program_is_found_again_in_a_private_folder(folder):
    assert [compiles(), compiles(), compiles(4)] == [True, False, True]
    assert folder.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("damage", [lambda code: code[:100], lambda code: code[:-1] + b"?", lambda _: b""])
def test_a_damaged_entry_is_replaced(folder, damage):
    compiles()
    for entry in folder.iterdir():
        entry.write_bytes(damage(entry.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_one_variable_turns_it_off(folder, monkeypatch):
    compiles()
    monkeypatch.setenv("JAXGMM_CACHE", "off")
    before = set(folder.iterdir())
    assert [compiles(), compiles(5)] == [True, True]
    assert set(folder.iterdir()) == before


def test_a_folder_that_cannot_be_made_or_that_others_can_write_to_is_not_used(folder, monkeypatch, tmp_path):
    compiles()
    folder.chmod(0o777)
    assert compiles()
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert [compiles(), compiles()] == [True, True]


def test_another_version_or_processor_compiles_again(folder, monkeypatch):
    compiles()
    monkeypatch.setattr(_disk, "_system", lambda: ("another",))
    assert compiles()


def test_the_folder_is_bounded(folder, monkeypatch):
    compiles()
    monkeypatch.setattr(_disk, "MOST_BYTES", limit := 5 * max(entry.stat().st_size for entry in folder.iterdir()))
    for size in range(4, 14):
        compiles(size)
    assert sum(entry.stat().st_size for entry in folder.iterdir()) <= limit
    assert [compiles(13), compiles(4)] == [False, True]


def test_a_second_process_compiles_nothing_and_gets_the_same_numbers(tmp_path):
    script = """
import jax, jaxgmm as jg
before, names = dict(jax.config.values), []
def listen(event, _, fun_name="", **__):
    names.extend([fun_name] * ("backend_compile" in event))
jax.monitoring.register_event_duration_secs_listener(listen)
slope = jg.iv("y ~ x", {"y": [1, 3, 2, 5], "x": [0, 1, 2, 3]}).params["x"]
mean = jg.simulate(lambda key: jg.random.normal(key, 9).sort()[4], 200_000).values.mean()  # work for every core
ours = sum("_estimate" in name or "run_batches" in name for name in names)
print(ours, slope, mean, dict(jax.config.values) == before)
"""
    options = {"env": os.environ | {"XDG_CACHE_HOME": str(tmp_path), "JAXGMM_CACHE": ""}, "text": True, "timeout": 300}
    first, second = (subprocess.check_output([sys.executable, "-c", script], **options).split() for _ in range(2))
    assert (first[0], second[0], second[3]) == ("2", "0", "True")
    assert first[1:] == second[1:]


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="counts Linux's memory maps")
def test_a_long_loop_of_different_fits_frees_its_programs(monkeypatch):
    """None of JAX's caches is cleared here."""
    monkeypatch.setattr(_programs, "MOST_TEXT", 200_000)
    data, maps, functions = {"y": np.random.default_rng(0).normal(size=50)}, [], []
    for power in range(1, 7):

        def moments(theta, obs, power=power):
            return [jnp.abs(obs["y"]) ** (1 / power) - theta[0]]

        jg.gmm(moments, data, np.zeros(1), estimator="one_step")
        gc.collect()
        maps.append(len(Path("/proc/self/maps").read_text().splitlines()))
        functions.append(weakref.ref(next(reversed(_programs._kept.values()))))
    assert maps[-1] - maps[2] < 100  # a fit takes over 200
    assert functions[0]() is None


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_ends_a_running_program_however_brief_its_last_run():
    script = """
import jax, numpy as np, signal
from jaxgmm.runtime import on_device
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background inherits that it is ignored
def endless(x):
    return jax.lax.while_loop(lambda y: y > 0, lambda y: y + 1 / y, x)
for _ in range(3):  # the first may be slow, but then it has ended at once
    on_device("float64", endless, np.zeros(()))
print("compiled", flush=True)
on_device("float64", endless, np.ones(()))
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        try:
            child.stdout.readline()
            time.sleep(1)
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()
