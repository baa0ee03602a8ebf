import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxgmm as jg
from jaxgmm.batch import _draws

KEY, LEVEL = jax.random.key(11), 1e-4


def test_the_bits_are_those_of_jaxs_threefry():
    counters = jnp.concatenate([jnp.zeros(12, jnp.uint32), jnp.arange(12, dtype=jnp.uint32)])
    assert_array_equal(np.ravel(_draws.random_words(KEY, (3, 4))), threefry_2x32(jax.random.key_data(KEY), counters))


def test_normals_are_the_exact_transform_to_single_precision():
    radial, angular = map(np.asarray, _draws.random_words(KEY, 200_000))
    radius = np.sqrt(-2 * np.log(((radial >> 1) + 0.5) / 2**31))
    error = np.abs(jg.random.normal(KEY, 200_000) - radius * np.sin((angular.view(np.int32) + 0.5) * np.pi / 2**32))
    assert (error < 1e-6 * np.maximum(radius, 0.1 / radius)).all()


@pytest.mark.parametrize("word", [0, 2**31 - 1, 2**31, 2**32 - 1])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_extreme_bits_give_draws_in_range(word, dtype, monkeypatch):
    monkeypatch.setattr(_draws, "random_words", lambda _, shape: (jnp.full(shape, word, jnp.uint32),) * 2)
    assert 0 < jg.random.uniform(KEY, (), dtype) < 1
    assert abs(jg.random.normal(KEY, (), dtype)) <= 6.67
    rates = np.array([0, 1e-3, 3, 64], dtype)
    assert (jg.random.poisson(KEY, rates) <= stats.poisson.isf(1e-13, rates)).all()


@pytest.mark.parametrize(("draw", "law"), [(jg.random.normal, "norm"), (jg.random.uniform, "uniform")])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_distribution(draw, law, dtype):
    values = jax.jit(lambda: draw(KEY, (1000, 500), dtype))()
    assert (values.shape, values.dtype) == ((1000, 500), dtype)
    assert stats.kstest(np.ravel(values), law).pvalue > LEVEL


def test_normal_tails():
    edges = np.array([2, 3, 4, 4.5])

    def beyond(key):
        z = jg.random.normal(key, (100_000, 1))
        return jnp.concatenate([(z > edges).sum(axis=0), (z < -edges).sum(axis=0)])

    counts, expected = jg.simulate(beyond, 200).values.sum(axis=0), 2e7 * np.tile(stats.norm.sf(edges), 2)
    assert (np.abs(counts - expected) < 4 * np.sqrt(expected)).all()


@pytest.mark.parametrize("neighbours", ["replications", "elements", "seeds", "split keys"])
def test_independence(neighbours):
    def replicate(key):
        return jnp.stack([jg.random.normal(part, 100) for part in jax.random.split(key)])

    z = jg.simulate(replicate, 1000).values
    first, second = {
        "replications": lambda: (z[::2], z[1::2]),
        "elements": lambda: (z[..., ::2], z[..., 1::2]),
        "seeds": lambda: (z, jg.simulate(replicate, 1000, seed=1).values),
        "split keys": lambda: (z[:, 0], z[:, 1]),
    }[neighbours]()
    table = np.histogram2d(*stats.norm.cdf([first.ravel(), second.ravel()]), 16)[0]
    assert stats.chisquare(table.ravel()).pvalue > LEVEL
    assert abs(np.corrcoef(first.ravel() ** 2, second.ravel() ** 2)[0, 1]) < 4 / first.size**0.5


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_poisson_law_on_both_sides_of_the_change_of_method(dtype):
    rates = np.array([0.05, 1.0, 15.5, 63.9, 64.1, 5000.0])
    run = jg.simulate(lambda key: jg.random.poisson(key, jnp.tile(jnp.asarray(rates), (500, 1))), 200, dtype=dtype)
    for rate, counts in zip(rates, run.values.reshape(-1, len(rates)).T, strict=True):
        edges = np.unique(stats.poisson.ppf([1e-4, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.9999], rate))
        observed = np.bincount(np.searchsorted(edges, counts), minlength=len(edges) + 1)
        expected = np.diff([0, *stats.poisson.cdf(edges, rate), 1]) * len(counts)
        assert stats.chisquare(observed, expected).pvalue > LEVEL


def test_poisson_is_the_quantile_of_its_uniform_draw():
    rates = np.linspace(0, 64, 5000)
    level = jg.random.uniform(jax.random.split(KEY)[0], rates.shape)
    assert_array_equal(jg.random.poisson(KEY, rates), stats.poisson.ppf(level, rates))


def test_a_large_rate_has_the_count_that_jax_draws():
    rates = np.geomspace(65, 1000, 2000)  # far above this, JAX's own counts change with the compiler
    keys = jax.random.split(KEY, 2000)
    expected = jax.vmap(lambda key, rate: jax.random.poisson(jax.random.split(key)[1], rate))(keys, rates)
    assert_array_equal(jax.vmap(jg.random.poisson)(keys, rates), expected)


def test_arrays_of_large_rates_keep_their_released_counts():
    counts = jax.vmap(jg.random.poisson)(jax.random.split(KEY, 4), np.geomspace(65, 1000, 2000).reshape(4, -1))
    assert_array_equal(counts.sum(axis=1), [46606, 92203, 183092, 362596])


@pytest.mark.parametrize("draw", [jg.random.normal, jg.random.uniform])
def test_a_draw_is_computed_once_however_often_it_is_read(draw):
    def rounds(reads):
        def read(key):
            z = draw(key, (4, 50))
            return [z[row] * row for row in range(1, 1 + reads)]

        return jax.jit(jax.vmap(read)).lower(jax.random.split(KEY, 2)).compile().as_text().count(" xor(")

    assert rounds(3) == rounds(1) > 0


def test_an_impossible_rate_gives_nan_and_spares_the_others():
    counts = jg.random.poisson(KEY, np.array([-1, np.nan, np.inf, 1e6, 0, 2, 1000]))
    assert_array_equal(np.isnan(counts), [1, 1, 1, 1, 0, 0, 0])
    assert_allclose(counts[4:], [0, 2, 1000], atol=150)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((jax.random.split(KEY), 3), "one Threefry key"), ((KEY, 3, int), "floating"), ((KEY, (2**17,) * 2), "Split")],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jg.random.normal(*arguments)


def test_draws_lower_for_accelerators():
    function = jax.jit(lambda key: jg.random.poisson(key, jnp.exp(jg.random.normal(key, 5))))
    assert "callback" not in jax.export.export(function, platforms=["cuda", "tpu"])(KEY).mlir_module()
