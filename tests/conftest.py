"""Which tests run, and how they compile."""

import gc
import os
import shutil
import tempfile
from importlib.metadata import version

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

from jaxgmm.core.tracing import internals

# Starts of test ids. The quick tests call something in every folder of the package.
QUICK = """
batch/test_checkpoint.py::test_another_study batch/test_simulate
core/test_batching core/test_implicit.py::test_a_second_derivative core/test_linalg
frames/chunks/test_files.py::test_only_the_columns
frames/data/ frames/formulas/test_dialects frames/functions/test_frozen.py::test_the_same_function
frames/families/counts/test_count_panel.py::test_each_label
frames/families/dynamic/test_ahn_schmidt.py::test_two_steps
frames/families/optimal/test_clustered_panel.py::test_the_result_is_labelled
frames/families/own/test_numerical.py::test_the_errors_of_an_iv_median
frames/families/stata/test_from_stata.py::test_reference_values_and_the_printed_call[ab_diff_1step
frames/fitting/test_jackknife.py::test_every_step_is_repeated[one_step]
frames/fitting/test_refit.py::test_a_refit_equals_the_labelled_call[own]
frames/results/test_derived.py::test_derived_quantities frames/results/test_nested.py::test_a_restricted_fit_keeps
frames/results/test_tables.py::test_names_stay_text
frames/results/test_storage.py::test_format_2 frames/results/test_wild_bootstrap.py::test_least_squares
frames/test_reference.py::test_fit[ab_sys_fod_collapse] frames/test_reference.py::test_fit[absorb_cigarettes
frames/test_reference.py::test_fit[gel_mroz_el] frames/test_reference.py::test_fit[hac_panel
frames/test_reference.py::test_fit[iv_mroz_cue_robust] frames/test_reference.py::test_fit[poisson_fe
frames/test_reference.py::test_fit[weak_patents frames/test_reference.py::test_the_readme
runtime/test_collector runtime/test_devices runtime/test_fingerprint runtime/test_private_functions
runtime/test_programs.py::test_a_program_is_found_again studies/test_su_zhang_wei.py::test_the_design
test_cli.py::test_replicate test_docs.py::test_links test_layers test_plots.py::test_size
"""
AS_USERS = """
test_cli.py::test_example test_docs.py::test_examples_run_without_warnings[README]
studies/test_su_zhang_wei.py::test_size_and_power studies/test_verdier_ch3.py::test_a_published_design
frames/fitting/test_compilation.py::test_sharing_a_large_fit
frames/fitting/test_refit.py::test_a_refit_equals_the_labelled_call[dynamic]
"""
# What CI has no time for: notebooks, simulated size and coverage, and the dearest cases of some tables.
LONG = """
test_notebooks.py::test_it_runs studies/ models/counts/test_coverage models/optimal/test_coverage.py::test_recovery
models/poisson/test_poisson.py::test_recovery models/own/test_random_functions
core/test_variance.py::test_only_the_double core/test_dependence.py::test_cosine_laws
core/test_derivatives.py::test_moments_with_derivatives_one_way_only_have_every_variance_and_test[cue
frames/results/test_wild_bootstrap.py::test_a_refit_on_fewer frames/results/test_wild_bootstrap.py::test_a_nonlinear_re
frames/results/test_weak.py::test_a_nonlinear_set frames/results/test_results.py::test_a_long_bootstrap
frames/results/test_nested.py::test_a_bound_that frames/results/test_results.py::test_bootstrap_tests_and_intervals
frames/families/counts/test_count_panel.py::test_weights_and frames/families/poisson/test_across_units.py::test_the_user
core/test_implicit.py::test_two_steps_with_a_chosen core/test_implicit.py::test_iterated_gmm_with_weights
inference/test_diagnostics.py::test_rank_test_has inference/test_diagnostics.py::test_serial_correlation_tests_have
inference/test_restrictions.py::test_fixed_g_tests_have inference/test_restrictions.py::test_simulated_law_restores
inference/test_bootstrap.py::test_a_bootstrap_nests inference/test_misleading_defaults
inference/test_diagonal_j.py::test_size_holds inference/test_diagonal_j.py::test_local_power
frames/families/own/test_numerical.py::test_intervals_cover frames/families/own/test_indirect
frames/test_reference.py::test_fit[weak_euler frames/test_reference.py::test_fit[weak_hall
frames/fitting/test_option_table.py::test_what_is_listed frames/fitting/test_refit_methods.py::test_a_bootstrap_in
frames/chunks/test_agreement.py::test_the_methods frames/chunks/test_hosts.py::test_a_process_that_is_lost
"""
LONG_CASES = {
    "frames/chunks/test_agreement.py::test_files_give_the_fit_the_warnings_and_the_summary": (
        "difference iv, liml gmm,"
    ),
    "frames/families/own/test_complex_and_guarded.py::test_a_guard_holds_in_the_double_correction": "by_gmm-options1",
    "frames/families/own/test_numerical.py::test_smooth_moments_give_what_autodiff_does": "{'estimator' {'cluster'",
    "frames/fitting/test_compilation.py::test_padding_changes_no_result": "clustered",
    "frames/fitting/test_option_table.py::test_a_refit_with_all_its_changes_is_the_call_with_them": (
        "clustered count nonlinear"
    ),
    "frames/fitting/test_refit.py::test_a_subsample_or_other_zero_units_compile_nothing": "clustered counts",
    "frames/fitting/test_refit_methods.py::test_every_number_of_a_result_is_that_of_its_refit": (
        "absorbed clustered counts distance dynamic likelihood moving nonlinear poisson static"
    ),
    "frames/fitting/test_refit_methods.py::test_one_program_serves_a_grid_of_sizes_and_instruments": "given1 given2",
    "frames/results/test_results.py::test_the_whole_engine_works_on_a_system_panel": "iterated",
}
LONG += " ".join(f"{test}[{case}" for test, cases in LONG_CASES.items() for case in cases.split())
MARKERS = {"quick": QUICK, "as_users": AS_USERS, "long": LONG}
JAX_CACHE = "JAX_COMPILATION_CACHE_DIR"


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="run every test, not only the quick ones")
    parser.addoption("--every-cell", action="store_true", help="also cross every method and option with every model")
    parser.addoption("--as-users", action="store_true", help="compile with XLA's default flags, as users do")


