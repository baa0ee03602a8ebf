import jax
import jax.numpy as jnp
import numpy as np
import pytest
from mpmath import matrix, mp, qr_solve
from numpy.testing import assert_allclose

from jaxgmm.core._small import combination
from jaxgmm.core.search._dense import orthogonalize, solve_convex


def parts(slopes, residual):
    vectors, (count, width) = np.vstack([slopes, residual]), slopes.shape
    rows = np.asarray(jax.jit(orthogonalize, static_argnums=2)(vectors, np.linalg.norm(vectors, axis=1), count))
    return rows[:-1, :width], rows[:-1, width:], rows[-1, :width], rows[-1, width:]


@pytest.mark.parametrize("grade", [1, 1e6, 1e11])
def test_least_squares_are_accurate_when_one_moment_dwarfs_the_others(grade):
    draws = np.random.default_rng(0).normal(size=(4, 6)) * [1, 1, grade, 1, 1, 1]
    slopes, residual = draws[:3] * [[1e-30], [1], [1e30]], draws[3]
    basis, root, remainder, step = parts(slopes, residual)
    with mp.workdps(200):
        exact = np.array(qr_solve(matrix(slopes.T), matrix(-residual))[0].tolist(), float)[:, 0]
    assert_allclose(step, exact, rtol=1e-12)
    assert_allclose(basis @ basis.T, np.eye(3), atol=1e-14)
    assert_allclose(root @ slopes, basis, atol=1e-14 * grade)
    assert_allclose(remainder, residual + step @ slopes, atol=1e-14 * grade)


def test_a_vector_that_earlier_ones_span_is_left_out():
    a, b, residual = np.random.default_rng(1).normal(size=(3, 5))
    basis, root, _, step = parts(np.stack([a, a / 3, 0 * a, b]), residual)
    assert not basis[1:3].any()
    assert not root[:, 1:3].any()
    first, last = np.linalg.lstsq(np.c_[a, b], -residual)[0]
    assert_allclose(step, [first, 0, 0, last], rtol=1e-13)


def test_elimination_solves_a_convex_system_and_points_uphill_on_any_other():
    draws = np.random.default_rng(2).normal(size=(5, 4))
    convex, gradient = np.eye(4) + draws[:4] @ draws[:4].T, draws[4]
    assert_allclose(solve_convex(convex, gradient), np.linalg.solve(convex, gradient), rtol=1e-13)
    saddle = np.diag([1.0, -2, 0, 3])
    assert gradient @ solve_convex(saddle, gradient) > 0


@pytest.mark.parametrize("width", [5, 5000])
def test_a_combination_is_a_matrix_product_and_does_not_broadcast(width):
    rows, weights = jnp.arange(3.0 * width).reshape(3, width), np.array([[1.0, -2, 0.5], [0, 3, 1]])
    assert_allclose(combination(weights[0], rows), weights[0] @ np.asarray(rows), rtol=1e-15)
    assert_allclose(combination(weights, rows), weights @ np.asarray(rows), rtol=1e-15)
    with pytest.raises(TypeError, match="contracting dimensions"):
        combination(jnp.ones(1), rows)
