"""A covariance of the moments that the model states, rather than one summed over clusters."""

from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from jaxgmm.core._dependence import Dependence, Homoskedastic
from jaxgmm.core._model import Model

if TYPE_CHECKING:
    from jaxgmm.core._moments import Moments


class Modelled(Homoskedastic):
    """Ω is the matrix `error_variance`, as in a homoskedastic system. Two steps are then three-stage least squares."""

    scales_first_weight: ClassVar[bool] = False

    def covariance(self, sample: "Moments", theta: Float[Array, " d"]) -> Float[Array, "m m"]:
        return sample.model.error_variance(theta, sample.weights)


def dependence_of(model: Model, chosen: Dependence) -> Dependence:
    """Return the dependence that the options chose, in the form that suits `model`."""
    if chosen.scales_first_weight and eqx.filter_eval_shape(model.error_variance, model.start, model.sizes).ndim:
        return Modelled(generalized_inverse=chosen.generalized_inverse)
    return chosen
