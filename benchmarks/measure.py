"""Time one contender in this process, and write the figures as JSON: python -m benchmarks.measure CASE NUMBER FILE."""

import json
import resource
import statistics
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.case import Job, Outcome
from benchmarks.cases import CASES

WARM_RUNS, WARM_SECONDS = (3, 25), 2.0  # at least and at most so many runs, to fill this time
LONG_RUN_SECONDS = 5.0  # above which one warm run is enough


def timed(job: Job) -> tuple[float, Outcome]:
    began = time.perf_counter()
    outcome = job.run()
    return outcome.seconds or time.perf_counter() - began, outcome


def peak_memory() -> int:
    """Return the resident bytes of this process or of its largest child, whichever peaked higher."""
    peaks = (resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return max(peaks) * (1 if sys.platform == "darwin" else 1024)


def measure(job: Job) -> dict[str, Any]:
    cold, outcome = timed(job)
    warm = [timed(job)[0]]
    least, most = (1, 1) if warm[0] > LONG_RUN_SECONDS else WARM_RUNS
    while len(warm) < least or (len(warm) < most and sum(warm) < WARM_SECONDS):
        warm.append(timed(job)[0])
    figures = {"cold": cold, "warm": statistics.median(warm), "runs": warm, "count": job.count, "memory": peak_memory()}
    numbers = np.asarray(outcome.numbers, float).tolist()
    if job.on_fixed_sample is None:
        return figures | {"answer": numbers}
    return figures | {"answer": np.asarray(job.on_fixed_sample(), float).tolist(), "draws": numbers}


if __name__ == "__main__":
    case, number, file = sys.argv[1:]
    Path(file).write_text(json.dumps(measure(CASES[case].contenders[int(number)].prepare())))
