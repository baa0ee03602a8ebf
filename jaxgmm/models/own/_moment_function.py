"""A model from the user's own moment function."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxgmm.core import Model, both_ways
from jaxgmm.models.own._totals import weighted_total
from jaxgmm.models.shared import take_rows


class MomentFunction(Model):
    """The moments `function(theta, obs)` of each observation.

    Args:
        function: returns a vector for one observation; `theta` has the structure of `start`.
        data: a pytree of arrays whose first axis runs over observations.
        start: a pytree of starting values. A fit's `params` are flat, in JAX's order (a dict by sorted
            key); `unravel` restores the structure.
        weight: the first-step W in g'W g. Default: the identity.
        linear: declare that the moments are affine in `theta`, for a closed form. This is not checked.
    """

    function: Callable[[Any, Any], Any] = eqx.field(static=True)
    data: PyTree[Array]
    start: Float[Array, " d"]
    sizes: Float[Array, " n"]
    _weight: Float[Array, "m m"] | None
    _structure: Any = eqx.field(static=True)
    _shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    _linear: bool = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[[Any, Any], Any],
        data: PyTree[ArrayLike],
        start: PyTree[ArrayLike],
        *,
        weight: Float[ArrayLike, "m m"] | None = None,
        linear: bool = False,
    ):
        self.function, self._linear = function, linear
        self.data = jax.tree.map(jnp.asarray, data)
        columns = jax.tree.leaves(self.data)
        if len({column.shape[:1] for column in columns}) != 1 or columns[0].ndim == 0:
            shapes = [column.shape for column in columns]
            raise ValueError(f"Every array in data needs a row for each observation, but the shapes are {shapes}.")
        leaves, self._structure = jax.tree.flatten(start)
        self._shapes = tuple(np.shape(leaf) for leaf in leaves)
        dtype = jnp.result_type(float, *columns)
        self.start = ravel_pytree([jnp.asarray(leaf, dtype) for leaf in leaves])[0]
        self.sizes = jnp.ones(len(columns[0]), dtype)
        self._weight = None if weight is None else jnp.asarray(weight, dtype)

    def __check_init__(self) -> None:
        width = self.width
        if self._weight is not None and self._weight.shape != (width, width):
            raise ValueError(f"weight must be {width} by {width}, a row a moment, not {self._weight.shape}.")

    @property
    def linear(self) -> bool:
        return self._linear

    def unravel(self, theta: Float[Array, " d"]) -> PyTree[Array]:
        """Give flat parameters the structure of `start`."""
        ends = np.cumsum([math.prod(shape) for shape in self._shapes])
        parts = jnp.split(theta, ends[:-1])
        return self._structure.unflatten(map(jnp.reshape, parts, self._shapes))

    def take(self, rows: Int[Array, " k"]) -> Model:
        return take_rows(self, rows, lambda model: model.data)

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "n m"]:
        return jax.vmap(both_ways(self._moments), (None, 0), 1)(theta, self.data).T

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " n"]) -> Float[Array, " m"]:
        return weighted_total(both_ways(self._moments), theta, self.data, weights)

    def _moments(self, theta: Float[Array, " d"], obs: Any) -> Float[Array, " m"]:
        moments = self.function(self.unravel(theta), obs)
        if isinstance(moments, list | tuple) and moments and all(np.ndim(part) <= 1 for part in moments):
            moments = jnp.hstack(moments)
        if not isinstance(moments, jax.Array | np.ndarray) or moments.ndim > 1:
            found = f"shape {np.shape(moments)}" if eqx.is_array(moments) else type(moments).__name__
            raise ValueError(
                f"The moment function must return a vector for one observation, but returned {found}. "
                "Flatten the moments with ravel() or jnp.concatenate."
            )
        return jnp.atleast_1d(moments).astype(theta.dtype)

    def first_covariance(self, weights: Float[Array, " n"]) -> Float[Array, "m m"]:
        if self._weight is None:
            return super().first_covariance(weights)
        diagonal = jnp.diag(self._weight)
        scale = jnp.outer(diagonal**-0.5, diagonal**-0.5)
        return jnp.linalg.inv(self._weight * scale) * scale
