"""Poisson fixed effects."""

from jaxgmm.frames.poisson._absorbed import AbsorbedPoissonResult
from jaxgmm.frames.poisson._call import poisson_fe
from jaxgmm.frames.poisson._result import PoissonResult
