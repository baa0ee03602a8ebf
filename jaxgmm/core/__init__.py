"""The estimation engine, in pure JAX: it runs under `jit` and `vmap`, and follows its inputs' dtype."""

from jaxgmm.core._estimate import Fit, estimate
from jaxgmm.core._model import Clustered, Model
from jaxgmm.core._solver import Solver
from jaxgmm.core._status import Status
from jaxgmm.core._weighted_chi2 import WeightedChi2

__all__ = ["Clustered", "Fit", "Model", "Solver", "Status", "WeightedChi2", "estimate"]
