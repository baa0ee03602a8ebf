import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgmm.batch import simulate
from jaxgmm.runtime import _cpu, _devices, _kernel, _programs, describe_devices

cpu_only = pytest.mark.skipif(jax.default_backend() != "cpu", reason="needs a machine with no accelerator")


def draw(key):
    return jax.random.normal(key, (3,))


@cpu_only
@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_a_missing_accelerator_is_an_error(platform):
    with pytest.raises(ValueError, match=f"finds no {platform.upper()}.*pip install"):
        simulate(draw, 1, device=platform)


@cpu_only
def test_the_default_says_that_it_fell_back(monkeypatch):
    monkeypatch.setattr(_devices, "core_count", lambda: 3)
    assert describe_devices() == simulate(draw, 1).device == "CPU, 3 cores (no GPU or TPU found)"
    assert describe_devices("cpu") == "CPU, 3 cores"
    assert describe_devices(jax.devices()[0]) == "CPU, 1 core"


def test_all_cores_work_at_once_with_one_blas_thread(monkeypatch):
    monkeypatch.setattr(_devices, "core_count", lambda: 3)
    barrier, load, seen = threading.Barrier(3), _kernel.Kernel.on, {}
    blas_threads, _ = _cpu.blas_controls()

    def meet(kernel, device, trace):
        barrier.wait(timeout=60)
        seen[device.client] = blas_threads()
        return load(kernel, device, trace)

    before = blas_threads()
    monkeypatch.setattr(_kernel.Kernel, "on", meet)
    simulate(draw, 1000, device="cpu")
    assert list(seen.values()) == [1, 1, 1]
    assert blas_threads() == before


def test_a_jaxlib_without_private_runtimes_still_runs(monkeypatch):
    expected = simulate(draw, 200, device="cpu").values
    monkeypatch.setattr(_cpu, "_devices", [])
    monkeypatch.delattr("jaxlib.xla_client.make_cpu_client")
    run = simulate(draw, 200, device="cpu")
    assert run.device == "CPU, 1 core"
    np.testing.assert_array_equal(run.values, expected)


def test_the_batch_shrinks_when_the_compiler_reports_too_much_memory(monkeypatch):
    def replicate(key):
        return jnp.sort(jax.random.uniform(key, (100,)))[50]

    one = jax.devices("cpu")[0]
    roomy = simulate(replicate, 70, device=one)
    monkeypatch.setattr(_kernel, "_BUFFER_BYTES", 0)
    monkeypatch.setattr(_programs, "_kept", type(_programs._kept)())
    monkeypatch.setattr(_devices, "host_memory", lambda: 40_000)
    tight = simulate(replicate, 70, device=one)
    assert tight.batch_size * 800 <= 20_000 < roomy.batch_size * 800
    np.testing.assert_array_equal(tight.values, roomy.values)


def test_an_error_in_a_worker_reaches_the_caller(monkeypatch):
    def fail(*_):
        raise MemoryError("device is full")

    monkeypatch.setattr(_kernel.Kernel, "on", fail)
    with pytest.raises(MemoryError, match="device is full"):
        simulate(draw, 1000)


def test_a_program_that_has_sorted_on_one_core_still_loads_on_the_others():
    def ranks(key):
        return jnp.argsort(jax.random.normal(key, (5, 7)), axis=0)

    alone = simulate(ranks, 8, device=jax.devices("cpu")[0], batch_size=1)
    assert (simulate(ranks, 8, batch_size=1).values == alone.values).all()
