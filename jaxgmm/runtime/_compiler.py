"""How XLA compiles for a CPU, and the cache that keeps compiled programs between processes."""

import functools
import os
from pathlib import Path
from typing import Any, Literal

import jax
from jax.experimental.compilation_cache import compilation_cache

Effort = Literal["hasty", "brisk", "thorough"]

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


def cache_compilations(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that later processes skip compiling them. Return the folder.

    This turns on JAX's persistent cache for the whole process. Whoever can write to the folder can run code as you.

    Args:
        folder: by default `jaxgmm` in the user's cache directory. It is safe to delete.
    """
    if folder is None:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "jaxgmm")
    if not isinstance(folder, str | os.PathLike) or folder == "":
        raise TypeError(f"folder must be a path, not {folder!r}.")
    path = Path(folder).expanduser().absolute()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not os.access(path, os.W_OK):
        raise PermissionError(f"Cannot write to {path}. Choose another folder.")
    compilation_cache.reset_cache()  # JAX decides whether there is a cache at its first compilation
    compilation_cache.set_cache_dir(str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return path
