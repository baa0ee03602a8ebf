"""GMM for the user's own moments."""

from jaxgmm.frames.own._call import gmm, nonlinear_iv
from jaxgmm.frames.own._result import NonlinearIVResult
