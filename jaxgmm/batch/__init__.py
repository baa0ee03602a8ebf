"""Whole replications in batches: devices, hosts, checkpoints and Monte Carlo summaries."""

from jaxgmm.batch._checkpoint import read_checkpoint
from jaxgmm.batch._compiler import cache_compilations
from jaxgmm.batch._devices import describe_devices
from jaxgmm.batch._simulate import simulate, simulate_grid
from jaxgmm.batch._simulation import Simulation

__all__ = ["Simulation", "cache_compilations", "describe_devices", "read_checkpoint", "simulate", "simulate_grid"]
