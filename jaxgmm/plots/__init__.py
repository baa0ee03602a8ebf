"""Plots of fits, tests and simulations. They need matplotlib: install the extra `plot`.

Each draws on `ax`, or on a new figure, and returns the axes for you to restyle and save.
"""

from jaxgmm.plots._estimates import bootstrap, coefficients, sensitivity
from jaxgmm.plots._inference import confidence_region, confidence_set, profile, sup_wald
from jaxgmm.plots._simulations import power, size

__all__ = [
    "bootstrap",
    "coefficients",
    "confidence_region",
    "confidence_set",
    "power",
    "profile",
    "sensitivity",
    "size",
    "sup_wald",
]
