"""Peak memory and memory maps of a process that makes many different small fits. It needs Linux.

Usage: python -m benchmarks.long_session [FITS]
"""

import resource
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxgmm as jg


def moments(scale: float, theta: Any, obs: Any) -> Any:
    """The constant makes each program another one."""
    return (obs["y"] - theta[0] - scale * theta[1] * obs["x"]) * jnp.array([1.0, obs["x"], obs["z"]])


def main(fits: int) -> None:
    data, began = dict(zip("xyz", np.random.default_rng(0).normal(size=(3, 200)), strict=True)), time.process_time()
    for number in range(1, fits + 1):
        jg.gmm(partial(moments, 1 + number / fits), data, np.zeros(2), estimator="one_step")
        if number % 100 == 0 or number == fits:
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
            maps = len(Path("/proc/self/maps").read_text().splitlines())
            print(f"{number} fits: {peak:.2f} GB, {maps:,} maps, {time.process_time() - began:.0f} CPU s", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
