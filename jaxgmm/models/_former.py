"""Stands in for the modules in which pickled simulations look for the classes in their designs and values."""

import sys
from typing import Any

from jaxgmm.core import Moments

_MODULES = """
ahn_schmidt clustered_autoregression clustered_panel count_panel custom dynamic_panel exogeneity instruments layout
linear_iv members moving_clusters optimal packing poisson_dispersion poisson_efficient poisson_fe poisson_panel
state_process static_panel stationary
"""
sys.modules.update({f"jaxgmm.models._{name}": sys.modules[__name__] for name in _MODULES.split()})


class TwoWayMoments(Moments):
    def __setstate__(self, state: dict[str, Any]) -> None:
        dependence = __getattr__("TwoWay")(state["crossed"], center=state["center"])
        vars(self).update(model=state["model"], dependence=dependence, counts=state["counts"], shift=state["shift"])


def __getattr__(name: str) -> Any:
    for path, module in list(sys.modules.items()):
        if path.startswith("jaxgmm.models.") and getattr(vars(module).get(name), "__module__", None) == path:
            return vars(module)[name]
    raise AttributeError(name)
