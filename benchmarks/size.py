"""Time and peak memory of one large fit: python -m benchmarks.size [CASE ...]

A case is call:source:size, such as gmm:files:100000000. Each runs in a process of its own with no compiled programs
from the disk, and fits twice. Memory is the peak resident size of that process, less for data in memory what it held
once they were made. The data are Parquet files of a million rows, in a temporary folder.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxgmm as jg

MILLION, PERIODS = 1_000_000, 8
CASES = [
    *(f"{call}:memory:{size * MILLION}" for call in ("gmm", "nonlinear_iv", "iv") for size in (1, 10)),
    *(f"gmm:files:{size * MILLION}" for size in (1, 10, 100)),
    *(f"system:{source}:{units}" for source in ("memory", "files") for units in (100_000, MILLION)),
]
START = {"a": 0.0, "x": 0.0, "w1": 0.0, "w2": 0.0}


def residual(theta: dict, obs: dict) -> Any:
    return obs["y"] - jnp.exp(theta["a"] + theta["x"] * obs["x"] + theta["w1"] * obs["w1"] + theta["w2"] * obs["w2"])


def moments(theta: dict, obs: dict) -> Any:
    return residual(theta, obs) * jnp.array([1, obs["w1"], obs["w2"], obs["z1"], obs["z2"], obs["z3"]])


CALLS: dict[str, Callable[[Any], Any]] = {
    "gmm": partial(jg.gmm, moments, start=START),
    "nonlinear_iv": partial(jg.nonlinear_iv, residual, start=START, instruments="w1 + w2 + z1 + z2 + z3"),
    "iv": partial(jg.iv, "y ~ w1 + w2 + [x ~ z1 + z2 + z3]"),
    "system": partial(jg.dynamic_panel, "y ~ lag(y, 1) + x", unit="id", time="t", predetermined="x", system=True),
}


def rows(count: int, seed: int) -> pd.DataFrame:
    """Seven columns, or 56 bytes a row."""
    rng = np.random.default_rng(seed)
    data = {name: rng.standard_normal(count) for name in ("w1", "w2", "z1", "z2", "z3")}
    error = rng.standard_normal(count)
    data["x"] = 0.4 * (data["z1"] + data["z2"] + data["z3"] + error)
    data["y"] = np.exp(0.2 + 0.3 * data["x"] + 0.1 * data["w1"] - 0.1 * data["w2"]) + error
    return pd.DataFrame(data)


def units(count: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    effect, x, y = rng.standard_normal(count), rng.standard_normal((3 * PERIODS, count)), np.zeros((3 * PERIODS, count))
    for t in range(1, len(y)):
        y[t] = 0.5 * y[t - 1] + x[t] + effect + rng.standard_normal(count)
    ids, times = np.repeat(seed * count + np.arange(count), PERIODS), np.tile(np.arange(PERIODS), count)
    return pd.DataFrame({"id": ids, "t": times, "y": y[-PERIODS:].T.ravel(), "x": x[-PERIODS:].T.ravel()})


def pieces(call: str, size: int) -> Iterator[pd.DataFrame]:
    make, each = (units, min(size, MILLION // PERIODS)) if call == "system" else (rows, min(size, MILLION))
    return (make(each, seed) for seed in range(size // each))


def resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def peak_bytes() -> int:
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def measure(case: str, folder: str) -> dict[str, float]:
    call, source, size = case.split(":")
    if source == "files":
        from pyarrow import dataset

        data, before = dataset.dataset(folder), 0
    else:
        data = pd.concat(pieces(call, int(size)), ignore_index=True)
        before = resident_bytes()
        Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    seconds = []
    for _ in range(2 if int(size) < 100 * MILLION else 1):
        began = time.perf_counter()
        errors = CALLS[call](data).std_errors
        seconds.append(time.perf_counter() - began)
        peak = peak_bytes() if len(seconds) == 1 else peak  # noqa: F821
    again = seconds[1] if seconds[1:] else float("nan")
    return {"first, s": seconds[0], "again, s": again, "memory, GB": (peak - before) / 1e9, "error of x": errors["x"]}


def run(case: str) -> dict[str, float]:
    call, source, size = case.split(":")
    with tempfile.TemporaryDirectory() as folder:
        for number, piece in enumerate(pieces(call, int(size)) if source == "files" else ()):
            piece.to_parquet(Path(folder) / f"{number:04}.parquet", use_dictionary=False)
        command = [sys.executable, __file__, "--one", case, folder]
        done = subprocess.run(command, env=os.environ | {"JAXGMM_CACHE": "off"}, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        for case in sys.argv[1:] or CASES:
            print(case, ", ".join(f"{name}: {value:.4g}" for name, value in run(case).items()), flush=True)
