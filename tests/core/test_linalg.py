import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxgmm.core._linalg import LeastSquares, Weight, independent_columns

from support import jit


@pytest.mark.parametrize("seed", range(20))
def test_dependent_columns_are_found_in_order_at_any_scale(seed):
    rng = np.random.default_rng(seed)
    x, keep = rng.normal(size=(50, 12)), np.r_[True, rng.uniform(size=11) < 0.6]
    for j in np.flatnonzero(~keep):
        x[:, j] = x[:, :j] @ (rng.normal(size=j) * (rng.uniform(size=j) < 0.5))
    x *= 10.0 ** rng.uniform(-9, 9, 12)
    assert_array_equal(jit(independent_columns, x.T @ x), keep)


def test_a_quadratic_in_calendar_years_is_not_collinear():
    x = np.vander(np.arange(1976.0, 1996), 3, increasing=True)
    assert independent_columns(x.T @ x).all()


def test_weight_ignores_inactive_moments():
    x = np.random.default_rng(0).normal(size=(20, 5)) * [1, 1e6, 1, 1e-6, 1]
    active, vector = np.array([True, True, False, True, False]), x[0]
    expected = vector[active] @ np.linalg.solve((x.T @ x)[np.ix_(active, active)], vector[active])
    assert_allclose(Weight(x.T @ x, active).quadratic(vector), expected)


def test_generalised_inverse_is_moore_penrose_of_the_correlations():
    x = np.random.default_rng(0).normal(size=(4, 7)) * 10.0 ** np.arange(7)
    scale, vector = 1 / np.linalg.norm(x, axis=0), np.arange(7.0)
    weight = Weight(x.T @ x, np.ones(7, bool), generalized=True)
    assert weight.rank == 4
    assert_allclose(weight.times(vector), scale * (np.linalg.pinv((x * scale).T @ (x * scale)) @ (scale * vector)))


def test_least_squares_with_one_huge_row_treats_it_as_a_constraint():
    rng = np.random.default_rng(0)
    a, b, scale = rng.normal(size=(6, 3)), rng.normal(size=6), np.r_[np.ones(5), 1e12]
    kkt = np.block([[a[:5].T @ a[:5], a[5:].T], [a[5:], np.zeros((1, 1))]])
    solution = LeastSquares.of(a * scale[:, None], graded=True).pseudo_inverse @ (b * scale)
    assert_allclose(solution, np.linalg.solve(kkt, np.r_[a[:5].T @ b[:5], b[5]])[:3], rtol=1e-12)
