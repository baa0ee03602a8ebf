"""Code that runs in a traced function, but does not mean there what it means on a whole sample."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg

rng = np.random.default_rng(0)
DATA = {"x": rng.uniform(1, 2, 50), "y": rng.normal(size=50), "wide": rng.normal(size=(50, 1))}


def read(function, **options):
    """Stop at the first warning, or else at the bounds, which are read after the function and before any fit."""
    with warnings.catch_warnings(action="error", category=jg.EstimationWarning):
        jg.gmm(function, DATA, 0.0, bounds={"none": (0, 1)}, **options)


@pytest.mark.parametrize("summary", [jnp.sum, jnp.std, jnp.max, jnp.median, jnp.nanmean])
def test_a_summary_of_one_observation_is_warned_of(summary):
    with pytest.raises(jg.EstimationWarning, match="summary of 'x', but"):
        read(lambda theta, obs: obs["y"] - theta * summary(jnp.log(obs["x"])))


@pytest.mark.parametrize(
    ("function", "vectorized"),
    [
        (lambda theta, obs: obs["y"] - theta * obs["x"].mean(), True),
        (lambda theta, obs: obs["y"] - jnp.sum(theta * obs["x"]), False),
        (lambda theta, obs: theta - obs["wide"].mean() - jnp.array([obs["x"], obs["y"]]).max(), False),
        (jax.grad(lambda theta, obs: jnp.sum(obs["y"] * theta - jnp.exp(theta))), False),
        (lambda theta, obs: obs["y"] - theta * np.random.default_rng(0).normal(size=5).sum(), False),
    ],
)
def test_sound_functions_pass(function, vectorized):
    with pytest.raises(ValueError, match="no parameter"):
        read(function, vectorized=vectorized)


def test_the_warning_stays_with_the_fit():
    with pytest.warns(jg.EstimationWarning, match="whose mean is itself"):
        fit = jg.gmm(lambda theta, obs: obs["y"] - theta * obs["x"] / obs["x"].mean(), DATA, 0.0)
    assert_allclose(fit.params, DATA["y"].mean())  # so x has indeed dropped out
    assert "whose mean is itself" in fit.notes[0]


@pytest.mark.filterwarnings("error::jaxgmm.EstimationWarning")
@pytest.mark.parametrize("source", [np.random, np.random.default_rng(1)], ids=["global", "enclosed"])
def test_numpy_draws_are_warned_of(source):
    def draw(theta, key, obs):
        return {"y": theta + jax.random.normal(key) + source.normal()}

    with pytest.raises(jg.EstimationWarning, match="all rows share those draws"):
        jg.simulated_moments(draw, lambda obs: obs["y"], DATA, 0.0)
    with pytest.raises(jg.EstimationWarning, match="all replications share those draws"):
        jg.simulate(lambda key: draw(0.0, key, None), 4)
    with pytest.raises(jg.EstimationWarning, match="all replications share those draws"):
        jg.simulate(lambda key: jax.random.normal(key) + rng.normal(), 4)
