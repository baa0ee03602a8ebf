"""How much each cluster bears on an estimate."""

from jaxgmm.core.influence._jackknife import MOST_REFITS, Deletions, jackknife
