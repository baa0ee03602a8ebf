"""How often each HAC test of a slope rejects a true null at 5%, when regressor and error are AR(1).

Usage: python -m benchmarks.hac_sizes [REPLICATIONS]
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxgmm as jg

PERIODS, ROOTS, DRAWS = 200, [0.0, 0.5, 0.7, 0.9], 199
OPTIONS = {
    "Bartlett": jg.HAC("bartlett"),
    "QS": jg.HAC("qs"),
    "QS, prewhitened": jg.HAC("qs", prewhiten=True),
    "Cosines": jg.HAC("cosine"),
}


def autoregressions(key: Any, root: Any) -> Any:
    """Two independent series, which start in their stationary law."""
    shocks = jg.random.normal(key, (PERIODS + 1, 2))
    first = shocks[0] / jnp.sqrt(1 - root**2)
    return jax.lax.scan(lambda last, shock: (root * last + shock,) * 2, first, shocks[1:])[1].T


def main(replications: int) -> None:
    data = dict(zip("xy", np.random.default_rng(0).normal(size=(2, PERIODS)), strict=True))
    fits = {name: jg.iv("y ~ x", data, hac=hac, estimator="one_step") for name, hac in OPTIONS.items()}

    def replicate(key: Any, root: Any) -> dict[str, Any]:
        data_key, draws_key = jax.random.split(key)
        columns = dict(zip("xy", autoregressions(data_key, root), strict=True))
        refits = {name: fit.refit(columns) for name, fit in fits.items()}
        blocks = refits["Bartlett"].bootstrap(DRAWS, draws_key, method="block")
        return {name: test.pvalues["x"] for name, test in (refits | {"Bartlett, block bootstrap": blocks}).items()}

    runs = jg.simulate_grid(replicate, {"root": ROOTS}, replications, progress=False)
    print("| Root |", " | ".join(f"{root:g}" for root in ROOTS), "|")
    for name in runs[0].values:
        print(f"| {name} |", " | ".join(f"{100 * np.mean(run.values[name] <= 0.05):.1f}" for run in runs), "|")
    print("Failed:", [int((~run.ok).sum()) for run in runs])


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 4000)
