"""Derivatives of a fit in its data and design, against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm import core, inference, models
from jaxgmm.core.tracing import held_still
from jaxgmm.inference._restricted import estimate_under
from jaxgmm.inference.imposed._inversion import reach
from jaxgmm.models.poisson import AbsorbedPoisson

from support import count_data

N = 120
Y, X, Z = count_data(N).values()
U, V = np.random.default_rng(1).normal(size=(2, N))
LEVELS = np.arange(N) // 6, np.random.default_rng(2).integers(0, 8, N)
KEPT = LEVELS[0] > 0


def check_gradient(function):
    """Going backward transposes the forward rule, so this tries both. One program serves every output and point."""

    @jax.jit
    def value_and_gradient(shift, row):
        value, pull_back = jax.vjp(lambda shift: ravel_pytree(function(shift))[0], shift)
        return value, pull_back(jax.nn.one_hot(row, value.size))[0]

    differences = (value_and_gradient(1e-4, 0)[0] - value_and_gradient(-1e-4, 0)[0]) / 2e-4
    assert (abs(differences) > 1e-5).all()
    assert_allclose([value_and_gradient(0.0, row)[1] for row in range(differences.size)], differences, rtol=1e-4)


def linear(shift):
    return models.LinearIV(Y + shift * V, jnp.c_[np.ones(N), X + shift * U], Z)


def exponential(shift):
    def residual(theta, obs):
        return obs["y"] - jnp.exp(theta[0] + theta[1] * obs["x"] + shift * obs["x"] ** 2 / 10)

    return models.NonlinearIV(residual, {"y": Y + shift * V, "x": X}, np.zeros(2), Z)


def test_a_start_at_the_estimate_and_a_failure():
    y = Y + 1
    fit = jg.gmm(lambda theta, obs: obs["y"] - jnp.exp(theta["a"]), {"y": y}, {"a": np.log(y.mean())})
    slopes = jax.jit(jax.vmap(jax.jacfwd(lambda shift: fit.refit({"y": y + shift}).params["a"])))
    assert_allclose(slopes(np.array([0.0, 1, -99])), [1 / y.mean(), 1 / (y.mean() + 1), np.nan])


def test_a_second_derivative():
    def estimate(shift):
        model = models.MomentFunction(lambda theta, y: y + shift - jnp.exp(theta), Y, 0.0)
        return core.estimate(model).params[0]

    assert_allclose(jax.jit(jax.hessian(estimate))(0.0), -1 / Y.mean() ** 2)


def test_two_steps_with_a_chosen_bandwidth_and_a_start_that_fails():
    def numbers(shift):
        solver = core.Solver(starts=np.array([[0, 900.0]]))
        fit = core.estimate(exponential(shift), dependence=core.HAC("qs"), solver=solver)
        return fit.params, fit.std_errors, inference.j_test(fit).pval

    check_gradient(numbers)


def test_iterated_gmm_with_weights_clusters_and_a_bound_that_moves():
    def numbers(shift):
        model = core.Clustered(core.Weighted(linear(shift), jnp.exp(shift * U)), LEVELS[0])
        bounds = np.full(2, -np.inf), jnp.array([np.inf, 0.3 + shift])
        fit = core.estimate(model, estimator="iterated", solver=core.Solver(bounds=bounds))
        return fit.params, fit.std_errors[0]

    check_gradient(numbers)


@pytest.mark.parametrize("estimator", ["cue", "etel"])
def test_estimators_that_search_with_their_weight(estimator):
    def numbers(shift):
        fit = core.estimate(linear(shift), estimator=estimator)
        return fit.params, fit.std_errors, inference.lm(fit, np.eye(2), np.array([1.5, 0.7])).stat

    check_gradient(numbers)


def test_absorbed_effects_with_empty_rows():
    def sums(shift):
        net = core.Effects(LEVELS, [20, 8]).absorb(jnp.c_[Y + shift * V, X + shift], KEPT * jnp.exp(shift * U))
        return V[KEPT] @ net[KEPT]

    check_gradient(sums)


def test_poisson_with_two_sets_of_effects_and_a_unit_of_zeros():
    def numbers(shift):
        outcome, effects = KEPT * Y * jnp.exp(shift * V), core.Effects(LEVELS, [20, 8])
        model = AbsorbedPoisson(outcome, (X + shift * U)[:, None], None, effects, np.ones(N), False)
        fit = core.estimate(model, estimator="one_step")
        return fit.params, fit.std_errors

    check_gradient(numbers)


def test_a_confidence_set_refuses():
    fit = jg.iv("y ~ [x ~ z]", {"y": Y, "x": X, "z": Z[:, 1]})
    with pytest.raises(TypeError, match="confidence set cannot be differentiated"):
        jax.jit(jax.grad(lambda shift: fit.refit({"y": Y + shift * V}).confidence_set("x").length)).trace(0.0)


@pytest.mark.parametrize(
    ("search", "expected", "name"),
    [
        (lambda s: reach(lambda x: 1 + s + x / 2, jnp.array(np.inf), 1e-9), 2, "bootstrap interval"),
        (
            lambda s: estimate_under(core.estimate(linear(s)), lambda t: t[1] ** 2, 0.49)[1],
            0.7,
            "nonlinear restriction",
        ),
    ],
)
def test_the_searches_that_impose_a_null_refuse(search, expected, name):
    assert_allclose(jax.jit(search)(0.0), expected)
    with pytest.raises(TypeError, match=name):
        jax.jit(jax.jacfwd(search)).trace(0.0)


@pytest.mark.parametrize(("order", "expected"), [(0, 24), (1, 18), (2, 12)])
def test_a_value_is_held_for_the_innermost_derivatives_alone(order, expected):
    """The third derivative of x⁴, less the terms in which the held factor would have moved."""
    third = jax.grad(jax.jacfwd(jax.grad(lambda x: held_still(x, order) * x**3)))
    assert third(1.0) == expected
