"""Time and peak memory of a two-step IV fit with Conley's errors, on places with about 50 neighbours each.

Usage: python -m benchmarks.spatial [PLACES]
"""

import resource
import sys
import time

import numpy as np

import jaxgmm as jg

NEIGHBOURS, SIDE = 50, 10.0  # the places lie in a square of so many degrees, on the equator


def main(places: int) -> None:
    rng = np.random.default_rng(0)
    (lat, lon), (z, w, v, u) = rng.uniform(-SIDE / 2, SIDE / 2, (2, places)), rng.normal(size=(4, places))
    data = {"lat": lat, "lon": lon, "z": z, "w": w, "x": z + w + v, "y": u + v}
    cutoff = 111.2 * SIDE * (NEIGHBOURS / np.pi / places) ** 0.5
    began = time.perf_counter()
    fit = jg.iv("y ~ [x ~ z + w]", data, hac=jg.Conley("lat", "lon", cutoff))
    fitted = time.perf_counter()
    fit.summary()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(fit.conventions["Moments"])
    print(f"Fit {fitted - began:.1f} s, summary {time.perf_counter() - fitted:.1f} s, peak memory {peak:.2f} GB")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100_000)
