import json
import os
import runpy
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxgmm.batch import read_checkpoint, simulate

JOB = str(Path(__file__).with_name("job.py"))
PATIENCE = 180  # seconds, against a hang
factorise = runpy.run_path(JOB)["factorise"]
posix_only = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")


@pytest.fixture
def launch(tmp_path):
    started = []
    environment = {name: value for name, value in os.environ.items() if "_proxy" not in name.lower()}
    environment["JAX_PLATFORMS"] = "cpu"

    def start(name, *arguments):
        command = [sys.executable, JOB, name, str(tmp_path), *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(command, env=environment, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def report(process):
    output, errors = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0, errors
    return json.loads(output.splitlines()[-1])


def alone(replicate, replications):
    return simulate(replicate, replications, device=jax.devices("cpu")[0]).values


@posix_only
def test_resume_after_kill_9(launch, tmp_path):
    process, deadline = launch("endless"), time.monotonic() + PATIENCE
    while len(list(tmp_path.glob("*.npz"))) < 3:
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.01)
    with pytest.raises(ValueError, match="Another run is writing"):
        simulate(factorise, 10, checkpoint=tmp_path)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    total = read_checkpoint(tmp_path).replications + 333
    resumed = simulate(factorise, total, checkpoint=tmp_path, device="cpu")
    np.testing.assert_array_equal(resumed.values, alone(factorise, total))


@posix_only
def test_ctrl_c_ends_a_run_of_hours(launch):
    process = launch("interrupted")
    assert process.stdout.readline() == "running\n"
    process.send_signal(signal.SIGINT)
    assert "KeyboardInterrupt" in process.communicate(timeout=PATIENCE)[1]
    assert process.returncode == -signal.SIGINT


def test_three_devices_match_one(launch, tmp_path):
    assert report(launch("devices")) == ["CPU, 3 cores", "CPU, 1 core", "GPU, 3 x cpu"]
    with np.load(tmp_path / "out.npz") as out:
        np.testing.assert_array_equal(out["three"], out["one"])
        np.testing.assert_array_equal(out["three"], alone(factorise, 500))
        np.testing.assert_array_equal(out["direct"], alone(jax.random.uniform, 100_000))


def test_two_processes_match_one_and_share_refusals(launch, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [launch("host", rank, port) for rank in range(2)]
    expected, shards = alone(factorise, 500), []
    for rank, process in enumerate(processes):
        refused, mismatched, invalid = report(process)
        assert "holds another study: its seed is 0, not 1" in refused
        assert "running different studies" in mismatched
        assert "seed must be from 0" in invalid
        np.testing.assert_array_equal(np.load(tmp_path / f"after{rank}.npy"), alone(jax.random.uniform, 3))
        with np.load(tmp_path / f"out{rank}.npz") as out:
            np.testing.assert_array_equal(out["resumed"], expected)
            shards.append(out["computed"].tolist())
    assert all(shards)
    assert sorted(shards[0] + shards[1]) == list(range(500))
    np.testing.assert_array_equal(read_checkpoint(tmp_path / "checkpoint0").values, expected)
    assert not (tmp_path / "checkpoint1").exists()
