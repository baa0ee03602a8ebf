"""The pure half of each front end, against the labelled call."""

import jax
import numpy as np
import pytest
from front_ends import FITS, KEYS, sample
from numpy.testing import assert_allclose

import jaxgmm as jg


def pure(fit, *samples):
    with jax.enable_x64(True):
        stacked = jax.tree.map(lambda *values: np.stack(values), *samples)
        found = jax.jit(jax.vmap(fit._fitted.specification.fit))(stacked)
        return jax.device_get((found.params, found.cov, found.status))


@pytest.mark.parametrize("name", FITS)
def test_a_specification_fits_other_values_as_the_labelled_call_does(name):
    fits = [FITS[name](sample(seed)) for seed in (0, 1)]
    columns = [fit._fitted.specification.columns for fit in fits]
    params, cov, status = pure(fits[0], *columns, {term: values * 0 for term, values in columns[0].items()})
    assert not np.allclose(*params[:2])
    for at, fit in enumerate(fits):
        assert_allclose(params[at], fit.params, rtol=1e-6)
        assert_allclose(cov[at], fit._fitted.fit.unmasked_cov, rtol=1e-5)
    assert status.astype(bool).tolist() == [False, False, True]


def test_an_iteration_without_a_root_fails_the_pure_fit():
    with pytest.warns(jg.EstimationWarning, match="no root"):
        fit = jg.clustered_panel("y ~ lag(y, 1) + x", sample(0), **KEYS, estimator="iterated", max_rounds=1)
    params, _, status = pure(fit, fit._fitted.specification.columns)
    assert np.isnan(params).all()
    assert status == jg.core.Status.NOT_CONVERGED


def test_a_column_of_another_length_is_refused():
    specification = jg.iv("y ~ x", sample(0))._fitted.specification
    with pytest.raises(ValueError, match=r"y needs shape \(570,\)"):
        specification.fit(specification.columns | {"y": np.zeros(569)})
