"""Moment builders, in pure JAX. Each returns a `jaxgmm.core.Model` from arrays."""

from jaxgmm.models._custom import MomentFunction
from jaxgmm.models._dynamic_panel import DynamicPanel
from jaxgmm.models._layout import GMMBlock, IVBlock
from jaxgmm.models._linear_iv import LinearIV

__all__ = ["DynamicPanel", "GMMBlock", "IVBlock", "LinearIV", "MomentFunction"]
