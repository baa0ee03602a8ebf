import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.studies import verdier_ch2
from jaxgmm.studies._tables import published_cells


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


@pytest.fixture(scope="module")
def run():
    design = {"units": 500, "periods": 4, "estimators": ("two_step",)}
    return jg.simulate(verdier_ch2.experiment, 12, design=design, device=jax.devices("cpu")[0], batch_size=1)


@pytest.mark.parametrize("table", ["2.1", "2.2", "2.3", "2.4", "2.5", "2.6"])
def test_every_table_asks_for_figures_that_the_experiment_gives(run, table):
    cells = published_cells("verdier_ch2", table).query("estimator == 'two_step'")
    results = dict(verdier_ch2.simulate_cells(cells, lambda *_, **design: run))
    assert set(results) == set(cells.index)
    assert np.isfinite(list(results.values())).all()
    if table == "2.1":
        same = cells.query("N == 500")
        assert_allclose([results[row][0] for row in same.index], same["value"], atol=0.1)
