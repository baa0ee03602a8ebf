"""One of each thing that users pickle. `python tests/stored.py FILE` writes them, as tests/data keeps them."""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxgmm as jg


def mean_and_skewness(theta, obs):
    gap = obs["pair"][0] - theta["mean"]
    return jnp.stack([gap, gap**3])


def make():
    unit, time = np.indices((30, 5)).reshape(2, -1)
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 150))
    data = {"id": unit, "t": time, "x": x, "y": x + noise, "count": rng.poisson(np.exp(1 + x / 2))}
    panel = {"data": data, "unit": "id", "time": "t"}
    styles = [jg.GMMStyle("y", lags=(2, 3), collapse=True), jg.IVStyle("x")]
    dynamic = jg.dynamic_panel("y ~ lag(y, 1) + x", **panel, instruments=styles)
    return {
        "dynamic": dynamic,
        "bootstrap": dynamic.bootstrap(19, seed=3),
        "gmm": jg.gmm(mean_and_skewness, {"pair": np.column_stack([x, noise])}, {"mean": 0.0}),
        "poisson": jg.poisson_fe("count ~ x", **panel),
        "exogeneity": jg.strict_exogeneity("y ~ x", **panel, shifts=range(1, 3), draws=99),
        "test": dynamic.j_stat,
        "weighted test": dynamic.hansen_jagannathan(),
        "table": jg.compare(dynamic),
        "simulation": jg.simulate(jax.random.normal, 5),
        "estimate": jg.simulate(jax.random.normal, 5).mean(),
        "summary": dynamic.summary(),
    }


if __name__ == "__main__":
    from stored import make  # so that functions are stored by this module's name

    Path(sys.argv[1]).write_bytes(pickle.dumps(make(), protocol=5))
