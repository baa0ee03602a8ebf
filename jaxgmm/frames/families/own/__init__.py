"""GMM for the user's own moments."""

from jaxgmm.frames.families.own._call import gmm, nonlinear_iv
from jaxgmm.frames.families.own._distance_call import minimum_distance
from jaxgmm.frames.families.own._indirect_call import indirect_inference
from jaxgmm.frames.families.own._result import DistanceResult, IndirectResult, NonlinearIVResult, OwnResult
from jaxgmm.frames.families.own._simulated_call import simulated_moments
