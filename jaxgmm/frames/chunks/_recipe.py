"""A chunk's model as the arrays and calls that make it, so that a program builds it while they are in the cache."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgmm.frames.data import INTERCEPT, Table, as_float
from jaxgmm.frames.fitting import Input, Sized, Stage
from jaxgmm.runtime import size_class


class Recipe(eqx.Module):
    function: Callable[..., Any] = eqx.field(static=True)
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def __call__(self) -> Any:
        args, kwargs = jax.tree.map(_made, (self.args, self.kwargs), is_leaf=lambda node: isinstance(node, Recipe))
        return self.function(*args, **kwargs)


def _made(node: Any) -> Any:
    return node() if isinstance(node, Recipe) else node


def recipe_of(node: Any, table: Table) -> Any:
    if isinstance(node, Stage):
        return Recipe(node.function, *jax.tree.map(lambda leaf: recipe_of(leaf, table), node.arguments))
    if not isinstance(node, Input):
        return node.value if isinstance(node, Sized) else node
    if node.cells.shape != (len(table),) or size_class(len(table)) != len(table):
        return Recipe(jnp.transpose, (node.value.T,), {})
    if node.single:
        return node.terms.values[:, 0]
    return Recipe(_side_by_side, tuple(_column(*term, table) for term in _terms(node)), {"rows": len(table)})


def _terms(node: Input) -> Any:
    return zip(node.terms.names, node.terms.values.T, node.terms.variables, strict=True)


def _column(name: str, values: np.ndarray, variables: frozenset[str], table: Table) -> np.ndarray:
    """A term that is a column of the data, or the constant, takes no memory of its own."""
    if name == INTERCEPT:
        return np.ones(())
    return as_float(table.column(name)) if variables == {name} else values.copy()


def _side_by_side(*columns: Array, rows: int) -> Array:
    return jnp.stack([jnp.broadcast_to(column, rows) for column in columns]).T
