"""Moment builders, in pure JAX. Each returns a `jaxgmm.core.Model` from arrays."""

from jaxgmm.models._ahn_schmidt import AhnSchmidt
from jaxgmm.models._clustered_autoregression import ClusteredAutoregression
from jaxgmm.models._clustered_panel import ClusteredPanel
from jaxgmm.models._count_panel import CountPanel
from jaxgmm.models._custom import MomentFunction
from jaxgmm.models._dynamic_panel import DynamicPanel
from jaxgmm.models._exogeneity import strict_exogeneity
from jaxgmm.models._hausman import hausman
from jaxgmm.models._layout import GMMBlock, IVBlock
from jaxgmm.models._linear_iv import LinearIV
from jaxgmm.models._moving_clusters import MovingClusters
from jaxgmm.models._optimal import estimate_optimal
from jaxgmm.models._periods import period_groups, sargan_lags
from jaxgmm.models._poisson_dispersion import Dispersion, EffectModel
from jaxgmm.models._poisson_efficient import EfficientPoissonFE
from jaxgmm.models._poisson_fe import PoissonFE
from jaxgmm.models._static_panel import StaticPanel
from jaxgmm.models._stationary import StationaryInstruments

__all__ = [
    "AhnSchmidt",
    "ClusteredAutoregression",
    "ClusteredPanel",
    "CountPanel",
    "Dispersion",
    "DynamicPanel",
    "EffectModel",
    "EfficientPoissonFE",
    "GMMBlock",
    "IVBlock",
    "LinearIV",
    "MomentFunction",
    "MovingClusters",
    "PoissonFE",
    "StaticPanel",
    "StationaryInstruments",
    "estimate_optimal",
    "hausman",
    "period_groups",
    "sargan_lags",
    "strict_exogeneity",
]
