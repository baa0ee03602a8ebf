"""What any family may use: input arrays, and transformations of a panel."""

from jaxgmm.models.shared._arrays import as_floats, real_number, take_rows
from jaxgmm.models.shared._parameters import Unravel
from jaxgmm.models.shared._transforms import (
    Transform,
    lagged,
    remove_effect,
    stack_rows,
    transform_matrix,
    transformed_rows,
)
