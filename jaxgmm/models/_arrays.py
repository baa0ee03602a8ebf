"""Input handling shared by the model builders."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


def as_floats(*values: ArrayLike) -> list[Array]:
    """Convert to JAX arrays of one floating type, the widest among them."""
    arrays = [jnp.asarray(value) for value in values]
    dtype = jnp.result_type(float, *arrays)
    return [array.astype(dtype) for array in arrays]
