"""Count panels with feedback."""

from jaxgmm.models.counts._count_panel import CountPanel, CountWeight, WeightedCountPanel
from jaxgmm.models.counts._stationary import StationaryInstruments
