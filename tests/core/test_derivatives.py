import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxgmm import core, inference, models
from jaxgmm.core import WORKING_SIZE, Program, jacobian
from jaxgmm.core.tracing import prepared, value_above_slopes

from support import count_data

DATA = count_data()


@pytest.mark.parametrize("rows", [4, WORKING_SIZE // 5, WORKING_SIZE // 3])
def test_a_jacobian_taken_in_parts_equals_the_whole(rows):
    x, point = np.linspace(0, 1, rows), np.arange(1.0, 4)
    slopes = jacobian(lambda t: jnp.stack([(x * t[0] * t[1]).mean(), t[2] ** 2]), point, WORKING_SIZE)
    assert_allclose(slopes, [[1, 0.5, 0], [0, 0, 6]])


def test_one_product_serves_the_value_and_the_slopes_whichever_side_the_data_are_on():
    data = np.random.default_rng(0).normal(size=(2, 200, 3))

    def function(theta):
        errors = jnp.sin(theta[:, None] * data[0, :, 0])
        return jnp.hstack([jnp.tensordot(data, errors, (1, 1)).ravel(), jnp.tanh(errors @ data[1]).ravel(), theta])

    point = np.array([0.1, 0.2, 0.3, 0.4])
    assert_allclose(value_above_slopes(function, point, 0), np.vstack([function(point), jax.jacfwd(function)(point).T]))


def test_a_prepared_function_repeats_no_work_on_the_data():
    def function(theta):
        return {"fixed": jnp.cos(x), "moving": jnp.where(x > 1, jnp.log(x) * theta, jnp.sin(theta))}

    x = jnp.arange(1.0, 4)
    rest, _ = prepared(function, 1.0)
    assert {operation.name for operation in Program.of(rest, 1.0).operations}.isdisjoint({"cos", "log", "gt"})
    jax.tree.map(assert_allclose, rest(2.0), function(2.0))


def root_by_loop(a):
    def improve(state):
        return (state[0] + a / state[0]) / 2, state[0]

    return jax.lax.while_loop(lambda state: jnp.abs(state[0] - state[1]) > 1e-14 * state[0], improve, (a + 1, a))[0]


def backward_only(recursive):
    root = jax.custom_vjp(root_by_loop)
    root.defvjp(lambda a: ((root if recursive else root_by_loop)(a),) * 2, lambda value, bar: (bar / value / 2,))
    return root


def results(root, estimator):
    def moments(theta, obs):
        return (obs["y"] - root(jnp.exp(2 * (theta[0] + theta[1] * obs["x"])))) * obs["z"]

    @eqx.filter_jit
    def run(data):
        fit = core.estimate(models.MomentFunction(moments, data, np.zeros(2)), estimator=estimator)
        tests = inference.j_test(fit), inference.lm(fit, np.array([0.0, 1]), 0.4)
        return fit.params, fit.cov, fit.with_covariance("doubly_corrected").cov, [test.stat for test in tests]

    return np.hstack(list(map(np.ravel, run(DATA))))


@pytest.mark.parametrize(
    ("estimator", "roots"),
    [("two_step", [root_by_loop, backward_only(True)]), ("cue", [backward_only(False)])],
    ids=["two_step", "cue"],
)
def test_moments_with_derivatives_one_way_only_have_every_variance_and_test(estimator, roots):
    expected = results(jnp.sqrt, estimator)
    assert np.isfinite(expected).all()
    for root in roots:
        assert_allclose(results(root, estimator), expected, rtol=1e-6)


def test_moments_with_no_derivative_either_way_are_refused():
    model = models.MomentFunction(lambda t, y: y - root_by_loop(backward_only(True)(t)), DATA["y"], 1.0)
    with pytest.raises(TypeError, match="neither forward nor backward"):
        jax.eval_shape(lambda: core.estimate(model).params)
