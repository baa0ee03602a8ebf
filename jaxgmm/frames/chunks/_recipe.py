"""A chunk's model as the arrays and calls that make it, so that a program builds it while they are in the cache."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxgmm.core import LIMITS, Largest, Pooled, Task, is_marked
from jaxgmm.frames.data import INTERCEPT, Table, as_float
from jaxgmm.frames.fitting import Flags, Input, Sized, Stage, arguments_of
from jaxgmm.runtime import in_class, size_class

_LONGEST_OTHER_AXIS = max(LIMITS[name].most for name in ("parameters", "moments"))
_PIECE = 2_500  # rows. It divides every size class that is longer than those axes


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
    names, values, variables = node.terms
    if names == (INTERCEPT,):
        return values
    return Recipe(_side_by_side, tuple(map(partial(_column, table), names, values.T, variables)), {})


def _column(table: Table, name: str, values: np.ndarray, variables: frozenset[str]) -> np.ndarray:
    """A term that is a column of the data, or the constant, takes no memory of its own."""
    if name == INTERCEPT:
        return np.ones(())
    return as_float(table.column(name)) if variables == {name} else values.copy()


def _side_by_side(*columns: Array) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*columns)).T


class Packed(eqx.Module):
    """A chunk as a program takes it."""

    recipe: Recipe
    index: Int[np.ndarray, " n"] | None
    """The rows' clusters, numbered within the chunk."""
    clusters: int = eqx.field(static=True)
    rows: int = eqx.field(static=True)
    """With their padding, if they can be taken a piece at a time. Otherwise zero."""

    @staticmethod
    def of(model: Stage, table: Table, rows: int, index: np.ndarray | None) -> "Packed":
        clusters, rows = 0 if index is None else size_class(index.max() + 1), size_class(rows)
        has_gaps = any(type(flags) is Flags for flags in arguments_of(model, Flags))  # a piece may lack an equation
        is_divisible = rows > _LONGEST_OTHER_AXIS and clusters < _PIECE and not has_gaps
        return Packed(
            recipe_of(model, table), None if index is None else in_class(index), clusters, rows * is_divisible
        )


def run_task(chunk: Packed, platform: str, task: Task, *arrays: Array) -> Any:
    """On a CPU, go through the rows in pieces that stay in the cache."""

    def on(part: Packed) -> Any:
        return task((part.recipe(), part.index, part.clusters), *arrays)

    @jax.jit
    def on_piece(first: Array) -> Any:
        def cut(x: Any) -> Any:
            has_rows = eqx.is_array(x) and chunk.rows in x.shape
            return jax.lax.dynamic_slice_in_dim(x, first, _PIECE, x.shape.index(chunk.rows)) if has_rows else x

        return on(jax.tree.map(cut, chunk))

    def advance(state: tuple[Array, Any]) -> tuple[Array, Any]:
        return state[0] + _PIECE, combined(state[1], on_piece(state[0]), jnp)

    if not chunk.rows or platform != "cpu":
        return on(chunk)
    zeros = jax.tree.map(jnp.zeros_like, on_piece.eval_shape(jnp.int32(0)))
    if any(isinstance(node, Pooled) for node in jax.tree.leaves(zeros, is_leaf=is_marked)):  # pieces have no counts
        return on(chunk)
    return jax.lax.while_loop(lambda state: state[0] < chunk.rows, advance, (jnp.int32(0), zeros))[1]


def combined(first: Any, second: Any, xp: Any = np) -> Any:
    """Join the results of two sets of rows, on the same clusters."""

    def join(a: Any, b: Any) -> Any:
        return jax.tree.map(xp.maximum if isinstance(a, Largest) else xp.add, a, b)

    return jax.tree.map(join, first, second, is_leaf=is_marked)
