from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest

import jaxgmm as jg
from jaxgmm.studies import verdier_ch2
from jaxgmm.studies._tables import published_cells, standardised_difference

REPLICATIONS = 100


def test_each_set_has_the_published_moments_and_they_hold_at_the_truth():
    def standardised(switches):
        model = verdier_ch2.linear_feedback(*verdier_ch2.draw(jax.random.key(0), 20_000, 4), switches)
        sums = model.cluster_sums(np.array([verdier_ch2.GAMMA, verdier_ch2.BETA]))
        return model.active, sums.sum(axis=0) / (sums**2).sum(axis=0) ** 0.5

    active, z = jax.jit(jax.vmap(standardised))(np.array(list(verdier_ch2.MOMENTS.values())))
    counts = dict(zip(verdier_ch2.MOMENTS, np.sum(active, axis=1).tolist(), strict=True))
    added = {"none": 0, "initial": 6, "serial": 2, "both": 8}
    assert counts == {
        f"{name} {lags}": m + more for name, more in added.items() for lags, m in (("all", 12), ("one", 6))
    }
    assert np.abs(np.asarray(z)[np.asarray(active)]).max() < 3.5


@cache
def simulate(replicate, **design):
    return jg.simulate(replicate, REPLICATIONS, design=design, batch_size=1)


@pytest.mark.parametrize("table", ["2.1", "2.2", "2.3", "2.4", "2.5", "2.6"])
def test_the_smallest_sample_agrees_with_the_published_table(table):
    """Bias, RMSE, error over sd and coverage, for eight sets of moments. Of 80 cells, chance may put one past 3."""
    cells = published_cells("verdier_ch2", table).query("N == 100")
    found = pd.DataFrame(
        dict(verdier_ch2.simulate_cells(cells, simulate)), ["simulated", "simulated_se"], dtype=float
    ).T
    z = standardised_difference(cells.join(found), REPLICATIONS)
    assert len(z) >= 8
    assert (z.abs() < 4).all(), cells.join(found).assign(z=z).to_string()
