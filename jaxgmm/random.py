"""Fast random draws for simulation designs. They take JAX's keys, and work under `jit`, `vmap` and `simulate`.

Use each key once, whether here or in `jax.random`: the two share a generator.
"""

from jaxgmm.batch import normal, poisson, uniform
from jaxgmm.core import promote_as_numpy

__all__ = ["normal", "poisson", "uniform"]
promote_as_numpy(__name__)
