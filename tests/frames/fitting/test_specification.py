"""The pure half of each front end, against the labelled call."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg

KEYS = {"unit": "id", "time": "t"}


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


def own(data):
    columns = {"y": data["y"], "half": data["t"] // 3, "pair": data[["x", "n"]].to_numpy(float)}
    return jg.gmm(moments, columns, {"b": 0.0, "a": np.zeros(2)})


def iv(data):
    with pytest.warns(jg.EstimationWarning, match="Dropped"):
        return jg.iv("y ~ C(t) + [x ~ z + n]", data, cluster="g", missing="drop")


FITS = {
    "own": own,
    "iv": iv,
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


def pure(fit, *samples):
    with jax.enable_x64(True):
        stacked = jax.tree.map(lambda *values: np.stack(values), *samples)
        found = jax.jit(jax.vmap(fit._fitted.specification.fit))(stacked)
        return jax.device_get((found.params, found.cov, found.status))


@pytest.mark.parametrize("name", FITS)
def test_a_specification_fits_other_values_as_the_labelled_call_does(name):
    fits = [FITS[name](sample(seed)) for seed in (0, 1)]
    columns = [fit._fitted.specification.columns for fit in fits]
    params, cov, status = pure(fits[0], *columns, {term: values * 0 for term, values in columns[0].items()})
    assert not np.allclose(*params[:2])
    for at, fit in enumerate(fits):
        assert_allclose(params[at], fit.params, rtol=1e-6)
        assert_allclose(cov[at], fit._fitted.fit.unmasked_cov, rtol=1e-5)
    assert status.astype(bool).tolist() == [False, False, True]


def test_an_iteration_without_a_root_fails_the_pure_fit():
    with pytest.warns(jg.EstimationWarning, match="no root"):
        fit = jg.clustered_panel("y ~ lag(y, 1) + x", sample(0), **KEYS, estimator="iterated", max_rounds=1)
    params, _, status = pure(fit, fit._fitted.specification.columns)
    assert np.isnan(params).all()
    assert status == jg.core.Status.NOT_CONVERGED


def test_a_column_of_another_length_is_refused():
    specification = jg.iv("y ~ x", sample(0))._fitted.specification
    with pytest.raises(ValueError, match=r"y needs shape \(570,\)"):
        specification.fit(specification.columns | {"y": np.zeros(569)})
