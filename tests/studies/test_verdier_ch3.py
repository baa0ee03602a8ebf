"""The design of Verdier's third chapter, and its tables."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.studies import verdier_ch3
from jaxgmm.studies._tables import published_cells


@pytest.mark.parametrize(("theta", "gamma"), [(0, 0), (1, 0.5), (0.5, 0.1)])
def test_the_draws_have_the_stated_moments(theta, gamma):
    shock = verdier_ch3.shock_design(theta, gamma)

    y, x = jax.jit(verdier_ch3.draw_panel, static_argnums=(1, 2))(jax.random.key(0), 40_000, 3, 1.0, 1.0, shock)
    truth = verdier_ch3.true_dispersion(x, 1.0, 1.0, shock)
    y, mu, mean = np.asarray(y), np.exp(x), np.asarray(truth.effect_mean)
    square, ratio = np.asarray(truth.effect_variance) + mean**2, y / mu
    samples = np.array(
        [
            ratio[:, 0] / mean,
            (y**2 - y)[:, 0] / mu[:, 0] ** 2 / square / (1 + theta),
            ratio[:, 0] * ratio[:, 1] / square / (1 + gamma),
            ratio[:, 0] * ratio[:, 2] / square,
        ]
    )
    assert (abs(samples.mean(axis=1) - 1) < 4 * samples.std(axis=1) / len(y) ** 0.5).all()


def test_a_published_design_is_reproduced():
    cells = published_cells("verdier_ch3", "3.1").query("theta == 1 and a == 1 and `lambda` == 0")
    results = dict(verdier_ch3.simulate_cells(cells, lambda f, **design: jg.simulate(f, 200, design=design)))
    values, errors = np.array([results[row] for row in cells.index]).T
    assert len(cells) == 9
    assert (abs(values - cells["value"]) < 4 * errors).all()


def test_the_shock_s_bounds():
    assert_allclose([verdier_ch3.shock_design(1, 0.5)[end] for end in ("low", "high")], [-4.8733, 1.0961], atol=1e-4)
