"""A fit by each front end, on samples that share their rows and gaps."""

from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxgmm as jg

KEYS = {"unit": "id", "time": "t"}


@contextmanager
def compilations():
    names = []

    def listen(event, _, fun_name=None, **__):
        names.extend([fun_name] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def sample(seed):
    """Other values for each seed, on the same shuffled rows with the same gaps."""
    rng, (unit, time) = np.random.default_rng(seed), np.indices((120, 5))
    effect = 0.4 * rng.normal(size=(120, 1))
    z, v, u = rng.normal(size=(3, 120, 5))
    x = (z + v).cumsum(axis=1) / 3 + effect
    grids = {"id": unit, "t": time, "g": unit // 3, "z": z, "x": x, "y": x + effect + u + np.roll(x, 1, 1) / 2}
    grids["n"] = 1 + rng.poisson(np.exp(1 + x / 2 + effect + u / 3))
    frame = pd.DataFrame({name: grid.ravel() for name, grid in grids.items()})
    return frame.assign(z=frame["z"].mask(frame.index % 41 == 0)).sample(frac=0.95, random_state=0)


def moments(theta, obs):
    return (obs["y"] - theta["b"] * obs["pair"][0] - theta["a"][obs["half"]]) * jnp.array(
        [1, obs["half"], *obs["pair"]]
    )


def residual(theta, obs):
    return obs["n"] - jnp.exp(theta["a"] + theta["b"] * obs["x"])


def own(data):
    columns = {"y": data["y"], "half": data["t"] // 3, "pair": data[["x", "n"]].to_numpy(float)}
    return jg.gmm(moments, columns, {"b": 0.0, "a": np.zeros(2)})


def iv(data):
    with pytest.warns(jg.EstimationWarning, match="Dropped"):
        return jg.iv("y ~ C(t) + [x ~ z + n]", data, cluster="g", missing="drop")


FITS = {
    "own": own,
    "iv": iv,
    "nonlinear": lambda data: jg.nonlinear_iv(residual, data, {"b": 0.0, "a": 1.0}, "x + I(x**2)"),
    "dynamic": lambda data: jg.dynamic_panel("y ~ lag(y, 1) + x", data, **KEYS, system=True, time_effects=True),
    "static": lambda data: jg.static_panel("y ~ x + z", data, **KEYS, model="random"),
    "poisson": lambda data: jg.poisson_fe(
        "n ~ x", data, **KEYS, exposure="exp(z / 9)", efficient=True, effect_mean="x"
    ),
    "counts": lambda data: jg.count_panel(
        "n ~ x", data, **KEYS, predetermined="x", collapse=True, stationary=True, ahn_schmidt=True, start={"x": 0.4}
    ),
    "clustered": lambda data: jg.clustered_panel("y ~ lag(y, 1) + x", data, **KEYS, cluster="g"),
    "moving": lambda data: jg.moving_clusters("y ~ lag(y, 1) + x", data[data["t"] < 3], **KEYS, cluster="g"),
}
