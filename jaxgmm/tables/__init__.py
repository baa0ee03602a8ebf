"""Tables for people to read. pandas is imported on first use, since a simulation need not wait for it."""

from jaxgmm.tables._simulation_table import Cell, GridRow, SimulationTable, tabulate
from jaxgmm.tables._typesetting import Comparison, LaTeX, restore
