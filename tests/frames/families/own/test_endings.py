import jax.numpy as jnp
import numpy as np
import pytest

import jaxgmm as jg

A, B = np.random.default_rng(0).normal(size=(2, 200))


def test_a_parameter_that_runs_away_is_named():
    def moments(t, obs):
        shared = jnp.exp(t["log_shared"])
        return [obs["a"] * obs["b"] - shared, obs["a"] ** 2 - shared - t["own"], obs["b"] ** 2 - shared - t["own"]]

    with pytest.raises(jg.EstimationError, match=r"diverged.*: log_shared runs off"):
        jg.gmm(moments, {"a": A, "b": B - A / 2}, {"own": 0.5, "log_shared": 0.5})


def test_a_root_at_which_every_row_is_zero_is_refused():
    with pytest.raises(jg.EstimationError, match="zero in every row whatever the data"):
        jg.gmm(lambda t, obs: t * (obs["y"] - t), {"y": 3 + A}, np.array([0.5]))


def test_a_root_at_which_the_scores_become_collinear_gets_a_warning():
    def curve(t, x):
        return t[0] * x + t[1] * x ** (1 + t[0] - t[1])

    def score(t, obs):
        return (obs["y"] - curve(t, obs["x"])) * jnp.array([obs["x"], obs["x"] ** (1 + t[0] - t[1])])

    x = np.exp(A / 4)
    with pytest.warns(jg.EstimationWarning, match="degenerate root"):
        jg.gmm(score, {"y": 2 * x + B / 10, "x": x}, np.array([1.01, 0.99]))


def test_a_cu_estimate_near_infinity_gets_a_warning():
    def sample(seed):
        *z, v, u = np.random.default_rng(seed).normal(size=(12, 200))
        x = 0.07 * sum(z) + v
        return {"y": x + v / 2 + u, "x": x} | {f"z{i}": column for i, column in enumerate(z)}

    def has_only_far_minima(data):
        def criterion(slope):
            rows = np.array([data[f"z{i}"] for i in range(10)]) * (data["y"] - slope * data["x"])
            return rows.sum(axis=1) @ np.linalg.solve(rows @ rows.T, rows.sum(axis=1))

        slopes = np.tan(np.linspace(-1.56, 1.56, 100))
        values = np.array(list(map(criterion, slopes)))
        return (abs(slopes[(values < np.roll(values, 1)) & (values < np.roll(values, -1))]) > 15).all()

    data = next(filter(has_only_far_minima, map(sample, range(500))))
    with pytest.warns(jg.EstimationWarning, match="weakly identified"):
        fit = jg.iv(f"y ~ 0 + [x ~ {' + '.join(f'z{i}' for i in range(10))}]", data, estimator="cue")
    assert fit.converged
    assert abs(fit.params["x"]) > 8
