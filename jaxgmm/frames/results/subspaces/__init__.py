"""Fits in which only some parameters are free, the others being fixed or restricted."""

from jaxgmm.frames.results.subspaces._fixed import changed_values, hold_fixed
from jaxgmm.frames.results.subspaces._free import among_free, as_matrix, check_free, in_whole, narrowed, product
