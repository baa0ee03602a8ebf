"""The estimation engine, in pure JAX: it runs under `jit` and `vmap`, and follows its inputs' dtype."""

from jaxgmm.core._estimate import Fit, estimate
from jaxgmm.core._model import Clustered, Model
from jaxgmm.core._solver import Solver
from jaxgmm.core._status import Status

__all__ = ["Clustered", "Fit", "Model", "Solver", "Status", "estimate"]
