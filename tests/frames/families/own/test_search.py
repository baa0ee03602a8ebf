"""Bounds and starts through the labelled calls."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg

rng = np.random.default_rng(0)
DATA = {"y": 1 + rng.normal(size=100), "x": rng.normal(size=100)}


def moments(theta, obs):
    return jnp.array([obs["y"] - theta["a"] - theta["b"], obs["x"] - theta["b"], (obs["y"] - theta["a"]) * obs["x"]])


def test_a_parameter_on_its_bound_counts_as_fixed_and_a_slack_bound_changes_nothing():
    start, options = {"a": 0.0, "b": 1.0}, {"estimator": "one_step"}
    with pytest.warns(jg.EstimationWarning, match="b lies on its lower bound, 0.3"):
        fit = jg.gmm(moments, DATA, start, bounds={"b": (0.3, None)}, **options)
    y, x = DATA["y"], DATA["x"]
    slope = np.array([1, 0, x.mean()])
    a = slope @ [y.mean() - 0.3, 0, (x * y).mean()] / (slope @ slope)
    shares = slope @ [y - a - 0.3, x - 0.3, (y - a) * x] / (slope @ slope) / 100
    assert fit.params["b"] == 0.3
    assert_allclose(fit.tidy()[["estimate", "std_error"]], [[a, np.linalg.norm(shares)], [0.3, np.nan]], rtol=1e-7)
    assert_allclose(fit.wald("a = 0").stat, fit.tstats["a"] ** 2)
    with pytest.raises(jg.EstimationError, match="on its bound"):
        fit.bootstrap()
    slack = jg.gmm(moments, DATA, start, bounds=[(None, 9), (-9, 9)], **options)
    design = np.array([[1, 1], [0, 1], [x.mean(), 0]])
    assert_allclose(slack.params, np.linalg.lstsq(design, [y.mean(), x.mean(), (x * y).mean()])[0], rtol=1e-7)


def test_many_starts_find_the_lower_minimum_and_warn_of_a_close_one():
    def model(theta):
        return [theta[0] ** 2, theta[0] / 10]

    with pytest.warns(jg.EstimationWarning, match=r"nearly as low, at theta\[0\] = -0.99"):
        close = jg.minimum_distance(model, [1, 0.05], np.eye(2) / 100, [-1], bounds={"theta": (-3, 3)}, starts=6)
    roots = np.sort(np.roots([4, 0, -3.98, -0.01]))[[2, 0]]
    assert_allclose(close.params, roots[:1])
    assert_allclose(close.minima["theta[0]"], roots)
    assert_allclose(close.minima["criterion"], 100 * ((1 - roots**2) ** 2 + (0.05 - roots / 10) ** 2))
    assert close.minima["starts"].sum() == 6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": {"c": (0, 1)}}, "'c', which is no parameter"),
        ({"bounds": {"a": (1, 0)}}, "below its upper"),
        ({"bounds": {"a": (np.nan, 1)}}, "below its upper"),
        ({"bounds": {"a": 1}}, "must be a pair"),
        ({"bounds": {"a": (1, None)}}, "The start has a = 0, outside"),
        ({"bounds": {"b": (0, 1)}, "starts": [{"b": 2, "a": 0}]}, "One of starts has b = 2"),
        ({"starts": [{"a": 1}]}, "needs the parameters"),
        ({"starts": 0}, "at least 1"),
    ],
)
def test_bad_bounds_and_starts_are_explained(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jg.gmm(moments, DATA, {"a": 0.0, "b": 0.0}, **arguments)


def test_a_flat_start_on_a_bound_is_named_and_a_failed_search_suggests_starts():
    def model(theta):
        return theta["level"] + theta["spread"] ** 2 * jnp.arange(2)

    problem, bounds = (model, [1, 5], np.eye(2), {"level": 0.0, "spread": 0.0}), {"spread": (0, None)}
    with pytest.warns(jg.EstimationWarning) as caught:
        jg.minimum_distance(*problem, bounds=bounds)
    assert "spread starts on its bound of 0" in str(caught[0].message)
    assert "starts=30" in str(caught[1].message)
    with pytest.raises(jg.EstimationError, match=r"do not depend on spread.*starts=30"):
        jg.minimum_distance(*problem)
    assert_allclose(jg.minimum_distance(*problem, bounds=bounds, starts=30).params, [1, 2])


def test_a_parameter_that_a_bound_switches_off_is_not_identified():
    def model(theta):
        return theta["level"] + theta["size"] * theta["decay"] ** jnp.arange(4)

    start = {"level": 0.5, "size": 0.5, "decay": 0.3}
    with pytest.raises(jg.EstimationError, match=r"size = 0, .* do not depend on decay"):
        jg.minimum_distance(model, [0.3, 0.5, 0.52, 0.55], np.eye(4) / 1e4, start, bounds={"size": (0, None)})
