"""A partial sum: a pure function of each chunk's model, added up by a `Source` outside the program.

Its derivative is the sum of the chunks' Jacobians. So it can be differentiated in either direction and again, and no
pass keeps anything of the size of the data.
"""

import itertools
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Int


# A chunk's results are added, unless they are marked as one of these.
class ByCluster(NamedTuple):
    """A row for each of the chunk's clusters, which is added to that cluster's row."""

    value: Any


class Largest(NamedTuple):
    value: Any


class Pooled(NamedTuple):
    """A variance, which is averaged with the number of rows behind it."""

    value: Any


def is_marked(node: Any) -> bool:
    return isinstance(node, ByCluster | Largest | Pooled)


def unmarked(results: Any) -> Any:
    return jax.tree.map(lambda node: node.value if is_marked(node) else node, results, is_leaf=is_marked)


@dataclass(frozen=True)
class Task:
    """What to compute from a chunk: a module-level function, and all of its arguments but the arrays."""

    function: Callable[..., Any]
    structure: Any
    others: tuple[Any, ...]
    """With None for each array."""
    moving: tuple[tuple[int, ...], ...] = ()
    """For each order of derivative, the arrays in which to take it."""

    def __call__(self, chunk: Any, *arrays: Array) -> Any:
        """Return the value, or that beside a Jacobian for each array that moves."""
        if not self.moving:
            given = iter(arrays)
            leaves = [next(given) if other is None else other for other in self.others]
            return self.function(chunk, *self.structure.unflatten(leaves))
        lower = partial(replace(self, moving=self.moving[:-1]), chunk)
        slopes = [jax.jacfwd(lambda *given: (lower(*given),) * 2, at, has_aux=True)(*arrays) for at in self.moving[-1]]
        return slopes[0][1], [slope for slope, _ in slopes]


class Source(Protocol):
    def sum(self, task: Task, arrays: Sequence[np.ndarray], shapes: Any) -> Any:
        """Run `task` on every chunk, and combine the results as `shapes` marks them."""
        ...


_sources: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_handles = itertools.count()


class Handle(NamedTuple):
    """Stands for a source in a program, which so serves any data."""

    number: Int[Any, ""]


def register(source: Source) -> Handle:
    _sources[number := next(_handles)] = source
    return Handle(np.int32(number))


def sources_in(tree: Any) -> list[Any]:
    """Return the sources that a program on these arguments may wait for."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Handle)) if _sources else []
    return [_sources[int(node.number)] for node in nodes if isinstance(node, Handle)]


def partial_sum(handle: Handle, example: Any, clusters: int, function: Callable[..., Any], *args: Any) -> Any:
    """Return Σ function(chunk, *args). `example` is like any chunk, but for its number of rows."""
    leaves, structure = jax.tree.flatten(args)
    task = Task(function, structure, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves))
    example = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x, example)
    return unmarked(_summed(task, _Shape(example, clusters), handle.number, *filter(eqx.is_array, leaves)))


@dataclass(frozen=True, eq=False)
class _Shape:
    example: Any
    clusters: int

    def of(self, task: Task, arrays: Sequence[Array]) -> Any:
        def widened(shape: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((self.clusters, *shape.shape[1:]), shape.dtype)

        def of_all(node: Any) -> Any:
            return jax.tree.map(widened, node) if isinstance(node, ByCluster) else node

        return jax.tree.map(of_all, eqx.filter_eval_shape(task.__call__, self.example, *arrays), is_leaf=is_marked)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _summed(task: Task, shape: _Shape, number: Int[Array, ""], *arrays: Array) -> Any:
    shapes, types = shape.of(task, arrays), [array.dtype for array in arrays]

    def ask(number: Array, *words: Array) -> Any:
        given = list(map(from_words, map(np.array, words), types))
        return jax.tree.map(to_words, _sources[int(np.asarray(number))].sum(task, given, shapes))

    in_words = jax.eval_shape(partial(jax.tree.map, to_words), shapes)
    found = jax.pure_callback(ask, in_words, number, *map(to_words, arrays), vmap_method="sequential")
    return jax.tree.map(lambda words, like: jax.lax.bitcast_convert_type(words, like.dtype), found, shapes)


def to_words(array: Any) -> Any:
    """A callback runs in a thread where JAX would round 64 bits to 32, so they travel as pairs of words."""
    if array.dtype.itemsize != 8:
        return array
    if isinstance(array, np.ndarray):
        return np.array(array, order="C")[..., None].view(np.uint32)
    return jax.lax.bitcast_convert_type(array, np.uint32)


def from_words(words: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.ascontiguousarray(words).view(dtype)[..., 0] if dtype.itemsize == 8 else words


@partial(_summed.defjvp, symbolic_zeros=True)
def _differentiate(task: Task, shape: _Shape, primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
    changes = {at: change for at, change in enumerate(tangents[1:]) if not isinstance(change, SymbolicZero)}
    value, slopes = _summed(replace(task, moving=(*task.moving, tuple(changes))), shape, *primals)

    def along(*slopes: Array) -> Any:
        pairs = zip(slopes, changes.values(), strict=True)
        return sum(jnp.tensordot(slope, change, change.ndim) for slope, change in pairs)

    return value, jax.tree.map(along, *slopes)
