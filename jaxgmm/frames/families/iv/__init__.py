"""Linear instrumental variables."""

from jaxgmm.frames.families.iv._call import iv
from jaxgmm.frames.families.iv._result import IVResult
