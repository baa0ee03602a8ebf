"""A model from the user's own moment function."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxgmm.core import Model, both_ways
from jaxgmm.models.own._function import FunctionModel, as_vector, described, inverse, real_parts
from jaxgmm.models.own._totals import weighted_total
from jaxgmm.models.shared import take_rows


class MomentFunction(FunctionModel):
    """The moments `function(theta, obs)` of each observation.

    Args:
        function: returns a vector for one observation; `theta` has the structure of `start`. Complex
            moments count as their real parts, followed by their imaginary parts.
        data: a pytree of arrays whose first axis runs over observations.
        start: a pytree of starting values. A fit's `params` are flat, in JAX's order (a dict by sorted
            key); `unravel` restores the structure. Leaves other than numbers and arrays stay fixed.
        weight: the first-step W in g'W g. Default: the identity.
        linear: declare that the moments are affine in `theta`, for a closed form. This is not checked.
        vectorized: `function` takes all of `data`, and returns a row for each observation.
        masked: `data` holds NaN that `function` masks with `jnp.where`. This keeps it out of the derivatives.
    """

    _weight: Float[Array, "m m"] | None
    _linear: bool = eqx.field(static=True)
    _vectorized: bool = eqx.field(static=True)
    _masked: bool = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[[Any, Any], Any],
        data: PyTree[ArrayLike],
        start: PyTree[ArrayLike],
        *,
        weight: Float[ArrayLike, "m m"] | None = None,
        linear: bool = False,
        vectorized: bool = False,
        masked: bool = False,
    ):
        self.function, self._linear, self._vectorized, self._masked = function, linear, vectorized, masked
        self._read(data, start)
        self._weight = None if weight is None else jnp.asarray(weight, self.start.dtype)

    def __check_init__(self) -> None:
        width = self.width
        if self._weight is not None and self._weight.shape != (width, width):
            raise ValueError(f"weight must be {width} by {width}, a row a moment, not {self._weight.shape}.")

    @property
    def linear(self) -> bool:
        return self._linear

    def take(self, rows: Int[Array, " k"]) -> Model | None:
        return None if self._vectorized else take_rows(self, rows, lambda model: model.data)

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "n m"]:
        if self._vectorized:
            return both_ways(self._all_moments, self._masked)(theta, self.data)
        return jax.vmap(both_ways(self._moments, self._masked), (None, 0), 1)(theta, self.data).T

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " n"]) -> Float[Array, " m"]:
        if self._vectorized:
            return super().total(theta, weights)
        return weighted_total(both_ways(self._moments, self._masked), theta, self.data, weights)

    def _moments(self, theta: Float[Array, " d"], obs: Any) -> Float[Array, " m"]:
        moments = self.function(self.unravel(theta), obs)
        return as_vector(moments, theta.dtype, "The moment function must return a vector for one observation")

    def _all_moments(self, theta: Float[Array, " d"], data: Any) -> Float[Array, "n m"]:
        moments, n = self.function(self.unravel(theta), data), self.sizes.size
        parts: Any = moments if isinstance(moments, list | tuple) and moments else [moments]
        for part in (x for x in parts if not eqx.is_array(x) or np.ndim(x) > 2 or np.shape(x)[:1] != (n,)):
            raise ValueError(
                f"A vectorized moment function must return shape ({n}, m), a row for each observation, but returned "
                f"{described(part)}. Use jnp.column_stack, and take no mean."
            )
        return jnp.column_stack(real_parts(parts)).astype(theta.dtype)

    def first_covariance(self, weights: Float[Array, " n"]) -> Float[Array, "m m"]:
        return super().first_covariance(weights) if self._weight is None else inverse(self._weight)
