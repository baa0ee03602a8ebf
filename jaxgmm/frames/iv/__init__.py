"""Linear instrumental variables."""

from jaxgmm.frames.iv._call import iv
from jaxgmm.frames.iv._result import IVResult
