"""A user's JAX function: its starting values, what it reads, and whether JAX can follow it."""

from jaxgmm.frames.functions._frozen import Frozen
from jaxgmm.frames.functions._habits import habit_notes
from jaxgmm.frames.functions._start import read_start
from jaxgmm.frames.functions._traced import Function, Traced, check_ranges, not_pure, trace_on_table
