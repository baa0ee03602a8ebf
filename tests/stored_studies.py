"""Studies that hold jaxgmm's own objects. `python tests/stored_studies.py FOLDER` writes them, as in tests/data."""

import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import jaxgmm as jg

Y, X, Z = np.random.default_rng(0).normal(size=(3, 12, 4, 2))


def replicate(key, model):
    y = jax.random.normal(key, (12, 4))
    moving = jg.models.MovingClusters(y[:, :2], X[:, :2, :1], Z[:, 0], np.arange(36).reshape(12, 3) % 5)
    return {
        "hac": jg.core.estimate(model, hac_lags=2, center=True),
        "two-way": jg.models.estimate_optimal(moving),
        "test": jg.models.strict_exogeneity(y, X, key, shifts=[1], draws=9),
    }


def simulation():
    return jg.simulate(replicate, 1, design={"model": jg.models.LinearIV(Y[:, 0, 0], X[:, 0, :1], Z[:, 0])})


def bootstrap(draws, folder=None, scale=1.0):
    data = {"y": scale * Y[:, 0, 0], "x": X[:, 0, 0]}
    return jg.iv("y ~ x", data).bootstrap(draws, checkpoint=folder)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    Path(sys.argv[1], "simulation_v1.pickle").write_bytes(pickle.dumps(simulation(), protocol=5))
    bootstrap(19, Path(sys.argv[1], "bootstrap_v1"))
