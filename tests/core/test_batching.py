"""Each part against JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import solve_triangular
from numpy.testing import assert_allclose, assert_array_equal

import jaxgmm as jg
from jaxgmm.core import Moments, fold_in, in_lanes, random_bits, remainder, reweighable, while_any

RNG = np.random.default_rng(0)
MEMBERS, SHARED = RNG.normal(size=(16, 50, 4)), RNG.normal(size=(7, 50))


def halving(x):
    return while_any(lambda y: y.max() > 0.1, lambda y: jnp.where(y.max() > 0.1, y / 2, y), jnp.abs(x[0]))


FUNCTIONS = {
    "products": lambda x: (x.T @ x, SHARED @ x, x[:3] @ x[0], jnp.einsum("ij,ij->j", x, x), x.T @ SHARED.T),
    "empty products": lambda x: (SHARED @ x[:, :0], x[:, :0].T @ SHARED.T, SHARED[:0] @ x, SHARED[:, :0] @ x[:0]),
    "factors": lambda x: (
        root := jnp.linalg.cholesky(x.T @ x),
        solve_triangular(root, x[0], lower=True),
        solve_triangular(root, x[:2].T, lower=True, trans="T"),
        solve_triangular(root.T, x[0]),
        jnp.linalg.qr(x[:9]),
    ),
    "indefinite": lambda x: jnp.isnan(jnp.linalg.cholesky(x[:4] + x[:4].T)).any(),
    "shapes": lambda x: (x[np.array([3, 1])], x.reshape(4, 50).T, jnp.stack([x[0], SHARED[0, :4]]), jnp.split(x, 2)),
    "counts": lambda x: jnp.zeros(6).at[(3 * x[:, 0]).astype(int)].add(x[:, 1]),
    "loops": lambda x: (
        jax.lax.scan(lambda total, row: (total + row * total[0], total.sum()), jnp.ones(4), x[:5]),
        jax.lax.while_loop(lambda y: y.max() > 0.1, lambda y: y / 2, jnp.abs(x[0])),
        halving(x),
    ),
    "without rules": lambda x: (jnp.sort(x[0]), jnp.linalg.eigvalsh(x.T @ x), jnp.ones(2)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_lanes_give_what_vmap_gives(name):
    found, expected = (jax.jit(batch(FUNCTIONS[name]))(MEMBERS) for batch in (in_lanes, jax.vmap))
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-10, atol=1e-12), found, expected)


def test_lanes_can_be_differentiated_and_batched_again():
    def total(batch, scale):
        return batch(lambda x: jnp.linalg.cholesky(x.T @ x + scale * jnp.eye(4)))(MEMBERS).sum()

    found, expected = (
        jax.vmap(jax.value_and_grad(total, 1), (None, 0))(batch, np.array([1.0, 2.0])) for batch in (in_lanes, jax.vmap)
    )
    assert_allclose(found, expected, rtol=1e-10)


def test_the_random_numbers_are_jaxs():
    key = jax.random.key(7)
    assert_array_equal(jax.random.key_data(fold_in(key, 5)), jax.random.key_data(jax.random.fold_in(key, 5)))
    assert_array_equal(random_bits(key, 33), jax.random.bits(key, (33,), np.uint32))


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_tables_give_the_sums_of_the_data(center, weighted):
    model = jg.models.LinearIV(1e3 + MEMBERS[0, :, 0], MEMBERS[1, :, :2], MEMBERS[2])
    model = jg.core.Weighted(model, np.abs(SHARED[0])) if weighted else model
    fit, counts = jg.core.estimate(model, center=center), jnp.asarray(RNG.poisson(size=50), float)
    tables = reweighable(model, fit.params, False)
    assert tables.has_products
    both = (Moments(own, fit.moments.dependence, counts, jnp.arange(4.0)) for own in (tables, model))
    found, expected = ([m.total(fit.params + 1), m.covariance(fit.params + 1), m.first_covariance()] for m in both)
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-10), found, expected)


def test_a_subclass_with_other_moments_gets_no_table_of_products():
    class Squared(jg.models.LinearIV):
        def cluster_sums(self, theta):
            return super().cluster_sums(theta) ** 2

    assert Squared(MEMBERS[0, :, 0], MEMBERS[1, :, :2], MEMBERS[2]).row_instruments is None


@pytest.mark.parametrize("count", [1, 2, 3, 7, 400, 65_537, 10**7 + 19, 2**31 - 1])
def test_remainders(count):
    edges = np.array([0, count - 1, count, 2**32 - 1, 2**32 // count * count - 1], np.uint32)
    words = np.append(edges, RNG.integers(2**32, size=100_000, dtype=np.uint32))
    assert_array_equal(jax.jit(remainder)(words, np.uint32(count)), words % count)
