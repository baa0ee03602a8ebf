"""How much each cluster bears on an estimate."""

from jaxgmm.core.influence._effective import (
    Concentration,
    concentration,
    concentration_of_estimates,
    has_instruments,
    score_products,
)
from jaxgmm.core.influence._jackknife import MOST_REFITS, Deletions, jackknife
