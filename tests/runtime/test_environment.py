"""Limits that a scheduler sets, and options that a user gives JAX."""

import os
from contextlib import ExitStack

import jax
import numpy as np
import pytest

import jaxgmm as jg
from jaxgmm.runtime._limits import core_count, host_memory

from support import iv_data

JOB = "slurm/uid_1/job_7"
SYSTEMS = {
    "version 2": {
        "proc/self/cgroup": f"0::/{JOB}/step_0\n",
        f"sys/fs/cgroup/{JOB}/memory.max": "5000\n",
        f"sys/fs/cgroup/{JOB}/cpu.max": "250000 100000\n",
        f"sys/fs/cgroup/{JOB}/step_0/memory.max": "max\n",
        f"sys/fs/cgroup/{JOB}/step_0/cpu.max": "max 100000\n",
        "sys/fs/cgroup/slurm/uid_2/memory.max": "1\n",
    },
    "version 1": {
        "proc/self/cgroup": f"4:memory:/{JOB}\n3:cpu,cpuacct:/{JOB}\n1:name=systemd:/\n",
        f"sys/fs/cgroup/memory/{JOB}/memory.limit_in_bytes": "5000\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712\n",
        f"sys/fs/cgroup/cpu,cpuacct/{JOB}/cpu.cfs_quota_us": "300000\n",
        f"sys/fs/cgroup/cpu,cpuacct/{JOB}/cpu.cfs_period_us": "100000\n",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "-1\n",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000\n",
    },
    "a container that sees its host's path": {
        "proc/self/cgroup": "0::/docker/1f\n",
        "sys/fs/cgroup/memory.max": "5000\n",
        "sys/fs/cgroup/cpu.max": "300000 100000\n",
    },
}


@pytest.mark.parametrize("files", SYSTEMS.values(), ids=SYSTEMS)
def test_limits_come_from_the_own_cgroup_and_those_above(files, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert core_count(tmp_path) == 64
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (core_count(tmp_path), host_memory(tmp_path)) == (3, 5000)


def test_a_users_options_change_nothing():
    def results():
        fit = jg.iv("y ~ 1 + [x ~ z1 + z2]", iv_data().frame)
        draws = jg.simulate(lambda key: jax.random.normal(key, (2,)), 5).values
        return np.concatenate([fit.tidy(), fit.bootstrap(19).draws, fit.j_stat.pval, draws], axis=None)

    with ExitStack() as options:
        for option in (
            jax.numpy_rank_promotion("raise"),
            jax.numpy_dtype_promotion("strict"),
            jax.disable_jit(),
            jax.threefry_partitionable(False),
            jax.default_prng_impl("rbg"),
            jax.debug_nans(True),
            jax.transfer_guard("disallow"),
            jax.enable_x64(False),
        ):
            options.enter_context(option)
        found = results()
    np.testing.assert_array_equal(found, results())


def test_the_pure_layers_run_in_a_users_jit_under_strict_promotion():
    def replicate(key):
        y, x = jg.random.normal(key, (2, 60, 4))
        blocks = [jg.models.GMMBlock(y, collapse=True), jg.models.IVBlock(x)]
        models = [
            jg.core.Clustered(jg.models.DynamicPanel(y, x[..., None], blocks), np.arange(60) // 3),
            jg.models.MomentFunction(lambda theta, row: (row[0] - theta) * row[1], (y[:, 0], x), 0.0),
        ]
        fits = [jg.core.estimate(model) for model in models]
        draws = jg.inference.bootstrap(fits[0], lambda draw: draw.std_errors, key, draws=3)
        return draws, [(fit.with_covariance("sandwich").cov, jg.inference.t_test(fit).pval) for fit in fits]

    keys = jax.random.split(jax.random.key(0), 2)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        shapes = jax.eval_shape(jax.vmap(replicate), keys)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(shapes)} == {"float64"}
