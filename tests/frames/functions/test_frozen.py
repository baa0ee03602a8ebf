"""A compiled program is reused exactly when the user's function computes the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from front_ends import compilations
from numpy.testing import assert_allclose

import jaxgmm as jg

Y = 3 + np.random.default_rng(0).normal(size=200)


def test_the_same_function_defined_again_compiles_nothing():
    for _ in range(2):
        with compilations() as names:
            jg.gmm(lambda theta, obs: [obs["y"] - jnp.exp(theta[0])], {"y": Y}, np.ones(1))
    assert not names


def test_a_changed_rule_for_a_derivative_is_used():
    for factor in (1.5, 1.0):
        exp = jax.custom_jvp(lambda a: jnp.exp(a))
        exp.defjvp(lambda at, by, factor=factor: (jnp.exp(at[0]), factor * jnp.exp(at[0]) * by[0]))
        fit = jg.gmm(lambda theta, obs, exp=exp: [obs["y"] - exp(theta[0])], {"y": Y}, np.ones(1))
        assert_allclose(fit.std_errors, Y.std() / Y.mean() / np.sqrt(200) / factor, rtol=1e-5)


def test_a_jitted_helper_reads_its_globals_again():
    scales = [1.0]
    scaled = jax.jit(lambda y: scales[-1] * y)
    for scale in (1.0, 2.0):
        scales.append(scale)
        fit = jg.gmm(lambda theta, obs: [scaled(obs["y"]) - theta[0]], {"y": Y}, np.ones(1), estimator="one_step")
        assert_allclose(fit.params, scale * Y.mean())


def test_a_changed_callback_is_used():
    for scale in (1.0, 2.0):

        def moments(theta, obs, scale=scale):
            return [jax.pure_callback(lambda y: scale * y, obs["y"], obs["y"], vmap_method="expand_dims") - theta[0]]

        assert_allclose(jg.gmm(moments, {"y": Y}, np.ones(1)).params, scale * Y.mean(), rtol=1e-6)


def test_functions_that_differ_only_in_their_names_differ():
    data = {"y": Y, "z": Y**2}
    for name in data:
        assert_allclose(
            jg.gmm(lambda theta, obs, name=name: [obs[name] - theta[0]], data, np.ones(1)).params, data[name].mean()
        )


@pytest.mark.parametrize("is_cached", [False, True])
def test_a_later_method_sees_the_function_as_it_was(is_cached):
    shift = np.array([1.0 + is_cached, 0])

    def fit():
        return jg.gmm(lambda theta, obs: [(obs["y"] - shift - theta[0])[0]], {"y": Y}, np.ones(1))

    first = [fit() for _ in range(1 + is_cached)][-1]
    shift[0] = 10
    assert_allclose(first.moments["mean"], 0, atol=1e-9)
    assert_allclose(first.refit({"y": Y + 1}).params[first.params.index[0]], Y.mean() - is_cached)
    assert_allclose(fit().params, Y.mean() - 10)


def test_so_it_does_in_minimum_distance():
    shift = np.ones(2)
    fit = jg.minimum_distance(lambda theta: theta + shift, [3, 5], np.eye(2), 0.0)
    shift[:] = 10
    assert_allclose(fit.residuals(), [-1, 1])


def test_a_checkpoint_notices_a_changed_rule(tmp_path):
    def study(factor):
        square = jax.custom_jvp(lambda a: a * a)
        square.defjvp(lambda at, by: (at[0] ** 2, factor * at[0] * by[0]))
        return jg.simulate(lambda key: square(jax.random.normal(key)), 4, checkpoint=tmp_path)

    study(2.0)
    study(2.0)
    with pytest.raises(ValueError, match="another study"):
        study(3.0)
