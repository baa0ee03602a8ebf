"""What models built on the user's function share: its data, and parameters in the structure of its start."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxgmm.core import Model
from jaxgmm.models.shared import Unravel


class FunctionModel(Model):
    """A model that calls `function` with parameters in the structure of the user's start."""

    function: Callable[..., Any] = eqx.field(static=True)
    data: PyTree[Array]
    start: Float[Array, " d"]
    sizes: Float[Array, " n"]
    _structure: Any = eqx.field(static=True)
    _shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    _constants: PyTree[Array] = eqx.field(default=None, kw_only=True)

    def _read(self, data: PyTree[ArrayLike], start: PyTree, *others: Array) -> None:
        """Set the data, `sizes` and `start`. `others` have a say in the floating type."""
        self.data = jax.tree.map(jnp.asarray, data)
        columns = jax.tree.leaves(self.data)
        if len({column.shape[:1] for column in columns}) != 1 or columns[0].ndim == 0:
            shapes = [column.shape for column in columns]
            raise ValueError(f"Every array in data needs a row for each observation, but the shapes are {shapes}.")
        dtype = jnp.finfo(jnp.result_type(float, *columns, *others)).dtype  # real, even if the data are not
        self.sizes = jnp.ones(len(columns[0]), dtype)
        self._read_start(start, dtype)

    def _read_start(self, start: PyTree, dtype: Any) -> None:
        self._constants = None
        unravel, self.start = Unravel.of(start, dtype)
        self._structure, self._shapes = unravel.structure, unravel.shapes

    def unravel(self, theta: Float[Array, " d"]) -> PyTree[Array]:
        """Give flat parameters the structure of `start`."""
        params = Unravel(self._structure, self._shapes)(theta)
        return params if self._constants is None else eqx.combine(self._constants, params)

    def with_constants(self, theta: Float[Array, " d"], free: Sequence[int]) -> "FunctionModel":
        """Take from `theta` each number or array that has no `free` entry, whatever the later parameters are.

        Then no derivative passes through it, which may be infinite or NaN, as that of √v is at a fixed zero.
        """
        owners = np.repeat(np.arange(len(self._shapes)), [np.prod(shape, dtype=int) for shape in self._shapes])
        is_free = iter(np.isin(np.arange(len(self._shapes)), owners[list(free)]))
        constants = jax.tree.map(lambda x: x if eqx.is_array(x) and not next(is_free) else None, self.unravel(theta))
        return eqx.tree_at(lambda model: model._constants, self, constants, is_leaf=lambda node: node is None)


def as_vector(values: Any, dtype: Any, source: str) -> Float[Array, " m"]:
    """Accept a vector, a number or a list of them. `source` starts the error for anything else."""
    if isinstance(values, list | tuple) and values and all(np.ndim(part) <= 1 for part in values):
        values = jnp.hstack(real_parts(values))
    if not isinstance(values, jax.Array | np.ndarray) or values.ndim > 1:
        raise ValueError(f"{source}, but returned {described(values)}. Flatten it with ravel() or jnp.concatenate.")
    return jnp.asarray(jnp.hstack(real_parts([values])), dtype)


def real_parts(parts: Sequence[Any]) -> list[Any]:
    """Return the real part of each array, and then the imaginary part of each complex one."""
    return [jnp.real(part) for part in parts] + [jnp.imag(part) for part in parts if jnp.iscomplexobj(part)]


def described(value: Any) -> str:
    return f"shape {np.shape(value)}" if eqx.is_array(value) else type(value).__name__


def inverse(weight: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """Invert a positive definite matrix, whatever the units of its rows."""
    diagonal = jnp.diag(weight)
    scale = jnp.outer(diagonal**-0.5, diagonal**-0.5)
    return jnp.linalg.inv(weight * scale) * scale
