"""GMM estimation on JAX.

The names here work on frames and return NumPy or pandas. `core`, `models` and `inference` are the same engine
in pure JAX, for use inside `jit`, `vmap` and `simulate`.
"""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from jaxgmm import core, inference, models, random
from jaxgmm.batch import Simulation, cache_compilations, describe_devices, read_checkpoint, simulate, simulate_grid
from jaxgmm.core._errors import EstimationError, EstimationWarning

if TYPE_CHECKING:
    from jaxgmm import plots as plots
    from jaxgmm.frames._clustered_panel import clustered_panel
    from jaxgmm.frames._compare import compare
    from jaxgmm.frames._count_panel import count_panel
    from jaxgmm.frames._datasets import load_arellano_bond
    from jaxgmm.frames._dynamic_panel import dynamic_panel
    from jaxgmm.frames._gmm import gmm
    from jaxgmm.frames._iv import iv
    from jaxgmm.frames._moving_clusters import moving_clusters
    from jaxgmm.frames._poisson_fe import poisson_fe
    from jaxgmm.frames._result import Result
    from jaxgmm.frames._static_panel import static_panel
    from jaxgmm.frames._strict_exogeneity import strict_exogeneity
    from jaxgmm.frames._styles import GMMStyle, IVStyle

__version__ = version("jaxgmm")

# Imported on first use, so that a simulation need not wait for pandas and formulaic.
_FRONT_END = {
    "GMMStyle": "_styles",
    "IVStyle": "_styles",
    "Result": "_result",
    "clustered_panel": "_clustered_panel",
    "compare": "_compare",
    "count_panel": "_count_panel",
    "dynamic_panel": "_dynamic_panel",
    "gmm": "_gmm",
    "iv": "_iv",
    "load_arellano_bond": "_datasets",
    "moving_clusters": "_moving_clusters",
    "poisson_fe": "_poisson_fe",
    "static_panel": "_static_panel",
    "strict_exogeneity": "_strict_exogeneity",
}

__all__ = [
    "EstimationError",
    "EstimationWarning",
    "GMMStyle",
    "IVStyle",
    "Result",
    "Simulation",
    "cache_compilations",
    "clustered_panel",
    "compare",
    "core",
    "count_panel",
    "describe_devices",
    "dynamic_panel",
    "gmm",
    "inference",
    "iv",
    "load_arellano_bond",
    "models",
    "moving_clusters",
    "poisson_fe",
    "random",
    "read_checkpoint",
    "simulate",
    "simulate_grid",
    "static_panel",
    "strict_exogeneity",
]


def __getattr__(name: str) -> Any:
    if name == "plots":  # not in __all__, since it needs matplotlib
        return import_module("jaxgmm.plots")
    if name not in _FRONT_END:
        raise AttributeError(f"module 'jaxgmm' has no attribute {name!r}")
    return getattr(import_module(f"jaxgmm.frames.{_FRONT_END[name]}"), name)


def __dir__() -> list[str]:
    return __all__
