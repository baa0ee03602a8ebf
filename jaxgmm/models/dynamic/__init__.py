"""Further moments for dynamic panels, and their padded twins."""

from jaxgmm.models.dynamic._ahn_schmidt import AhnSchmidt
from jaxgmm.models.dynamic._padded import Padded
