import numpy as np
import pytest
from count_support import lag, last_observed, minimise, slope
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jaxgmm as jg

from support import ar1_panel

FRAME = ar1_panel(units=200, periods=6, gaps=0.04).eval("y = y + 5")
INDEX = {"unit": "id", "time": "t"}
Y, X = (FRAME.pivot(index="id", columns="t", values=name).to_numpy() for name in "yx")


def instruments(theta):
    """Return Δu, and as (N, T, m) arrays the linear instruments and the demeaned last residual."""
    u = Y - theta[0] * lag(Y) - theta[1] * X
    u = u[kept := (~np.isnan(u - lag(u))).any(axis=1)]
    change, rows = u - lag(u), np.eye(6)
    linear = [(X - lag(X))[kept], *(Y[kept, s, None] * rows[t] for t in range(2, 6) for s in range(t - 1))]
    quadratic = [last_observed(u - np.nanmean(u)) * rows[t] for t in range(2, 5)]
    return np.nan_to_num(change), *(np.nan_to_num(np.dstack(z) + 0 * change[..., None]) for z in (linear, quadratic))


def moments(theta):
    change, *blocks = instruments(theta)
    return np.einsum("nt,ntm->nm", change, np.dstack(blocks))


def gram(z):
    return np.einsum("ntm,ts,nsk->mk", z, 2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1), z)


@pytest.fixture(scope="module")
def fit():
    return jg.dynamic_panel("y ~ lag(y, 1) + x", FRAME, **INDEX, ahn_schmidt=True)


def test_two_steps_and_the_windmeijer_correction_agree_with_dense_gmm(fit):
    linear = instruments([0, 0])[1]
    pilot = minimise(lambda theta: moments(theta)[:, :11], inv(gram(linear)), [0.5, 1])
    first_weight = inv(block_diag(gram(linear), gram(instruments(pilot)[2])))
    first = minimise(moments, first_weight, pilot)
    weight = inv(omega := moments(first).T @ moments(first))
    second = minimise(moments, weight, first)
    assert_allclose(fit.params, second, rtol=1e-6)

    gamma1, gamma2 = (slope(lambda theta: moments(theta).sum(axis=0), at) for at in (first, second))
    bread, plain = inv(gamma1.T @ first_weight @ gamma1) @ gamma1.T @ first_weight, inv(gamma2.T @ weight @ gamma2)
    held = weight @ moments(second).sum(axis=0)
    effect = plain @ gamma2.T @ weight @ slope(lambda theta: moments(theta).T @ moments(theta) @ held, first)
    corrected = plain + effect @ plain + plain @ effect.T + effect @ bread @ omega @ bread.T @ effect.T
    assert_allclose(fit.cov, corrected, rtol=1e-4)
    assert (fit.j_stat.stat, fit.j_stat.df) == (pytest.approx(moments(second).sum(axis=0) @ held, rel=1e-5), 12)


def test_the_summary_tests_the_added_moments_and_the_bootstrap_runs(fit):
    summary = fit.summary()
    assert "Difference-in-Hansen, ahn_schmidt" in summary
    assert "Sargan: unavailable" in summary
    assert fit.difference_in_hansen().loc["ahn_schmidt", "df"] == 3
    assert fit.serial_correlation(1).pval < 0.001 < fit.serial_correlation(2).pval
    draws = fit.bootstrap(draws=49)
    assert_allclose(draws.std_errors, fit.std_errors, rtol=0.4)


def test_the_level_moments_of_a_system_imply_them():
    with pytest.raises(jg.EstimationError, match="imply them all"):
        jg.dynamic_panel("y ~ lag(y, 1)", ar1_panel(), **INDEX, system=True, ahn_schmidt=True)


def test_a_homoskedastic_covariance_is_refused():
    with pytest.raises(ValueError, match="no homoskedastic"):
        jg.dynamic_panel("y ~ lag(y, 1)", FRAME, **INDEX, ahn_schmidt=True, covariance="homoskedastic")
