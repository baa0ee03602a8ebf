"""Optimal instruments in designs that Verdier does not simulate, and their time: python -m benchmarks.optimal [PART]

The parts are `coverage` and `speed`. The designs are those of the tests, with more replications.
"""

import runpy
import sys
import time
from pathlib import Path

import numpy as np

import jaxgmm as jg

TESTS = Path(__file__).parents[1] / "tests/models/optimal/test_coverage.py"
TRUTH = 0.5  # of every coefficient


def coverage() -> None:
    """Print ρ's sd and coverage: two steps and iterated, with `cluster_correlation` and then without."""
    tests = runpy.run_path(str(TESTS))
    for (name, design), count in zip(tests["DESIGNS"].items(), (1000, 500, 1000, 500), strict=True):
        larger = {"units": 2400} if "moves" in name else {}
        run = jg.simulate(tests["all_variants"], count, design=design | larger)
        errors, std_errors = (x.reshape(count, 4, -1) for x in (run.values["estimate"] - TRUTH, run.values["error"]))
        covered = (abs(errors) < 1.96 * std_errors).mean(axis=0)
        cells = (f"{sd:.3f}, {share:.3f}" for sd, share in zip(errors[..., 0].std(axis=0), covered[:, 0], strict=True))
        print(f"| {name} ({count:,}) | {' | '.join(cells)} |")
        print(f"Failed: {(~run.ok).sum()}. Bias: {errors.mean(axis=0).T.round(3).tolist()}")
        print(f"Coverage of the other coefficients: {covered.T[1:].round(3).tolist()}", flush=True)


def speed() -> None:
    """Time the second two-step fit of an autoregression, from a dict of columns."""
    for units, periods, members in ((20_000, 10, 4), (2000, 100, 4), (200_000, 10, 10_000)):
        effect, *y = np.random.default_rng(0).normal(size=(1 + periods, units))
        for t in range(1, periods):
            y[t] += TRUTH * y[t - 1] + effect
        period, unit = np.indices((periods, units)).reshape(2, -1)
        data = {"y": np.ravel(y), "id": unit, "t": period, "g": unit // members}
        for _ in range(2):
            began = time.perf_counter()
            jg.clustered_panel("y ~ lag(y, 1)", data, unit="id", time="t", cluster="g", estimator="two_step")
        print(f"{units:,} units by {periods} periods, in clusters of {members:,}: {time.perf_counter() - began:.2f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (coverage, speed)}
    for name in sys.argv[1:] or parts:
        parts[name]()
