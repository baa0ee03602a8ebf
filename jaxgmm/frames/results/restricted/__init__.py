"""What `restrict` returns. These subclasses make themselves known to `Result` and `Refit`."""

from jaxgmm.frames.results.restricted._refit import RestrictedRefit
from jaxgmm.frames.results.restricted._result import RestrictedResult
