"""Peak memory and time of a large system GMM fit, from frame to summary.

Usage: python -m benchmarks.panel_memory [UNITS]
"""

import resource
import sys
import time

import jaxgmm as jg
from benchmarks.cases.dynamic_panels import simulated_panel


def main() -> None:
    data = simulated_panel(int(sys.argv[1]) if len(sys.argv) > 1 else 200_000)
    began = time.perf_counter()
    fit = jg.dynamic_panel(
        "y ~ lag(y, 1) + x + w", data, unit="id", time="year", predetermined="x", system=True, time_effects=True
    )
    print(fit.summary())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"\n{time.perf_counter() - began:.1f} s with compilation; peak memory of the process {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
