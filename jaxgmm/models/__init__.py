"""Moment builders, in pure JAX. Each returns a `jaxgmm.core.Model` from arrays."""

from jaxgmm.core import promote_as_numpy
from jaxgmm.models.counts import CountPanel, StationaryInstruments
from jaxgmm.models.dynamic import AhnSchmidt
from jaxgmm.models.linear import DynamicPanel, GMMBlock, IVBlock, LinearIV, period_groups, sargan_lags
from jaxgmm.models.optimal import ClusteredAutoregression, ClusteredPanel, MovingClusters, estimate_optimal
from jaxgmm.models.own import MinimumDistance, MomentFunction, NonlinearIV, SimulatedMoments
from jaxgmm.models.poisson import Dispersion, EffectModel, EfficientPoissonFE, PoissonFE
from jaxgmm.models.static import StaticPanel, hausman, strict_exogeneity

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
    "MinimumDistance",
    "MomentFunction",
    "MovingClusters",
    "NonlinearIV",
    "PoissonFE",
    "SimulatedMoments",
    "StaticPanel",
    "StationaryInstruments",
    "estimate_optimal",
    "hausman",
    "period_groups",
    "sargan_lags",
    "strict_exogeneity",
]
promote_as_numpy(__name__)
