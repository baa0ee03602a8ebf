"""GMM for the user's own moments."""

from jaxgmm.frames.own._call import gmm
