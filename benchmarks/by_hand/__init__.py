"""The fastest peers: Monte Carlo loops with every derivative worked out by hand, and compiled, draws included.

They fit one model each, report no errors or status, and have no guard against bad scaling.
"""

import ctypes
import subprocess
import tempfile
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.case import Contender, Job, Outcome
from benchmarks.monte_carlo import on_every_core

TOLERANCE = 1e-4
"""In standard errors, for jaxgmm and for these loops. The other peers' settings give about the same accuracy."""


def in_numba(model: str, replications: int, sample: Any) -> Contender:
    """Run `draw_<model>` and `fit_<model>` of `loops.py`. `sample()` gives the data that all contenders share."""

    def prepare() -> Job:
        loops = import_module("benchmarks.by_hand.loops")
        run = on_every_core(partial(loops.replicate, model), replications)
        return Job(lambda: Outcome(run()), replications, lambda: getattr(loops, f"fit_{model}")(*_rows_last(sample())))

    return Contender("Numba, derived by hand", prepare, "numba", target=1.5)


def in_c(replications: int, sample: Any) -> Contender:
    """Run `own_moments.c`."""

    def on_fixed_sample() -> np.ndarray:
        theta = np.empty(3)
        _library().fit(*(array.ctypes for array in (*_rows_last(sample()), theta)))
        return theta

    def prepare() -> Job:
        run = on_every_core(_replicate_in_c, replications)
        return Job(lambda: Outcome(run()), replications, on_fixed_sample)

    return Contender("C, derived by hand", prepare, "gcc")


def _rows_last(sample: tuple[np.ndarray, ...]) -> list[np.ndarray]:
    return [np.ascontiguousarray(array.T) for array in sample]


@cache
def _library() -> ctypes.CDLL:
    options = ["-O3", "-march=native", "-ffast-math", "-shared", "-fPIC", f"-DTOLERANCE={TOLERANCE}"]
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("own_moments.c"), Path(folder, "own_moments.so")
        subprocess.run(["gcc", *options, source, "-o", library, "-lm"], check=True)
        return ctypes.CDLL(str(library))


def _replicate_in_c(rng: np.random.Generator, count: int) -> np.ndarray:
    estimates = np.empty((count, 3))
    _library().replicate(int(rng.integers(2**31)), count, estimates.ctypes)
    return estimates
