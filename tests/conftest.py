import os
from importlib.metadata import version

# Compiling takes most of the tests' time, and these flags cut it severalfold. Subprocesses do not inherit them.
FLAGS = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):  # later releases abort on it
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ["XLA_FLAGS"] = os.environ["TEST_XLA_FLAGS"] = FLAGS
# With one thread in its pool, JAX's CPU runtime cannot deadlock in batched factorisations.
os.environ["PJRT_NPROC"] = "1"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Subprocesses inherit this, so no test touches the user's cache. Those of the cache name a folder of their own.
os.environ["JAXGMM_CACHE"] = "off"

import jax  # noqa: E402
import pytest  # noqa: E402

jax.devices()
del os.environ["XLA_FLAGS"], os.environ["PJRT_NPROC"]

# Starts of test ids. Mostly whole files, since the tests of a file share compiled programs.
SLOW = """
batch/test_draws batch/test_processes batch/test_stored
core/test_implicit core/test_weighted_chi2
inference/test_bootstrap inference/test_diagnostics inference/test_diagonal_j inference/test_weak
inference/test_misleading_defaults frames/results/test_weak
models/counts/test_coverage models/optimal/test_coverage
frames/families/counts/ frames/families/dynamic/test_ahn_schmidt frames/families/optimal/ frames/families/own/
frames/families/poisson/ frames/families/static/ frames/fitting/
frames/formulas/test_endogeneity frames/formulas/test_identification frames/functions/test_user_functions
frames/results/test_derived frames/results/test_nested
frames/results/test_prediction frames/results/test_results frames/results/test_storage frames/test_pitfalls
runtime/test_environment runtime/test_stand_in
studies/ test_accelerators test_cli.py::test_example test_docs.py::test_examples test_notebooks test_plots
"""


def pytest_addoption(parser):
    parser.addoption("--every-cell", action="store_true", help="also run the slowest cells of the table of options")


def pytest_itemcollected(item):
    if item.nodeid.removeprefix("tests/").startswith(tuple(SLOW.split())):
        item.add_marker("slow")


@pytest.fixture(autouse=True)
def float64(request):
    """The pure layers follow their inputs, so test them in float64. The front end must manage by itself."""
    with jax.enable_x64("frames" not in request.path.parts):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    yield
    jax.clear_caches()
