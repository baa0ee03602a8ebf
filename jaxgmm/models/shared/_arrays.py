"""Input handling shared by the model builders."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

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


def real_number(value: Any, dtype: Any, source: str, case: str) -> Float[Array, ""]:
    """Check what a user's function, the `source`, returned for one `case`."""
    if jnp.iscomplexobj(value):
        raise ValueError(f"{source} must return a real number, not a complex one. Take its real part or its modulus.")
    value = jnp.asarray(value, dtype)
    if value.size != 1:
        raise ValueError(f"{source} must return one number for one {case}, but returned shape {value.shape}.")
    return value.reshape(())
