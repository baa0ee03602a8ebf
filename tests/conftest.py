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

import jax  # noqa: E402
import pytest  # noqa: E402

jax.devices()
del os.environ["XLA_FLAGS"], os.environ["PJRT_NPROC"]


@pytest.fixture(autouse=True)
def float64(request):
    """The pure layers follow their inputs, so test them in float64. The front end must manage by itself."""
    with jax.enable_x64("frames" not in request.path.parts):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    yield
    jax.clear_caches()
