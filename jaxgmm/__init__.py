"""GMM estimation on JAX.

The names here work on frames and return NumPy or pandas. `core`, `models` and `inference` are the same engine
in pure JAX, for use inside `jit`, `vmap` and `simulate`.
"""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from jaxgmm import core, inference, models, random
from jaxgmm.batch import Simulation, read_checkpoint, simulate, simulate_grid
from jaxgmm.core import EstimationError, EstimationWarning
from jaxgmm.runtime import cache_compilations, describe_devices

if TYPE_CHECKING:
    from jaxgmm import plots as plots
    from jaxgmm.frames.counts._call import count_panel
    from jaxgmm.frames.data._datasets import load_arellano_bond
    from jaxgmm.frames.dynamic._call import dynamic_panel
    from jaxgmm.frames.iv._call import iv
    from jaxgmm.frames.optimal._clustered_call import clustered_panel
    from jaxgmm.frames.optimal._moving_call import moving_clusters
    from jaxgmm.frames.own._call import gmm
    from jaxgmm.frames.panels._styles import GMMStyle, IVStyle
    from jaxgmm.frames.poisson._call import poisson_fe
    from jaxgmm.frames.results._compare import compare
    from jaxgmm.frames.results._result import Result
    from jaxgmm.frames.static._call import static_panel
    from jaxgmm.frames.static._exogeneity_call import strict_exogeneity

__version__ = version("jaxgmm")

# Imported on first use, so that a simulation need not wait for pandas and formulaic.
_FRONT_END = {
    "GMMStyle": "panels._styles",
    "IVStyle": "panels._styles",
    "Result": "results._result",
    "clustered_panel": "optimal._clustered_call",
    "compare": "results._compare",
    "count_panel": "counts._call",
    "dynamic_panel": "dynamic._call",
    "gmm": "own._call",
    "iv": "iv._call",
    "load_arellano_bond": "data._datasets",
    "moving_clusters": "optimal._moving_call",
    "poisson_fe": "poisson._call",
    "static_panel": "static._call",
    "strict_exogeneity": "static._exogeneity_call",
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
