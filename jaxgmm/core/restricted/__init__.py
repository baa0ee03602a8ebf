"""A model on an affine subspace of its parameters, which serves fixed values and linear restrictions alike."""

from jaxgmm.core.restricted._fit import fit_at
from jaxgmm.core.restricted._subspace import OfFree, Subspace, on_subspace, unrestricted
