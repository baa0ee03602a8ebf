"""Flat parameters, and the structure in which a user's function expects them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree


@dataclass(frozen=True)
class _PartlyFixed:
    """The structure of a pytree, with the leaves that are no parameters. None marks a parameter's place."""

    structure: Any
    leaves: tuple[Any, ...]

    def unflatten(self, parameters: Iterable[Array]) -> PyTree:
        parameters = iter(parameters)
        return self.structure.unflatten(next(parameters) if leaf is None else leaf for leaf in self.leaves)


def _is_parameter(leaf: Any) -> bool:
    return (isinstance(leaf, Number) and not isinstance(leaf, bool)) or hasattr(leaf, "shape")


@dataclass(frozen=True)
class Unravel:
    """Gives flat parameters the structure of a start, whose leaves other than numbers and arrays stay fixed."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(start: PyTree, dtype: Any) -> tuple["Unravel", Float[Array, " d"]]:
        """Also return the flat starting values."""
        leaves, structure = jax.tree.flatten(start)
        free, fixed = list(filter(_is_parameter, leaves)), tuple(None if _is_parameter(x) else x for x in leaves)
        structure = structure if len(free) == len(leaves) else _PartlyFixed(structure, fixed)
        flat = ravel_pytree([jnp.asarray(leaf, dtype) for leaf in free])[0]
        return Unravel(structure, tuple(map(np.shape, free))), flat

    def __call__(self, theta: Float[Array, " d"]) -> PyTree[Array]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        return self.structure.unflatten(map(jnp.reshape, jnp.split(theta, ends[:-1]), self.shapes))
