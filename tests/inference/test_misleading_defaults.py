"""Where a law or a default would mislead, it is corrected or warned of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm import core, inference, models

from support import ar1_panel, jit


def test_doubly_corrected_errors_count_j_once_under_fixed_g():
    """With a false moment, the interval is for the limit of the estimator."""

    def replicate(noise, invalid):
        z, (v, e) = noise[:, :3], noise[:, 3:].T
        x = z.sum(axis=1) + v
        model = models.LinearIV(0.5 * v + e + invalid * (z[:, 0] - z[:, 1]), x[:, None], z)
        fit = core.estimate(core.Clustered(model, np.arange(200) // 5), covariance="doubly_corrected", center=True)
        tests = (
            test(each, jnp.ones((1, 1)), inference="fixed_g")
            for test in (inference.lm, inference.qlr)
            for each in (fit, fit.with_covariance("corrected"))
        )
        law = inference.reference(fit, "fixed_g")
        margins = (
            law.critical_value(0.95) * jnp.sqrt(each.variance_factor) for each in (law, law.without_correction())
        )
        return fit.params[0], fit.std_errors[0] * jnp.stack(list(margins)), jnp.stack([test.stat for test in tests])

    noise = np.random.default_rng(0).normal(size=(1500, 200, 5))
    for invalid in (0.0, 1.0):
        estimates, margins, stats = jit(jax.vmap(replicate, (0, None)), noise, jnp.array(invalid))
        once, twice = (np.abs(estimates - estimates.mean())[:, None] < margins).mean(axis=0)
        assert 0.925 < once < 0.975
        assert twice > 0.99 or not invalid
        assert_allclose(stats[:, ::2], stats[:, 1::2])


def test_unequal_clusters_with_a_common_shock_are_warned_of():
    data = ar1_panel(200, 4).assign(g=lambda d: np.where(d.id < 120, d.id // 60, d.id // 8))
    options = {"unit": "id", "time": "t", "cluster": "g", "inference": "simulated", "collapse": True}
    fit = jg.dynamic_panel("y ~ lag(y, 1) + x", data, **options)
    with pytest.warns(jg.EstimationWarning, match="difference-in-Hansen.*unequal clusters"):
        fit.difference_in_hansen()
    shocks = 2 * np.random.default_rng(0).normal(size=(25, 5))[data.g, data.t]
    with pytest.warns(jg.EstimationWarning, match="proportional to its size"):
        jg.dynamic_panel("y ~ lag(y, 1) + x", data.assign(y=data.y + shocks), **options)


def test_a_count_panel_with_every_lag_is_warned_of():
    data = ar1_panel(200, 8).assign(y=lambda d: np.random.default_rng(0).poisson(np.exp(0.3 * d.x)))
    with pytest.warns(jg.EstimationWarning, match="35 moments for 200 units.*max_lags"):
        fit = jg.count_panel("y ~ x", data, unit="id", time="t", predetermined="x", estimator="one_step")
    assert "Every lag" in fit.notes[-1]
