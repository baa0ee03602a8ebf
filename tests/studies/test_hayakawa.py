import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmm as jg
from jaxgmm import core
from jaxgmm.models import period_groups, sargan_lags
from jaxgmm.studies import hayakawa
from jaxgmm.studies._tables import published_cells, standardised_difference

from support import jit


def literal_panel(units, periods, alpha, sigma2_eta, phi, rng, heterogeneous=True):
    """Section 6.1 as printed: the vector autoregression, started from eq. (30)."""
    matrix, delta = np.array([[alpha, 0.5], [0, 0.5]]), rng.uniform(0.5, 1.5, units) if heterogeneous else 1.0
    tau = {t: 0.5 + max(t - 1, 0) / (periods - 1) for t in range(-50, periods + 1)}
    effect = np.outer([1.25, 0.25], rng.normal(0, sigma2_eta**0.5, units))

    def shock(v):
        e = rng.normal(0, 0.4, units)
        return np.array([0.9 * v + e, -0.1 * v + e])

    state, path = np.linalg.solve(np.eye(2) - matrix, effect), []
    for j in range(11):
        v = rng.normal(size=units) * np.sqrt(delta * np.mean(list(tau.values())))
        state += np.linalg.matrix_power(matrix, j) @ shock(v)
    epsilon = {t: rng.normal(size=units) * np.sqrt(delta * tau[t]) for t in tau}
    for t in range(-49, periods + 1):
        state = matrix @ state + effect + shock(epsilon[t] + phi * epsilon[t - 1])
        path.append(state)
    return np.array(path[-periods - 1 :]).transpose(2, 0, 1)


def test_the_shortcut_draws_from_the_literal_design():
    units, point = 60_000, (4, 0.8, 5, 0.5)
    literal = literal_panel(units, *point, np.random.default_rng(0))
    quick = jit(
        lambda key: hayakawa.to_panel(hayakawa.draw_shocks(key, units, 10), hayakawa.loadings(*point)),
        jax.random.key(0),
    )

    def features(panel):
        """Products of the changes, which the effect would otherwise swamp, and of the first levels."""
        values = np.hstack([panel[:, 0], np.diff(panel, axis=1).reshape(units, -1)])
        return np.hstack([(values[:, :, None] * values[:, None]).reshape(units, -1), values**4])

    assert abs(z_scores(features(literal), features(np.asarray(quick)))).max() < 4


def test_rounding_does_not_change_the_samples_that_a_seed_gives():
    loads = hayakawa.loadings(7, 0.8, 5, 0.5)
    assert np.linalg.matrix_rank(loads[1]) < len(loads[1])
    assert_allclose(hayakawa.loadings(7, 0.8 + 1e-15, 5, 0.5), loads, atol=1e-11)


def z_scores(first, second):
    return (first.mean(axis=0) - second.mean(axis=0)) / np.sqrt((first.var(axis=0) + second.var(axis=0)) / len(first))


def test_every_design_has_the_published_moments_and_largest_block():
    designs = []

    class Recorded(Exception):
        pass

    def record(_, **design):
        designs.append(design)
        raise Recorded

    for table in "234":
        for _, rows in published_cells("hayakawa", table).groupby(["N", "model", "instruments"]):
            with pytest.raises(Recorded):
                next(hayakawa.simulate_cells(rows, record))
            cell, design = rows.iloc[0], designs[-1]
            build = functools.partial(hayakawa.panel_model, **{k: design[k] for k in ("system", "lags", "collapse")})
            model = jax.eval_shape(build, np.zeros((5, cell["T"] + 1, 2)))
            assert model.width == cell["m"]
            if design["collapse"]:
                with pytest.raises(ValueError, match="only moments that sum over periods"):
                    period_groups(model)
            else:
                assert np.bincount(period_groups(model)).max() == cell["m_star"]
                assert len(set(period_groups(model))) == (cell["T"] - 1) * (1 + design["system"])


def test_sargans_rule():
    assert [sargan_lags(units, 2) for units in (10, 110, 250, 500)] == [1, 2, 6, 12]
    with pytest.raises(ValueError, match="at least 1"):
        sargan_lags(100, 0)


def test_a_model_can_offer_its_own_periods():
    class Own(hayakawa.Affine):
        @property
        def moment_periods(self):
            return np.arange(12) // 4

    panel = np.zeros((6, 5, 2))
    own, plain = (
        jax.eval_shape(
            lambda kind=kind: core.Clustered(kind(hayakawa.panel_model(panel, False, None, False)), np.arange(6) // 2)
        )
        for kind in (Own, hayakawa.Affine)
    )
    assert period_groups(own).tolist() == [0] * 4 + [1] * 4 + [2] * 4
    with pytest.raises(ValueError, match="has no periods"):
        period_groups(plain)


def test_a_part_of_table_2_is_reproduced():
    cells = published_cells("hayakawa", "2").query("N == 110 and model == 'FOD' and instruments == 'all'")
    cells = cells.query("sigma2_eta == 1 and phi != 0.2")

    def simulate(replicate, **design):
        return jg.simulate(replicate, 150, design=design, device=jax.devices()[0])

    results = dict(hayakawa.simulate_cells(cells, simulate))
    cells[["simulated", "simulated_se"]] = [tuple(results[row]) for row in cells.index]
    rates = cells["measure"] != "adjusted_rand_index"
    assert (standardised_difference(cells, 150)[rates].abs() < 3.5).all()
    assert (cells["simulated"][~rates] > 0.97).all()


def test_power_curves_match_moments_simulated_from_the_literal_design():
    """Hansen's noncentrality from the paper's own drift c, and Γ and Ω from a large sample."""
    panel = literal_panel(200_000, 3, 0.2, 1, 0, np.random.default_rng(0), heterogeneous=False)
    y, x = panel[..., 0], panel[..., 1]

    def moments(values):
        return np.hstack([panel[:, : t - 1].reshape(len(y), -1) * np.diff(values)[:, [t - 2]] for t in (2, 3)])

    omega = np.cov(moments(y[:, 1:] - 0.2 * y[:, :-1] - x[:, 1:]).T)
    gamma = np.column_stack([moments(y[:, :-1]).mean(axis=0), moments(x[:, 1:]).mean(axis=0)])
    drift = -0.5 * np.array([0.9, -0.1, 0, 0, 0.9, -0.1])  # y takes 1 + βθ of each shock, and x takes θ
    whiten = np.linalg.inv(np.linalg.cholesky(omega))
    noncentrality = np.linalg.lstsq(whiten @ gamma, whiten @ drift)[1][0]

    shifts = np.array([0, 5, 10, 20])
    curves = hayakawa.power_curves(3, 0.2, shifts=shifts)
    assert_allclose(curves.loc[0], 0.05)
    expected = stats.ncx2.sf(stats.chi2.isf(0.05, 4), 4, shifts[1:] ** 2 * noncentrality)
    assert_allclose(curves["2step J"][1:], expected, atol=0.03)
    assert_allclose(curves["2step J_diag"], curves["2step J"], atol=0.02)
