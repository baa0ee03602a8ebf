"""Poisson fixed effects."""

from jaxgmm.frames.families.poisson._absorbed import AbsorbedPoissonResult
from jaxgmm.frames.families.poisson._call import poisson_fe
from jaxgmm.frames.families.poisson._result import PoissonResult
