import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxgmm as jg
from jaxgmm.runtime._shorter import shortened


def feedback(key, periods=4):
    """Rates on both sides of the change of method. Halves are exact, so that fusing cannot alter a rounding."""
    counts, state = [jnp.array([1.0, 30, 200])], 0.0
    for each in jax.random.split(key, periods):
        state = state / 2 + counts[-1] / 4
        counts.append(jg.random.poisson(each, state + counts[0] / 2))
    return jnp.stack(counts), state


def independent(key):
    return [jg.random.poisson(each, rate) for each, rate in zip(jax.random.split(key, 3), (0.5, 90, -1), strict=True)]


def two_shapes(key):
    keys, short, long = jax.random.split(key, 6), jnp.ones(2), jnp.ones(5)
    for turn in range(3):
        short = jg.random.poisson(keys[turn], short + 1)
        long = jg.random.poisson(keys[3 + turn], long + short.sum())
    return short, long


def with_a_loop_between(key):
    keys, count = jax.random.split(key, 4), 3.0
    for turn in range(4):
        count = jg.random.poisson(keys[turn], count + 1)
        count = jax.lax.while_loop(lambda x: x < 20, lambda x: 2 * x + 1, count) if turn == 1 else count
    return count


def keys_that_follow_the_counts(key):
    count = 2.0
    for _ in range(3):
        key, used = jax.random.split(jax.random.fold_in(key, jnp.int32(count)))
        count = jg.random.poisson(used, count + 1)
    return count


def one_that_ignores_the_key(key):
    return jg.random.poisson(key, jg.random.poisson(jax.random.key(5), jnp.asarray(9.0)) + 1)


def drawn_by_jax(key):
    first, second = jax.random.split(key)
    return jax.random.poisson(second, 1.0 + jax.random.poisson(first, jnp.array([3.0, 50])))


def all_kinds_of_split(key):
    other = jax.random.key(jax.random.bits(key, dtype=np.uint32), impl="rbg")
    rows = jax.random.split(key, 3)
    splits = rows, jax.random.split(key, (2, 3)), jax.vmap(jax.random.split)(rows), jax.random.split(other, 2)
    raw = jax.random.split(jax.random.key_data(key), 1)
    with jax.threefry_partitionable(False):
        former = jax.random.key_data(jax.random.split(key, 3))
    return raw, former, [jax.random.key_data(keys) for keys in (*splits, jax.random.split(key, 0))]


def both_forms(replicate):
    def of_seed(seed):
        return jax.tree.leaves(replicate(jax.random.key(seed)))

    traced = jax.make_jaxpr(of_seed)(np.uint32(0))
    return of_seed, lambda seed: shortened(traced).run([seed])


@pytest.mark.parametrize(
    "replicate",
    [
        feedback,
        independent,
        two_shapes,
        with_a_loop_between,
        keys_that_follow_the_counts,
        one_that_ignores_the_key,
        drawn_by_jax,
        all_kinds_of_split,
    ],
    ids=lambda replicate: replicate.__name__,
)
def test_no_draw_changes(replicate):
    as_written, shorter = both_forms(replicate)
    found = jax.jit(jax.vmap(shorter))(np.arange(3, dtype=np.uint32))
    for seed in range(3):
        for leaf, expected in zip(found, as_written(np.uint32(seed)), strict=True):
            assert_array_equal(leaf[seed], expected)


def test_more_periods_compile_no_more_loops():
    def loops(periods):
        forms = both_forms(lambda key: feedback(key, periods))
        return [jax.jit(form).lower(np.uint32(0)).compile().as_text().count(" while(") for form in forms]

    (few, shorter_few), (many, shorter_many) = loops(2), loops(4)
    assert shorter_many == shorter_few <= few < many


def test_a_split_follows_the_setting_under_which_it_was_traced():
    as_written, shorter = both_forms(lambda key: jax.random.key_data(jax.random.split(key, 3)))
    expected = as_written(np.uint32(1))
    with jax.threefry_partitionable(False):
        assert_array_equal(shorter(np.uint32(1)), expected)
