"""Code that runs in a traced function, but does not mean there what it means on a whole sample."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.frames.data import Table
from jaxgmm.frames.functions import UserFunction

rng = np.random.default_rng(0)
DATA = {"x": rng.uniform(1, 2, 50), "y": rng.normal(size=50), "wide": rng.normal(size=(50, 1))}


def read(function, **options):
    """Stop at the first warning."""
    with warnings.catch_warnings(action="error", category=jg.EstimationWarning):
        return UserFunction.read("moment", function, 0.0, Table.of(DATA), "float64", **options)


@pytest.mark.parametrize("summary", [jnp.sum, jnp.std, jnp.max, jnp.median, jnp.nanmean])
def test_a_summary_of_one_observation_is_warned_of(summary):
    with pytest.raises(jg.EstimationWarning, match="summary of 'x', but"):
        read(lambda theta, obs: obs["y"] - theta * summary(jnp.log(obs["x"])))


@pytest.mark.parametrize(
    ("function", "vectorized"),
    [
        (lambda theta, obs: obs["y"] - theta * jnp.roll(obs["x"], 1) - obs["wide"].mean(axis=1), True),
        (lambda theta, obs: obs["y"] - theta * obs["x"].reshape(10, 5).mean(axis=1).repeat(5), True),
        (lambda theta, obs: obs["y"][jnp.argsort(obs["x"])] - theta * jnp.arange(50).sum(), True),
        (lambda theta, obs: obs["y"] - jnp.sum(theta * obs["x"]), False),
        (lambda theta, obs: theta - obs["wide"].mean() - jnp.array([obs["x"], obs["y"]]).max(), False),
        (jax.grad(lambda theta, obs: jnp.sum(obs["y"] * theta - jnp.exp(theta))), False),
        (lambda theta, obs: obs["y"] - theta * np.random.default_rng(0).normal(size=5).sum(), False),
    ],
)
def test_sound_functions_pass(function, vectorized):
    assert not read(function, vectorized=vectorized).notes


@pytest.mark.parametrize(
    "estimate",
    [
        lambda theta, obs: obs["x"].mean(),
        lambda theta, obs: jnp.diff(obs["x"]).std(),
        lambda theta, obs: jnp.median(obs["x"]),
        lambda theta, obs: obs["x"].reshape(10, 5).max(),
        lambda theta, obs: jnp.linalg.lstsq(obs["wide"] ** theta, obs["y"])[0],
        lambda theta, obs: jax.nn.softmax(-((obs["x"] - obs["x"][:, None]) ** 2)) @ obs["y"],
    ],
)
def test_an_estimate_from_the_whole_sample_is_warned_of(estimate):
    with pytest.raises(jg.EstimationWarning, match=r"whole sample.* J does not lose"):
        read(lambda theta, obs: obs["y"] - theta - estimate(theta, obs), vectorized=True)


def test_the_functions_of_every_front_end_are_checked():
    data = {"id": np.arange(50) // 5, "t": np.arange(50) % 5, "n": np.arange(50) % 3, "x": DATA["x"]}

    def mean(theta, obs):
        return jnp.exp(theta["x"] * obs["x"] / obs["x"].max())

    with pytest.raises(jg.EstimationWarning, match=r"mean function .* summary of 'x', but"):
        jg.poisson_fe("n ~ x", data, unit="id", time="t", mean=mean, start={"x": 0.0})
    with pytest.raises(jg.EstimationWarning, match=r"h1 function .* summary of 'x', but"):
        jg.count_panel("n ~ x", data, unit="id", time="t", h1=mean)
    with pytest.raises(jg.EstimationWarning, match="prediction function draws with NumPy"):
        jg.minimum_distance(lambda theta: theta + rng.normal(size=2), [1, 2], np.eye(2), 0.0)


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


@jax.jit
def compiled_with_one_key(key):
    return jax.random.normal(key) + jax.random.normal(key)


def same_part_twice(key):
    keys = jax.random.split(key)
    return jg.random.uniform(keys[0]) * jax.random.t(keys[1], 5.0) + jg.random.poisson(keys[0], 2.0)


@pytest.mark.parametrize(
    "draw",
    [
        lambda key: jg.random.normal(key, 5) @ jg.random.normal(key, (5, 2)).sum(axis=1),
        lambda key: jax.random.bernoulli(key) * jg.random.normal(key),
        lambda key: jax.random.normal(jax.random.fold_in(key, 1)) - jax.random.gumbel(jax.random.fold_in(key, 1)),
        compiled_with_one_key,
        same_part_twice,
    ],
)
def test_a_key_that_two_places_draw_from_is_warned_of(draw):
    with pytest.raises(jg.EstimationWarning, match=r"same key at .*test_habits.py:\d+.* and at .*test_habits.py:\d+"):
        jg.simulate(draw, 4)
    with pytest.raises(jg.EstimationWarning, match="simulation function draws from the same key"):
        jg.simulated_moments(lambda theta, key, obs: {"y": theta + draw(key)}, lambda obs: obs["y"], DATA, 0.0)


def test_common_random_numbers_and_split_keys_pass():
    def sample(key, mean):
        first, second = jax.random.split(key)
        return mean + jg.random.normal(first) + jax.random.normal(second)

    def replicate(key):
        folded = jax.random.normal(jax.random.fold_in(key, 7)) + jax.random.normal(jax.random.fold_in(key, 8))
        effects = [draw(key, 1.0) - draw(key, 0.0) for draw in (sample, jax.jit(sample))]
        return effects, folded, jg.random.normal(key), jg.random.uniform(key)  # the last two never meet

    assert_allclose(jg.simulate(replicate, 4).values[0], 1)
