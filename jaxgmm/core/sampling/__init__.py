"""How a sample was drawn: weights on its rows, dependence across them, and effects that they share."""

from jaxgmm.core.sampling._bandwidth import KERNELS
from jaxgmm.core.sampling._cells import ByCell
from jaxgmm.core.sampling._conley import Conley
from jaxgmm.core.sampling._effects import Effects, padded_effects
from jaxgmm.core.sampling._hac import HAC, Cosines, Kernel, serial_dependence
from jaxgmm.core.sampling._ways import MultiWay, two_way
from jaxgmm.core.sampling._weights import Weighted
