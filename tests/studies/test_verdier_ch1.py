import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.studies import verdier_ch1 as study
from jaxgmm.studies._tables import published_cells

draw = jax.jit(study.draw_panel, static_argnums=(1, 2))


@pytest.mark.parametrize("scenario", study.SCENARIOS)
def test_draws_have_the_designs_moments(scenario):
    tau, lognormal = study.SCENARIOS[scenario]
    y, cluster = map(np.asarray, draw(jax.random.key(0), 40_000, 2, 0.8, tau, lognormal))
    y, cluster = y[~np.isnan(y[:, 0])], cluster[~np.isnan(y[:, 0])]
    sizes, r = np.bincount(cluster), y[:, 1:] - 0.8 * y[:, :-1]
    assert (sizes.min(), sizes.mean(), sizes.var()) == pytest.approx((1, 4, 3), rel=0.03)
    assert np.diff(y)[:, 0].var() == pytest.approx(2 / 1.8, rel=0.03)  # stationary from the start

    pairs = np.flatnonzero(cluster[1:] == cluster[:-1])
    cov = np.cov(np.hstack([r[pairs], r[pairs + 1]]).T)
    var_u = cov[0, 0] - cov[0, 1]
    found = {"rho": 0.8, "mu_c": r.mean(), "sigma2_c": cov[0, 1], "tau_c": cov[0, 3] / cov[0, 1]}
    found |= {"sigma2_u": var_u, "tau_u": (cov[0, 2] - cov[0, 3]) / var_u}
    truth = {name: float(value) for name, value in study.true_nuisance(0.8, tau, lognormal).items()}
    assert found == pytest.approx(truth, rel=0.1, abs=0.02)


def test_arellano_bond_equals_the_dense_formulas():
    y, cluster = map(np.asarray, draw(jax.random.key(1), 50, 4, 0.5, 0.5, False))
    found = jax.jit(study.arellano_bond, static_argnums=2)(y, cluster, 50)
    y, cluster = y[~np.isnan(y[:, 0])], cluster[~np.isnan(y[:, 0])]
    row, lag = np.tril_indices(3)
    z = (np.arange(3)[:, None] == row) * y[:, None, lag]
    zy, zx = (np.einsum("ntm,nt->nm", z, part) for part in (np.diff(y)[:, 1:], np.diff(y)[:, :-1]))

    def step(covariance):
        weights = np.linalg.solve(covariance, zx.sum(axis=0))
        weights /= weights @ zx.sum(axis=0)
        return weights @ zy.sum(axis=0), weights

    def second(rho):
        return step((zy - rho * zx).T @ (zy - rho * zx))

    first, early = step(np.einsum("ntm,ts,nsk->mk", z, 2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1), z))
    (estimate, late), slope = second(first), (second(first + 1e-6)[0] - second(first - 1e-6)[0]) / 2e-6
    errors = [np.linalg.norm(np.bincount(cluster, (zy - first * zx) @ w)) for w in (late, late + slope * early)]
    assert_allclose(found, [estimate, *errors], rtol=1e-6)


def test_every_table_is_filled_from_the_converged_replications():
    design = {"clusters": 30, "periods": 5, "rho": 0.8, "tau": 0.5, "lognormal": np.array(False)}
    with pytest.warns(jg.EstimationWarning, match="fail"):
        run = jg.simulate(study.experiment, 40, design=design)
    assert (run.values["converged"] == run.ok).all()
    for table in range(1, 14):
        cells = published_cells("verdier_ch1", f"1.{table}")
        results = dict(study.simulate_cells(cells, lambda *_, **__: run))
        assert results.keys() == set(cells.index)
        assert np.isfinite(list(results.values())).all()
    estimates, lengths = (run.values["fits"]["ab"][entry][run.ok] for entry in ("estimate", "length"))
    assert study.summarise(run, "ab", "bias", 0.8)[0] == pytest.approx(estimates.mean() - 0.8)
    ratio = lengths.mean() / 3.92 / estimates.std(ddof=1)
    assert study.summarise(run, "ab", "se_over_sd", 0.8)[0] == pytest.approx(ratio, rel=1e-3)
