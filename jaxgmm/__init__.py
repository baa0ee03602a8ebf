"""GMM estimation on JAX."""

from jaxgmm.core._errors import EstimationError, EstimationWarning

__all__ = ["EstimationError", "EstimationWarning"]
