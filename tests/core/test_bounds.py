"""Bounds and many starts in the pure layers."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear

import jaxgmm as jg
from jaxgmm.core import Solver, estimate


def test_bounded_steps_and_restricted_steps_match_bounded_least_squares():
    """Correlated regressors of very different sizes, in boxes that are slack, bind, or start the search on a bound."""
    rng, count = np.random.default_rng(0), 100
    z = rng.normal(size=(count, 40, 6))
    mix = rng.normal(size=(count, 6, 4)) + 3 * rng.normal(size=(count, 6, 1))
    x = z @ mix * 10 ** rng.uniform(-2, 2, (count, 1, 4))
    unit = 1 / x.std(axis=1)
    y = np.einsum("rnd,rd->rn", x, 2 * unit * rng.normal(size=unit.shape)) + rng.normal(size=(count, 40))
    widths = rng.choice([0, 0.5, 100, np.inf], unit.shape), rng.choice([0.5, 100, np.inf], unit.shape)
    lower, upper = -widths[0] * unit, widths[1] * unit

    def fit(y, x, z, lower, upper, value):
        found = estimate(jg.models.LinearIV(y, x, z), estimator="one_step", solver=Solver(bounds=(lower, upper)))
        profiled, _ = jg.inference.criterion_profile(found, np.eye(4)[:1], value[None], None)
        return found.params, found.std_errors, profiled[0]

    params, errors, profiled = jax.jit(jax.vmap(fit))(y, x, z, lower, upper, 0.2 * unit[:, 0])
    for r in range(count):
        basis = np.linalg.qr(z[r])[0]
        a, b = basis.T @ x[r], basis.T @ y[r]
        best = lsq_linear(a, b, (lower[r], upper[r]), "bvls", tol=1e-14)
        assert_allclose(params[r] / unit[r], best.x / unit[r], atol=1e-7)
        assert_array_equal((params[r] == lower[r]) | (params[r] == upper[r]), best.active_mask != 0)
        assert_array_equal(np.isnan(errors[r]), best.active_mask != 0)
        rest = lsq_linear(a[:, 1:], b - 0.2 * unit[r, 0] * a[:, 0], (lower[r, 1:], upper[r, 1:]), "bvls", tol=1e-14)
        assert_allclose(profiled[r], 2 * rest.cost, rtol=1e-7)
    assert 0.2 < np.isnan(errors).mean() < 0.8


def test_a_bound_at_which_the_slope_vanishes_holds_only_if_it_is_the_optimum():
    def fit(y):
        model = jg.models.MomentFunction(lambda sigma, y: y - sigma**2, y, jnp.array([3.0]))
        return estimate(model, estimator="one_step", solver=Solver(bounds=(0, np.inf))).params[0]

    noise = np.array([-1.0, 1, -2, 2])
    assert_allclose(jax.jit(jax.vmap(fit))(noise + np.array([[-20], [-0.01], [0.01], [4]])), [0, 0, 0.1, 2], rtol=1e-6)
