"""Peak memory and time of a large system GMM fit, from frame to summary.

Usage: python benchmarks/panel_memory.py [UNITS]
"""

import resource
import sys
import time

import numpy as np
import pandas as pd

import jaxgmm as jg


def panel(units: int, periods: int = 10) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    effect, y, x, shock, rows = rng.normal(size=units), 0.0, 0.0, 0.0, []
    for period in range(-30, periods):
        x = 0.5 * x + 0.3 * effect + 0.3 * shock + rng.normal(size=units)
        w, shock = rng.normal(size=(2, units))
        y = 0.5 * y + x - 0.5 * w + effect + shock
        if period >= 0:
            rows.append(pd.DataFrame({"id": np.arange(units), "t": period, "y": y, "x": x, "w": w}))
    return pd.concat(rows, ignore_index=True)


def main() -> None:
    data = panel(int(sys.argv[1]) if len(sys.argv) > 1 else 200_000)
    began = time.perf_counter()
    fit = jg.dynamic_panel(
        "y ~ lag(y, 1) + x + w", data, unit="id", time="t", predetermined="x", system=True, time_effects=True
    )
    print(fit.summary())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"\n{time.perf_counter() - began:.1f} s with compilation; peak memory of the process {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
