"""GMM estimation on JAX.

The names here work on frames and return NumPy or pandas. `core`, `models` and `inference` are the same engine
in pure JAX, for use inside `jit`, `vmap` and `simulate`.
"""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from jaxgmm import core, former, inference, models, random
from jaxgmm.batch import Simulation, compile_for, read_checkpoint, simulate, simulate_grid
from jaxgmm.core import HAC, Dependence, EstimationError, EstimationWarning
from jaxgmm.core.sampling import Conley
from jaxgmm.runtime import cache_compilations, describe_devices
from jaxgmm.tables import LaTeX

if TYPE_CHECKING:
    from jaxgmm import plots as plots
    from jaxgmm.frames.data import load_arellano_bond
    from jaxgmm.frames.families.counts import count_panel
    from jaxgmm.frames.families.dynamic import dynamic_panel
    from jaxgmm.frames.families.iv import iv
    from jaxgmm.frames.families.optimal import clustered_panel, moving_clusters
    from jaxgmm.frames.families.own import gmm, indirect_inference, minimum_distance, nonlinear_iv, simulated_moments
    from jaxgmm.frames.families.poisson import poisson_fe
    from jaxgmm.frames.families.stata import from_stata, stata_if
    from jaxgmm.frames.families.static import static_panel, strict_exogeneity
    from jaxgmm.frames.panels import GMMStyle, IVStyle
    from jaxgmm.frames.results import Result, compare

__version__ = version("jaxgmm")
former.answer_to_former_names()
former.upgrade_fields()

# Imported on first use, so that a simulation need not wait for pandas and formulaic.
_FRONT_END = {
    "GMMStyle": "panels",
    "IVStyle": "panels",
    "Result": "results",
    "clustered_panel": "families.optimal",
    "compare": "results",
    "count_panel": "families.counts",
    "dynamic_panel": "families.dynamic",
    "from_stata": "families.stata",
    "gmm": "families.own",
    "indirect_inference": "families.own",
    "iv": "families.iv",
    "load_arellano_bond": "data",
    "minimum_distance": "families.own",
    "moving_clusters": "families.optimal",
    "nonlinear_iv": "families.own",
    "poisson_fe": "families.poisson",
    "simulated_moments": "families.own",
    "stata_if": "families.stata",
    "static_panel": "families.static",
    "strict_exogeneity": "families.static",
}

__all__ = [
    "HAC",
    "Conley",
    "Dependence",
    "EstimationError",
    "EstimationWarning",
    "GMMStyle",
    "IVStyle",
    "LaTeX",
    "Result",
    "Simulation",
    "cache_compilations",
    "clustered_panel",
    "compare",
    "compile_for",
    "core",
    "count_panel",
    "describe_devices",
    "dynamic_panel",
    "from_stata",
    "gmm",
    "indirect_inference",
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
    "stata_if",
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
