"""Commands pasted from Stata."""

from jaxgmm.frames.stata._call import from_stata
