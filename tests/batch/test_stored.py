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
        fits = [values["hac"], values["two-way"].fit, jg.core.estimate(run.design["model"])]
        return [values["test"].stat, *(fit.with_covariance("sandwich").std_errors[0] for fit in fits)]

    stored = pickle.loads((DATA / "simulation_v1.pickle").read_bytes())
    assert_allclose(figures(stored), figures(stored_studies.simulation()), rtol=1e-8, equal_nan=False)


def test_a_stored_bootstrap_resumes_on_the_same_data_only(tmp_path):
    folder = shutil.copytree(DATA / "bootstrap_v1", tmp_path / "copy")
    with pytest.raises(ValueError, match="holds another study"):
        stored_studies.bootstrap(29, folder, scale=2.0)
    assert_allclose(stored_studies.bootstrap(29, folder).draws, stored_studies.bootstrap(29).draws, rtol=1e-8)
    assert jg.read_checkpoint(folder).replications == 29
