"""Moments without derivatives: their slopes by secants, and a search that needs no others."""

from jaxgmm.core.numerical._model import uses_secants, with_secants
from jaxgmm.core.numerical._solve import solve_by_secants