def pytest_configure(config):
    option = config.option
    if not (option.full or option.markexpr or option.keyword or option.file_or_dir):
        option.markexpr = "as_users" if option.as_users else "quick"
    os.environ["JAXGMM_CACHE"] = "off"  # the user's. Its tests name a folder of their own
    if option.as_users:
        use_jaxs_cache(None)
    else:
        compile_quickly(config)


def compile_quickly(config):
    """Compiling takes most of the tests' time. Workers and subprocesses inherit the variables."""
    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
    if version("jaxlib").startswith("0.10."):  # later releases abort on it
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
    if JAX_CACHE not in os.environ:
        folder = tempfile.mkdtemp(prefix="jaxgmm-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        use_jaxs_cache(folder)
    for name, value in {"jax_persistent_cache_min_compile_time_secs": 0, "jax_traceback_in_locations_limit": 0}.items():
        os.environ[name.upper()] = str(value)
        jax.config.update(name, value)


def use_jaxs_cache(folder):
    internals.move_jaxs_cache(folder)
    if folder:
        os.environ[JAX_CACHE] = folder
    else:
        os.environ.pop(JAX_CACHE, None)


def pytest_itemcollected(item):
    for marker, starts in MARKERS.items():
        if item.nodeid.removeprefix("tests/").startswith(tuple(starts.split())):
            item.add_marker(marker)


def pytest_sessionstart():
    """With one thread in its pool, JAX's CPU runtime cannot deadlock in batched factorisations."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PJRT_NPROC", "1")
        jax.devices()


def pytest_collection_finish():
    """Tracing makes so many objects that the collector would search the imported modules again and again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def float64(request):
    """The pure layers follow their inputs, so test them in float64. The front end must manage by itself."""
    with jax.enable_x64("frames" not in request.path.parts):
        yield


@pytest.fixture(autouse=True, scope="module")
def _compiled_programs(request):
    """JAX's cache replaces jaxgmm's own handling of machine code, so the folders that test that go without it."""
    folder = os.environ.get(JAX_CACHE)
    if request.path.parent.name in ("batch", "runtime"):
        use_jaxs_cache(None)
    yield
    use_jaxs_cache(folder)
    jax.clear_caches()  # each program holds memory maps, of which a process may have only so many
    gc.collect()
