"""Further moments for dynamic panels."""

from jaxgmm.models.dynamic._ahn_schmidt import AhnSchmidt
