"""Whole replications in batches: checkpoints, random draws and Monte Carlo summaries."""

from jaxgmm.batch._checkpoint import read_checkpoint
from jaxgmm.batch._compile import Compilation, compile_for
from jaxgmm.batch._draws import normal, poisson, uniform
from jaxgmm.batch._frozen import watch_numpy
from jaxgmm.batch._grid import SimulationGrid
from jaxgmm.batch._keys import shared_key_notes
from jaxgmm.batch._progress import DELAY_SECONDS, progress_bar
from jaxgmm.batch._simulate import simulate, simulate_grid, simulate_unchanging
from jaxgmm.batch._simulation import Key, Simulation, named_leaves
from jaxgmm.batch._text import Summary
