import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from jaxgmm import core, models
from jaxgmm.core import Solver, Status

from support import count_data

DATA = count_data()


def exponential(theta, obs):
    return (obs["y"] - jnp.exp(theta[0] + theta[1] * obs["x"])) * obs["z"]


@eqx.filter_jit
def fit(data, start=None, estimator="one_step", solver=None, moments=exponential):
    model = models.MomentFunction(moments, data, np.zeros(2) if start is None else start)
    return core.estimate(model, estimator=estimator, solver=solver)


def scipy_optimum(scale=1.0):
    def total(theta):
        return scale * (DATA["z"].T @ (DATA["y"] - np.exp(theta[0] + theta[1] * DATA["x"])))

    return least_squares(total, [0.3, 0.5], jac="cs", xtol=1e-15, ftol=1e-15, gtol=1e-15).x


@pytest.mark.parametrize("start", [(0, 0), (3, -2), (0, 50), (-8, 0)])
@pytest.mark.parametrize(("x_scale", "z_scale"), [(1, 1), (1e8, 1e-10), (1e-8, 1e10)])
def test_the_optimum_is_reached_from_afar_at_any_scale(start, x_scale, z_scale):
    data = DATA | {"x": DATA["x"] * x_scale, "z": DATA["z"] * z_scale}
    assert_allclose(
        fit(data, np.array(start) / [1, x_scale]).params * np.array([1, x_scale]), scipy_optimum(), rtol=1e-7
    )


@pytest.mark.parametrize("scale", [1e5, 1e8, 1e12])
def test_one_moment_may_dwarf_the_others(scale):
    result = fit(DATA | {"z": DATA["z"] * [1, scale, 1, 1]}, np.zeros(2))
    assert_allclose(result.params, scipy_optimum(np.array([1, 1e4, 1, 1])), rtol=1e-6)


def test_cue_does_not_depend_on_the_scale_of_anything():
    plain = fit(DATA, estimator="cue")
    scaled = fit(DATA | {"x": DATA["x"] * 1e8, "z": DATA["z"] * [1e-6, 1e8, 1, 1e3]}, estimator="cue")
    assert_allclose(scaled.params * np.array([1, 1e8]), plain.params, rtol=1e-8)
    assert_allclose(scaled.std_errors * np.array([1, 1e8]), plain.std_errors, rtol=1e-7)


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.05), optax.sgd(0.3)], ids=["lbfgs", "adam", "sgd"])
def test_any_optax_optimiser_serves(optimizer):
    result = fit(DATA | {"x": DATA["x"] * 1e6}, solver=Solver(optimizer))
    assert_allclose(result.params * np.array([1, 1e6]), scipy_optimum(), rtol=1e-7)


@pytest.mark.parametrize("solver", [Solver(max_iterations=2), Solver(optax.set_to_zero())], ids=["cap", "stuck"])
def test_stopping_short_is_not_convergence(solver):
    result = fit(DATA, solver=solver, estimator="two_step")
    assert result.status == Status.NOT_CONVERGED
    assert np.isnan(result.params).all()


def test_a_criterion_without_a_minimum_fails():
    assert not fit(DATA | {"y": np.zeros(400)}, np.zeros(2)).ok


def test_a_perfect_fit_converges():
    assert_allclose(fit(DATA | {"y": np.exp(0.7 * DATA["x"])}, np.zeros(2)).params, [0, 0.7], atol=1e-12)


def test_a_start_at_which_a_parameter_has_no_effect():
    def product(theta, obs):
        return (obs["y"] - theta[0] * jnp.exp(theta[1] * obs["x"])) * obs["z"]

    level, slope = fit(DATA, moments=product).params
    assert_allclose([np.log(level), slope], scipy_optimum(), rtol=1e-7)


@pytest.mark.parametrize("share", [0.02, 0.3, 0.9])
def test_separation_is_never_taken_for_convergence(share):
    dummy = 1.0 * (np.arange(400) >= share * 400)
    assert not fit({"y": DATA["y"] * dummy, "x": dummy, "z": np.c_[np.ones(400), dummy]}).ok
