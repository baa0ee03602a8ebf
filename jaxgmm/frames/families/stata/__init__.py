"""Commands pasted from Stata."""

from jaxgmm.frames.families.stata._call import from_stata
