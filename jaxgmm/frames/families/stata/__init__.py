"""Commands pasted from Stata. They are read as data, and no part of one is run as Python."""

from jaxgmm.frames.families.stata._call import from_stata, stata_if
