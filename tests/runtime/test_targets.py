"""Compiling for a named device. The tests of a compiler need its plugin and JAX_PLATFORMS=cpu: see .ci/accelerators."""

import os
import re
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgmm as jg
from jaxgmm.cli import main
from jaxgmm.core.tracing import internals
from jaxgmm.runtime import TARGETS, _targets


def needs(name):
    is_there = any(map(find_spec, TARGETS[name].plugins)) and os.environ.get("JAX_PLATFORMS") == "cpu"
    return pytest.mark.skipif(not is_there, reason=f"needs {TARGETS[name].plugins[0]}, and JAX_PLATFORMS=cpu")


def median(key, rows=1000, scale=1.0):
    return jnp.sort(scale * jg.random.normal(key, (rows,)))[rows // 2]


def fresh(name):
    """A target whose compiler has not been loaded."""
    target = TARGETS[name]
    return type(target)(**{field: getattr(target, field) for field in target.__match_args__})


@pytest.mark.parametrize(("name", "extra"), [("h100", "cuda13"), ("v5e", "tpu")])
def test_a_missing_plugin_gets_its_install_command(name, extra, monkeypatch):
    monkeypatch.setattr(_targets, "find_spec", lambda _: None)
    monkeypatch.setitem(TARGETS, name, fresh(name))
    with pytest.raises(ValueError, match=re.escape(f'pip install "jax[{extra}]"')):
        jg.compile_for(name, median, dtype="float32")


def test_an_unknown_device_gets_the_list():
    with pytest.raises(ValueError, match=r"no device 'gpu' to compile for\. Choose from: a100, "):
        jg.compile_for("gpu", median)


@pytest.mark.parametrize("platforms", ["cpu", None])
def test_libtpu_is_loaded_only_once_it_has_no_need_of_a_metadata_server(platforms, monkeypatch):
    loads = []
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(_targets, "find_spec", lambda _: True)
    monkeypatch.setattr(type(jax.config), "values", {"jax_platforms": platforms})
    monkeypatch.setattr(internals, "absent_device", lambda *_: loads.append(dict(os.environ)))
    if platforms:
        _ = fresh("v5e").device
        assert loads[0]["TPU_SKIP_MDS_QUERY"] == "1"
        assert loads[0]["TPU_WORKER_HOSTNAMES"] == "localhost"
    else:
        with pytest.raises(ValueError, match="JAX_PLATFORMS=cpu"):
            _ = fresh("v5e").device
        assert not loads


@needs("l4")
def test_a_gpus_batch_and_memory():
    found = jg.compile_for("l4", median, 10_000, design={"rows": 2000, "scale": 2.0})
    assert found.batch_size == 1024
    assert 1 <= found.memory / (1024 * 2000 * 8) < 5
    assert str(found).startswith("NVIDIA L4: compiles, and fits. A batch of 1,024 needs")
    assert not jg.compile_for("l4", median, design={"rows": 10**6}, batch_size=4096).fits
    assert jg.describe_devices().startswith("CPU")
    with pytest.raises(ValueError, match="only for a real GPU"):
        jg.compile_for("l4", lambda key: jax.pure_callback(np.sin, np.zeros(()), median(key), vmap_method="sequential"))


@needs("l4")
def test_the_command_compiles_a_fit_and_a_simulation_for_a_gpu(capsys):
    assert main(["devices", "--compile", "a100", "iv one", "simulate", "--units", "1000"]) == 0
    output = capsys.readouterr().out
    programs, megabytes = re.findall(r"iv one_step +(\d+) +(\S+) +ok", output)[0]
    assert int(programs) >= 2
    assert float(megabytes) > 6000 * 6 * 8 / 1e6
    assert re.search(r"simulate +1 +\S+ +1024  ok", output)


@needs("v5e")
def test_a_tpu_takes_float32_and_refuses_a_batch_that_is_too_large():
    def power(key):
        matrix = jg.random.normal(key, (2048, 2048))
        return (matrix @ matrix.T @ matrix).sum()

    with pytest.raises(ValueError, match="TPU has no float64"):
        jg.compile_for("v5e", median)
    with pytest.raises(jax.errors.JaxRuntimeError, match="RESOURCE_EXHAUSTED"):
        jg.compile_for("v5e", power, batch_size=4096, dtype="float32")
