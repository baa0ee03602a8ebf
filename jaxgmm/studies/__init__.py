"""The papers' Monte Carlo studies, a module each, written on the public interface to be copied as templates.

A study has its published table in `published/<name>.csv`, and a function

    simulate_cells(cells, simulate) -> iterator of (row label, (value, standard error))

that runs the designs which the rows `cells` ask for. `simulate(replicate, **design)` is `jaxgmm.simulate` with
the replications, the seed, the device, the precision and the checkpoint filled in.
"""

from jaxgmm.studies._tables import catalogue, published_cells, replicate_table
