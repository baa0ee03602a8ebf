import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxgmm.core._distributions import chi2_isf, chi2_sf, f_isf, f_sf, noncentral_chi2_isf

from support import jit

TAILS = np.array([1 - 1e-6, 0.9, 0.5, 0.05, 1e-5, 1e-20, 1e-100])


def test_chi2_tail_is_accurate_far_out():
    df, tail = (grid.ravel() for grid in np.meshgrid([1, 2, 7, 100, 3000], [*TAILS, 1e-280]))
    x = stats.chi2.isf(tail, df)
    exact = [float(mpmath.gammainc(k / 2, v / 2, regularized=True)) for k, v in zip(df.tolist(), x, strict=True)]
    assert_allclose(jit(chi2_sf, x, df), exact, rtol=1e-10)


def test_f_tail_is_accurate_far_out():
    df1, df2, x = (grid.ravel() for grid in np.meshgrid([1, 3, 40], [1, 5, 60, 1e4], [1e-12, 0.3, 1, 4, 30, 500]))
    with mpmath.workdps(40):  # SciPy 1.14 is off by 4e-7 at the smallest x
        tails = [(b / 2, a / 2, 0, b / (b + a * mpmath.mpf(v))) for a, b, v in np.c_[df1, df2, x].tolist()]
        exact = np.array([float(mpmath.betainc(*tail, regularized=True)) for tail in tails])
    assert exact[exact > 1e-300].min() < 1e-200
    assert_allclose(jit(f_sf, x, df1, df2), exact, rtol=1e-9, atol=1e-300)


def test_critical_values_invert_the_tails():
    df1, df2, tail = (grid.ravel() for grid in np.meshgrid([1, 4, 500], [2, 30, 5000], TAILS[1:]))
    assert_allclose(stats.chi2.sf(jit(chi2_isf, tail, df1), df1), tail, rtol=1e-8)
    assert_allclose(stats.f.sf(jit(f_isf, tail, df1, df2), df1, df2), tail, rtol=1e-8)


def test_edges():
    x = np.array([-1, 0, np.inf, np.nan])
    assert_allclose(chi2_sf(x, 3), [1, 1, 0, np.nan])
    assert_allclose(f_sf(x, 3, 5), [1, 1, 0, np.nan])
    assert np.isnan([chi2_sf(1.0, 0), f_sf(1.0, 1, 0), f_isf(0.05, 1, -2)]).all()


@pytest.mark.parametrize("df", [1.0, 1.7, 2.5, 11.3, 400.0, 5000.0])
def test_the_noncentral_critical_value(df):
    found = noncentral_chi2_isf(0.05, jnp.asarray(df), jnp.asarray(10 * df))
    np.testing.assert_allclose(found, stats.ncx2.isf(0.05, df, 10 * df), rtol=1e-10)


@pytest.mark.parametrize("function", [lambda x, df: chi2_sf(x, df), lambda x, df: f_isf(x, 1, df)])
def test_no_loop_is_open_ended(function):
    assert "while" not in str(jax.make_jaxpr(function)(0.05, 7.0))
