import pickle
import shutil
from pathlib import Path

import jax
import pytest
import stored_studies
from numpy.testing import assert_allclose

import jaxgmm as jg

DATA = Path(__file__).parents[1] / "data"


def test_a_stored_simulation_opens_with_the_fits_and_models_in_it():
    def figures(run):
        values = jax.tree.map(lambda leaf: leaf[0], run.values)
        fits = [values["hac"], jg.core.estimate(run.design["model"])]
        errors = [fit.with_covariance("sandwich").std_errors[0] for fit in fits]
        return [values["test"].stat, values["two-way"].fit.final.params[0], *errors]

    stored = pickle.loads((DATA / "simulation_v1.pickle").read_bytes())
    assert_allclose(figures(stored), figures(stored_studies.simulation()), rtol=1e-8, equal_nan=False)
    moving = jax.tree.map(lambda leaf: leaf[0], stored.values["two-way"].fit)  # it keeps the variance that it had
    assert_allclose(moving.with_covariance("sandwich").cov, moving.cov, rtol=1e-8, equal_nan=False)


def test_a_stored_bootstrap_resumes_on_the_same_data_only(tmp_path):
    folder = shutil.copytree(DATA / "bootstrap_v1", tmp_path / "copy")
    with pytest.raises(ValueError, match="holds another study"):
        stored_studies.bootstrap(29, folder, scale=2.0)
    assert_allclose(stored_studies.bootstrap(29, folder).draws, stored_studies.bootstrap(29).draws, rtol=1e-8)
    assert jg.read_checkpoint(folder).replications == 29


def test_a_bootstrap_is_known_by_its_draws_and_not_by_the_last_bits_of_its_fit(tmp_path):
    first = stored_studies.bootstrap(29, tmp_path)
    longer = stored_studies.bootstrap(99, tmp_path, scale=1 + 1e-12)
    assert longer.draws[:29].equals(first.draws)
    with pytest.raises(ValueError, match="bootstrap of another fit or other data") as refusal:
        stored_studies.bootstrap(99, tmp_path, scale=1.001)
    assert len(str(refusal.value).replace(str(tmp_path), "")) < 300
