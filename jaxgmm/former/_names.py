"""The modules in which pickles look for what has since moved."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any, TypeVar

Named = TypeVar("Named")

# Part of the format of results, so they are still written. Each with the module that defines it today.
_STORED = {
    "frames._compare.restore": "tables._typesetting.restore",
    "frames._diagonal_j.WeightedTestResult": "frames.results._diagonal_j.WeightedTestResult",
    "frames._report.TestResult": "frames.results._report.TestResult",
    "frames._storage.rebuild": "frames.storage._plain.rebuild",
    "frames._storage.restore": "frames.results._storage.restore",
    "frames._styles.GMMStyle": "frames.panels._styles.GMMStyle",
    "frames._styles.IVStyle": "frames.panels._styles.IVStyle",
    "HAC": "core.sampling._hac.HAC",
}
_MOVED = {
    "core._dependence.Bartlett": "core.Kernel",
    "core.sampling._two_way.TwoWay": "core.MultiWay",
    "frames.poisson._absorbed._AbsorbedRefit": "frames.results.Refit",
    "models._moving_clusters.TwoWayMoments": "core.Moments",
    "models.own._function._PartlyFixed": "models.shared._parameters._PartlyFixed",
    "models.optimal._moving_clusters.TwoWay": "models.optimal._moving_clusters.SamePeriod",
}
# The first release had these side by side in `models`. Their classes have kept their names.
_FLAT_MODELS = """
ahn_schmidt clustered_autoregression clustered_panel count_panel custom dynamic_panel exogeneity instruments layout
linear_iv members moving_clusters optimal packing poisson_dispersion poisson_efficient poisson_fe poisson_panel
state_process static_panel stationary
"""


def keeps_stored_name(member: Named) -> Named:
    """Have pickles name a function or class as the format does, wherever it is defined."""
    place = f"{member.__module__}.{member.__name__}".removeprefix("jaxgmm.")  # pyright: ignore
    (stored,) = (old for old, new in _STORED.items() if new == place)
    member.__module__ = f"jaxgmm.{stored}".rpartition(".")[0]
    return member


def answer_to_former_names() -> None:
    """Give each former module a stand-in, which imports nothing until a pickle asks."""
    modules = {f"jaxgmm.{old}".rpartition(".")[0] for old in _STORED | _MOVED} - {"jaxgmm"}
    for module in modules | {f"jaxgmm.models._{name}" for name in _FLAT_MODELS.split()}:
        vars(sys.modules.setdefault(module, ModuleType(module)))["__getattr__"] = partial(_find, module)


def _find(module: str, name: str) -> Any:
    if new := (_STORED | _MOVED).get(f"{module}.{name}".removeprefix("jaxgmm.")):
        home, _, attribute = f"jaxgmm.{new}".rpartition(".")
        return getattr(import_module(home), attribute)
    if module.startswith("jaxgmm.models._"):
        for path, home in list(sys.modules.items()):
            if path.startswith("jaxgmm.models.") and getattr(vars(home).get(name), "__module__", None) == path:
                return vars(home)[name]
    raise AttributeError(f"module {module!r} has no attribute {name!r}")
