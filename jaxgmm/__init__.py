"""GMM estimation on JAX.

The names here work on frames and return NumPy or pandas. `core`, `models` and `inference` are the same engine
in pure JAX, for use inside `jit`, `vmap` and `simulate`.
"""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from jaxgmm import core, inference, models, random
from jaxgmm.batch import Simulation, read_checkpoint, simulate, simulate_grid
from jaxgmm.core import HAC, EstimationError, EstimationWarning
from jaxgmm.runtime import cache_compilations, describe_devices

if TYPE_CHECKING:
    from jaxgmm import plots as plots
    from jaxgmm.frames.counts import count_panel
    from jaxgmm.frames.data import load_arellano_bond
    from jaxgmm.frames.dynamic import dynamic_panel
    from jaxgmm.frames.iv import iv
    from jaxgmm.frames.optimal import clustered_panel, moving_clusters
    from jaxgmm.frames.own import gmm, minimum_distance, nonlinear_iv, simulated_moments
    from jaxgmm.frames.panels import GMMStyle, IVStyle
    from jaxgmm.frames.poisson import poisson_fe
    from jaxgmm.frames.results import Result, compare
    from jaxgmm.frames.stata import from_stata
    from jaxgmm.frames.static import static_panel, strict_exogeneity

__version__ = version("jaxgmm")

# Imported on first use, so that a simulation need not wait for pandas and formulaic.
_FRONT_END = {
    "GMMStyle": "panels",
    "IVStyle": "panels",
    "Result": "results",
    "clustered_panel": "optimal",
    "compare": "results",
    "count_panel": "counts",
    "dynamic_panel": "dynamic",
    "from_stata": "stata",
    "gmm": "own",
    "iv": "iv",
    "load_arellano_bond": "data",
    "minimum_distance": "own",
    "moving_clusters": "optimal",
    "nonlinear_iv": "own",
    "poisson_fe": "poisson",
    "simulated_moments": "own",
    "static_panel": "static",
    "strict_exogeneity": "static",
}

__all__ = [
    "HAC",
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
    "from_stata",
    "gmm",
    "inference",
    "iv",
    "load_arellano_bond",
    "minimum_distance",
    "models",
    "moving_clusters",
    "nonlinear_iv",
    "poisson_fe",
    "random",
    "read_checkpoint",
    "simulate",
    "simulate_grid",
    "simulated_moments",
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
