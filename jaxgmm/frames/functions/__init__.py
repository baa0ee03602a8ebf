"""A user's JAX function: its starting values, what it reads, and whether JAX can follow it."""

from jaxgmm.frames.functions._frozen import Frozen
from jaxgmm.frames.functions._host import runnable
from jaxgmm.frames.functions._start import read_start, values_by_name
from jaxgmm.frames.functions._traced import Function, Traced
from jaxgmm.frames.functions._user import UserFunction
