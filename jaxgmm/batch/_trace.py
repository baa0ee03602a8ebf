"""Trace one replication, and check what it returns."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, UInt32

from jaxgmm.batch._design import Design
from jaxgmm.batch._keys import shared_key_notes
from jaxgmm.batch._unchanged import snapshot
from jaxgmm.core import Program, fold_in
from jaxgmm.runtime import Trace, collector_paused, fingerprint, jax_settings, seeded_key, trace_afresh

_TRACING_ADVICE = (
    "simulate compiles `replicate`, so the key and the floats and arrays of `design` have no values yet. "
    "Use jax.numpy and jax.lax on them, and pass sizes and switches as int, bool, str or tuple. "
    "They cannot enter a frame or index a NumPy array: take a column as jnp.asarray(data[name]), and give refit a dict."
)
_TRACES_KEPT = 16


def current_trace(replicate: Callable[..., PyTree], design: Design, platform: str) -> tuple[Trace, list[str]]:
    """Return the trace and its warnings: those of an earlier call, if nothing that it could read has changed."""
    shapes = design.fill(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in design.traced)
    state = snapshot(replicate, shapes, platform, jax_settings())
    found = [] if state is None else kept_traces(state)
    if not found:
        trace = trace_replication(replicate, design)
        found += trace, list(shared_key_notes("replicate", trace.program))
    return found[0], found[1]


@lru_cache(_TRACES_KEPT)
def kept_traces(*_key: Hashable) -> list[Any]:
    return []


@collector_paused()
def trace_replication(replicate: Callable[..., PyTree], design: Design) -> Trace:
    """Trace `replicate` afresh, whatever JAX remembers of it."""

    def replication(seed: UInt32[Array, ""], index: UInt32[Array, ""], *traced: Array) -> PyTree[Array]:
        return _check_result(replicate(fold_in(seeded_key(seed), index), **design.fill(traced)))

    try:
        program, result = trace_afresh(replication, np.uint32(0), np.uint32(0), *design.traced)
    except (TypeError, IndexError) as error:
        if "trace" in str(error).lower():  # JAX has no one error type for a misused tracer
            error.add_note(_TRACING_ADVICE)
        raise
    return Trace(program, result, fingerprint(program))


def is_constant(values: PyTree[np.ndarray]) -> bool:
    """Whether there are several replications, and all are alike."""
    leaves = jax.tree.leaves(values)
    return all(len(leaf) > 1 and np.array_equal(leaf[1:], leaf[:-1], equal_nan=True) for leaf in leaves)


def reads_key(trace: Trace) -> bool:
    """Whether any result depends on the replication's index. A rare event is constant too, but does."""
    return any(value.varies for value in Program(trace.program, varying=[1]).results)


def _check_result(result: PyTree) -> PyTree[Array]:
    def as_array(path: Any, leaf: Any) -> Array:
        if isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex):
            dtype = getattr(leaf, "dtype", np.dtype(float))
            if isinstance(dtype, np.dtype) and dtype.kind in "biufc":
                return jnp.asarray(leaf)
        raise TypeError(
            f"replicate returned {getattr(leaf, 'dtype', type(leaf).__name__)} as result"
            f"{jax.tree_util.keystr(path)}. Return only numbers, booleans and arrays of them."
        )

    result = jax.tree.map_with_path(as_array, result)
    if not jax.tree.leaves(result):
        raise TypeError(f"replicate returned {result!r}. Return an array, or a dict or tuple of arrays.")
    if isinstance(result, dict) and "ok" in result and getattr(result["ok"], "dtype", None) != np.bool_:
        raise TypeError("The entry 'ok' of a result marks success. Make it a boolean, or rename it.")
    return result
