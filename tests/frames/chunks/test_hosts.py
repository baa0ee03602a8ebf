"""Two real processes, on loopback."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

from in_files import cross_section, written
from numpy.testing import assert_allclose

import jaxgmm as jg

ROWS = cross_section()


def two_processes(folder, fate):
    written(ROWS.assign(v=ROWS["v"].mask(ROWS.index == 900)), folder)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    command = sys.executable, Path(__file__).with_name("host.py"), folder
    processes = [
        subprocess.Popen([*command, rank, str(port), fate], env=environment, text=True, stdout=-1, stderr=-1)
        for rank in "01"
    ]
    try:
        return [(*process.communicate(timeout=300), process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_each_reads_its_share_and_all_return_the_same(tmp_path):
    ended = two_processes(tmp_path, "well")
    assert [code for *_, code in ended] == [0, 0], ended
    first, second = (json.loads(output.splitlines()[-1]) for output, *_ in ended)
    expected = jg.iv("y ~ kind + center(w) + [x ~ z1 + z2]", ROWS, cluster="g")
    assert (first["read"], second["read"]) == ([0, 1], [2, 3, 4])
    assert first["table"] == second["table"]
    assert first["summary"] == second["summary"] == str(expected.summary())
    assert_allclose(first["table"], expected.tidy(), 1e-7)
    assert_allclose(first["test"], expected.robust_test("x = 0.5").stat, 1e-7)
    assert "row 233 of" in first["error"]
    assert first["error"].endswith(second["error"])


def test_a_process_that_is_lost_ends_the_other(tmp_path):
    (output, errors, code), (*_, lost) = two_processes(tmp_path, "lost")
    assert lost == 9
    assert code != 0
    assert "table" not in output
    assert "heartbeat" in errors.lower()
