"""Input handling shared by the model builders."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from jaxgmm.core import Model

AnyModel = TypeVar("AnyModel", bound=Model)


def as_floats(*values: ArrayLike) -> list[Array]:
    """Convert to JAX arrays of one floating type, the widest among them."""
    arrays = [jnp.asarray(value) for value in values]
    dtype = jnp.result_type(float, *arrays)
    return [array.astype(dtype) for array in arrays]


def take_rows(model: AnyModel, rows: Int[Array, " k"], where: Callable[[AnyModel], Any]) -> AnyModel:
    """Keep `rows` of the arrays that `where` picks, and of `sizes`."""
    return eqx.tree_at(
        lambda model: (model.sizes, *jax.tree.leaves(where(model))), model, replace_fn=lambda array: array[rows]
    )
