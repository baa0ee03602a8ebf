"""The paths that GPUs and TPUs take, run on CPU devices that stand in for them."""

import gc

import jax
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import jaxgmm as jg
from jaxgmm.runtime import _calls, _kernel, _resident, on_device, stand_in

from support import iv_data

PEOPLE = iv_data().frame


@pytest.fixture(autouse=True)
def float64():
    """Leave JAX in float32, as users do."""


def mean(key):
    return jg.random.uniform(key, (100,)).mean()


def fit(**options):
    return jg.iv("y ~ 1 + [x ~ z1 + z2]", PEOPLE, **options)


def device_used(dtype):
    seen = []

    def note(x):
        seen.append(jax.extend.backend.get_default_device())
        return x

    on_device(dtype, note, np.ones(1))
    return seen[-1]


def test_the_front_end_keeps_float64():
    expected = fit()
    with stand_in("gpu") as (gpu,):
        found = fit()
        assert device_used("float64") == gpu
        assert_frame_equal(found.tidy(), expected.tidy(), rtol=1e-10, atol=0)
        assert found.j_stat.pval == pytest.approx(expected.j_stat.pval, rel=1e-10)
    assert not [leaf for leaf in jax.tree.leaves(found._fit) if isinstance(leaf, jax.Array)]


def test_a_bootstrap_moves_from_a_cpu_to_several_gpus(tmp_path):
    fit().bootstrap(19, checkpoint=tmp_path)
    expected = fit().bootstrap(99, checkpoint=tmp_path / ".." / f"{tmp_path.name}-whole")
    with stand_in("gpu", 2):
        assert_frame_equal(fit().bootstrap(99, checkpoint=tmp_path).draws, expected.draws, rtol=1e-10)


def test_every_device_gets_several_batches_and_the_results_are_the_cpus():
    with stand_in("gpu", 3):
        run = jg.simulate(mean, 10_000)
    assert run.device == "GPU, 3 x cpu"
    assert 8 <= 10_000 / run.batch_size / 3 < 16
    np.testing.assert_allclose(run.values, jg.simulate(mean, 10_000).values, rtol=1e-14)


def test_a_resumed_run_sizes_its_batches_for_its_own_length_and_device(tmp_path):
    with stand_in("gpu"):
        assert jg.simulate(mean, 16, checkpoint=tmp_path).batch_size == 2
        assert jg.simulate(mean, 4112, checkpoint=tmp_path).batch_size == 512
    assert len(list(tmp_path.glob("*.npz"))) > 2  # each run stored something before its end
    with stand_in("gpu", memory=1 << 20):
        small = jg.simulate(mean, 9000, checkpoint=tmp_path)
    assert 8 <= small.batch_size <= (1 << 17) / 800
    np.testing.assert_allclose(small.values, jg.simulate(mean, 9000).values, rtol=1e-14)


def test_jax_default_device_is_followed():
    with stand_in("gpu", 3) as gpus:
        with jax.default_device(gpus[2]):
            assert device_used("float64") == gpus[2]
            assert jg.describe_devices() == "GPU, 1 x cpu"
            assert jg.describe_devices("gpu") == "GPU, 3 x cpu"
        for cpu in ("cpu", jax.devices("cpu")[0]):
            with jax.default_device(cpu):
                assert device_used("float64") not in gpus
                assert jg.describe_devices() == jg.describe_devices("cpu")


def test_a_fit_inside_a_study_that_is_only_compiled_runs_on_the_cpu():
    with stand_in("gpu", runs=False) as (gpu,), jax.default_device(gpu):
        assert device_used("float64") != gpu


def test_a_tpu_takes_float32_only():
    with stand_in("tpu", 2) as tpus:
        assert device_used("float64") not in tpus
        assert device_used("float32") == tpus[0]
        with pytest.warns(jg.EstimationWarning, match="TPU has no float64, so this runs on the CPU"):
            assert jg.simulate(mean, 9, device="tpu").device.endswith("(the TPU has no float64)")
        with pytest.warns(jg.EstimationWarning, match="TPU has no float64"):
            double = fit()
        assert jg.simulate(mean, 9, dtype="float32").device == "TPU, 2 x cpu"
        np.testing.assert_allclose(fit(dtype="float32").params, double.params, rtol=1e-4)


def test_a_trace_is_made_for_the_device_asked_for():
    seen = []
    with stand_in("gpu") as (gpu,), jax.default_device(gpu):
        jg.simulate(lambda key: seen.append(jax.extend.backend.get_default_device()) or mean(key), 9, device="cpu")
    assert seen == jax.devices("cpu")[:1]


def test_a_long_bootstrap_takes_batches_of_the_accelerators_size(tmp_path):
    with stand_in("gpu"):
        fit().bootstrap(4999, checkpoint=tmp_path)
    assert jg.read_checkpoint(tmp_path).batch_size == 512


def test_results_stay_on_the_device_while_the_host_holds_them():
    def stage(x):
        return x, x + 1

    with stand_in("gpu", memory=40_000):
        _, first = on_device("float64", stage, np.zeros(500))
        same, second = on_device("float64", stage, first)
        assert same is first
        assert (second == 2).all()
        assert not second.flags.writeable
        assert on_device("float32", stage, first)[0].dtype == np.float32
        later = on_device("float64", stage, np.zeros(500))
        assert id(first) not in _resident._twins  # only a quarter of the memory is for them
        key = id(later[1])
        assert key in _resident._twins
        del later
        gc.collect()
        assert key not in _resident._twins
        assert (on_device("float64", stage, first)[1] == 2).all()


def test_a_fit_sends_its_data_once(monkeypatch):
    def counting(compiled, *others):
        def run(*arrays):
            sent.extend(array.nbytes for array in arrays if isinstance(array, np.ndarray))
            return compiled(*arrays)

        return _resident.run_resident(run, *others)

    sent, rng = [], np.random.default_rng(0)
    data = dict(zip(["y", "x", "z1", "z2"], rng.normal(size=(4, 5000)) + rng.normal(size=5000), strict=True))
    monkeypatch.setattr(_calls, "run_resident", counting)
    with stand_in("gpu"):
        jg.iv("y ~ 1 + [x ~ z1 + z2]", data)
    assert 1 <= sum(sent) / (6 * 5000 * 8) < 1.5  # y, two regressors and three instruments


def test_a_batch_that_the_compiler_refuses_for_its_size_is_cut(monkeypatch):
    def refusing(trace, batch_size, device, build=_kernel.Kernel):
        if batch_size > 100:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Ran out of memory on HBM")
        return build(trace, batch_size, device)

    monkeypatch.setattr(_kernel, "Kernel", refusing)
    with stand_in("tpu"):
        assert jg.simulate(mean, 10_000, dtype="float32").batch_size == 64
        with pytest.raises(jax.errors.JaxRuntimeError, match="RESOURCE_EXHAUSTED"):
            jg.simulate(mean, 10_000, dtype="float32", batch_size=128)
