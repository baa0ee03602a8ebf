from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgmm as jg
from jaxgmm import core, inference, models
from jaxgmm.core import Status

from support import DenseIV, iv_data, iv_model, jit

DATA = iv_data()
KEY = jax.random.key(0)


def record(draw):
    return SimpleNamespace(weights=draw.moments.weights, params=draw.params, cov=draw.cov, status=draw.status).__dict__


class Recentred(DenseIV):
    """A dense fit of rows that were really copied, with a constant taken off every moment."""

    shift = 0

    def total(self, theta):
        return super().total(theta) - len(self.y) * self.shift

    def omega(self, theta):
        sums = self.members @ (self.Z * (self.y - self.X @ theta)[:, None] - self.shift)
        sums = sums - self.center * np.outer(self.sizes, sums.sum(axis=0) / len(self.y))
        return sums.T @ sums

    def solve(self, weight):
        return -self.projection(weight) @ self.total(np.zeros(3))


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("linear", [True, False], ids=["tabulated", "optimised"])
def test_a_draw_equals_a_refit_on_copied_clusters(center, linear):
    class Opaque(models.LinearIV):
        linear = False

    model = core.Clustered((models.LinearIV if linear else Opaque)(DATA.y, DATA.X, DATA.Z), DATA.index)
    draws = jit(
        lambda: inference.bootstrap(core.estimate(model, center=center, covariance="uncorrected"), record, KEY, draws=3)
    )
    sample = DenseIV(DATA, center=center)
    for weights, params, cov in zip(draws["weights"], draws["params"], draws["cov"], strict=True):
        picks = [np.flatnonzero(DATA.index == g) for g in np.repeat(np.arange(30), np.asarray(weights, int))]
        rows, index = np.concatenate(picks), np.repeat(np.arange(30), [len(pick) for pick in picks])
        dense = Recentred(SimpleNamespace(y=DATA.y[rows], X=DATA.X[rows], Z=DATA.Z[rows], index=index), center=center)
        dense.shift = sample.total(sample.estimate("two_step")) / 240
        assert_allclose(params, dense.estimate("two_step"), rtol=1e-7)
        assert_allclose(cov, dense.variance("two_step", "uncorrected"), rtol=1e-6)


def test_draws_with_too_few_distinct_clusters_fail_alone():
    model = core.Clustered(iv_model(DATA, False), np.arange(240) % 8)
    few, many = (jit(lambda n: inference.bootstrap(core.estimate(model), record, KEY, draws=n), n) for n in (7, 200))
    singular = (many["weights"] > 0).sum(axis=1) < 5
    assert 10 < singular.sum() < 190
    assert_array_equal(many["status"], np.where(singular, Status.SINGULAR_WEIGHT, Status.OK))
    assert_array_equal(np.isnan(many["params"]).any(axis=1), singular)
    assert_allclose(few["params"], many["params"][:7])
    assert_allclose(many["weights"].mean(axis=0), 1, atol=0.25)


def test_p_value_leaves_failed_draws_out():
    test = inference.bootstrap_test(np.array([2.0, np.nan]), np.array([[1, 1], [2, 2], [np.nan, 3], [0.5, 4]]))
    assert_allclose(test.pval, [2 / 4, np.nan])
    assert_array_equal(test.df[0], [3, 4])


def test_a_bootstrap_nests_in_a_replication_and_has_its_size():
    def replicate(key):
        data_key, draw_key = jax.random.split(key)
        noise = jax.random.normal(data_key, (60, 5))
        z, x = noise[:, :3], noise[:, :3].sum(axis=1) + noise[:, 3]
        fit = core.estimate(models.LinearIV(x + noise[:, 3] + noise[:, 4], x[:, None], z), covariance="uncorrected")

        def statistics(fit, truth):
            return jnp.stack([abs(inference.t_test(fit, truth).stat[0]), inference.j_test(fit).stat])

        draws = inference.bootstrap(fit, lambda draw: statistics(draw, fit.params), draw_key, draws=39)
        return inference.bootstrap_test(statistics(fit, 1.0), draws).pval

    assert_allclose(jg.simulate(replicate, 800).rejection_rate(alpha=0.1).value, 0.1, atol=0.035)
