"""Poisson fixed effects, and the efficient alternative."""

from jaxgmm.models.poisson._absorbed import AbsorbedPoisson
from jaxgmm.models.poisson._dispersion import Dispersion, EffectModel, estimate_dispersion
from jaxgmm.models.poisson._efficient import EfficientPoissonFE
from jaxgmm.models.poisson._fixed_effects import (
    AssumingPoisson,
    OnFlat,
    PoissonFE,
    ShareMoments,
    WeightedPoissonFE,
    without_share_guard,
)
from jaxgmm.models.poisson._packing import Packing
from jaxgmm.models.poisson._panel import Mean, PoissonPanel
