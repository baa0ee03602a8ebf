"""XLA's options: how hard it works for a CPU, and what it must avoid on an accelerator."""

import functools
from typing import Any, Literal

import jax

Effort = Literal["hasty", "brisk", "lean", "moderate", "thorough"]

# The library behind XLA's matrix products is up to thirty times slower than XLA's own loops at other work.
_LIBRARY_FOR_PRODUCTS_ONLY = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
_OPTIONS = {
    "hasty": {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False, **_LIBRARY_FOR_PRODUCTS_ONLY},
    "brisk": {  # as fast as thorough code at a few passes over large arrays, in half the time to compile
        "xla_backend_optimization_level": 1,
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 1,
        **_LIBRARY_FOR_PRODUCTS_ONLY,
    },
    # The older emitters would halve the compiling here too, but make some concatenations many times slower.
    "thorough": {"xla_cpu_prefer_vector_width": 512, **_LIBRARY_FOR_PRODUCTS_ONLY},
}
_OPTIONS["moderate"] = _OPTIONS["thorough"] | {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
_OPTIONS["lean"] = _OPTIONS["moderate"] | {"xla_cpu_use_fusion_emitters": False}  # for want of such concatenations

# Products go to cuBLAS. XLA's own kernels for them fail to compile at some thin shapes in float64.
ACCELERATOR_OPTIONS: dict[str, dict[str, Any]] = {"gpu": {"xla_gpu_enable_triton_gemm": False}}


@functools.cache
def cpu_options(effort: Effort) -> dict[str, Any]:
    """Return the options for compiling several times faster, or for the fastest code, that this XLA knows."""

    def probe(number: jax.Array) -> jax.Array:
        return number

    lowered = jax.jit(probe).lower(jax.device_put(0, jax.local_devices(backend="cpu")[0]))

    def accepted(options: dict[str, Any]) -> bool:
        try:
            lowered.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    options = _OPTIONS[effort]
    return options if accepted(options) else {name: value for name, value in options.items() if accepted({name: value})}
