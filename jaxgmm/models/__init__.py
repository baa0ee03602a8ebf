"""Moment builders, in pure JAX. Each returns a `jaxgmm.core.Model` from arrays."""

from jaxgmm.models._custom import MomentFunction
from jaxgmm.models._dynamic_panel import DynamicPanel
from jaxgmm.models._exogeneity import strict_exogeneity
from jaxgmm.models._hausman import hausman
from jaxgmm.models._layout import GMMBlock, IVBlock
from jaxgmm.models._linear_iv import LinearIV
from jaxgmm.models._periods import period_groups, sargan_lags
from jaxgmm.models._poisson_dispersion import Dispersion, EffectModel
from jaxgmm.models._poisson_efficient import EfficientPoissonFE
from jaxgmm.models._poisson_fe import PoissonFE
from jaxgmm.models._static_panel import StaticPanel

__all__ = [
    "Dispersion",
    "DynamicPanel",
    "EffectModel",
    "EfficientPoissonFE",
    "GMMBlock",
    "IVBlock",
    "LinearIV",
    "MomentFunction",
    "PoissonFE",
    "StaticPanel",
    "hausman",
    "period_groups",
    "sargan_lags",
    "strict_exogeneity",
]
