"""The user's own moments."""

from jaxgmm.models.own._function import FunctionModel
from jaxgmm.models.own._indirect import Auxiliary, IndirectInference
from jaxgmm.models.own._minimum_distance import ROUNDING, MinimumDistance, NamedWeight
from jaxgmm.models.own._moment_function import MomentFunction
from jaxgmm.models.own._nonlinear_iv import NonlinearIV, equations_of
from jaxgmm.models.own._simulated import Shortfall, SimulatedMoments
