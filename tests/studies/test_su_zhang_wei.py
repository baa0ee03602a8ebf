import jax
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.studies import su_zhang_wei
from jaxgmm.studies._tables import published_cells, standardised_difference


def test_the_design_has_the_papers_moments():
    draw = jax.jit(lambda shift, delta: su_zhang_wei.draw_panel(jax.random.key(0), 50_000, 5, shift, delta))
    y, x = map(np.asarray, draw(0, 0.0))
    x = x[..., 0]
    steps = np.arange(5, 10)  # since period 1 − T
    variance = (0.25 * 2 * (1 - 0.5**steps)) ** 2 + (1 - 0.25**steps) / 0.75
    assert_allclose(x.mean(axis=0), 0.5 * 0.5**steps, atol=0.02)
    assert_allclose(x.var(axis=0), variance, rtol=0.025)
    assert_allclose((y - x).var(axis=0), 0.25**2 + 1.09 * (0.1 + 0.25 * variance), rtol=0.04)
    assert_allclose((draw(2, 1.0)[0] - y)[:, :3], x[:, 2:], atol=1e-12)
    assert_allclose((draw(-3, 1.0)[0] - y)[:, 3:], x[:, :2], atol=1e-12)


def test_size_and_power_agree_with_the_paper():
    cells = published_cells("su_zhang_wei", "1").query("N == 100 and T == 5 and (delta == 0 or s in (-2, 1))")
    results = su_zhang_wei.simulate_cells(cells, lambda replicate, **design: jg.simulate(replicate, 200, design=design))
    simulated = pd.DataFrame.from_dict(dict(results), orient="index", columns=["simulated", "simulated_se"])
    assert (standardised_difference(cells.join(simulated), 200).abs() < 3.5).all()
