"""Trace one replication, and learn from the trace what it returns and what it costs."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, jaxprs_in_params
from jaxtyping import Array, PRNGKeyArray, PyTree, Shaped, UInt32

from jaxgmm.batch._design import Design
from jaxgmm.core._fingerprint import fingerprint

Columns = list[Shaped[np.ndarray, "replications ..."]]  # the leaves of a result, in JAX's order

# A value that JAX's tracing caches depend on. A new one makes even jitted helpers read their globals again.
_epoch = jax.make_user_context(0)
_epochs = itertools.count(1)
_EPOCHS_KEPT = 256

_TRACING_ADVICE = (
    "simulate compiles `replicate`, so the key and the floats and arrays of `design` have no values yet. "
    "Use jax.numpy and jax.lax on them, and pass sizes and switches as int, bool, str or tuple."
)


@dataclass(frozen=True)
class Trace:
    """One replication as a program from (seed, index, *traced design) to the leaves of its result."""

    program: ClosedJaxpr
    result: PyTree[jax.ShapeDtypeStruct]
    fingerprint: str

    def allocate(self, replications: int) -> Columns:
        """Make room for the results."""
        return [np.empty((replications, *leaf.shape), leaf.dtype) for leaf in jax.tree.leaves(self.result)]

    @property
    def result_bytes(self) -> int:
        return sum(map(_bytes, self.program.out_avals))

    @cached_property
    def working_bytes(self) -> int:
        """A guess at working memory without compiling: the operands of the largest operation."""
        return max(
            sum(_bytes(variable.aval) for variable in (*equation.invars, *equation.outvars))
            for equation in _equations(self.program.jaxpr)
        )

    @cached_property
    def calls_python(self) -> bool:
        """Whether the program has host callbacks, whose code the fingerprint cannot see."""
        names = (equation.primitive.name for equation in _equations(self.program.jaxpr))
        return any("callback" in name or name == "debug_print" for name in names)


def trace_replication(replicate: Callable[..., PyTree], design: Design) -> Trace:
    """Trace `replicate` afresh, whatever JAX remembers of it."""

    def replication(seed: UInt32[Array, ""], index: UInt32[Array, ""], *traced: Array) -> PyTree[Array]:
        return _check_result(replicate(_replication_key(seed, index), **design.fill(traced)))

    try:
        with _epoch(_next_epoch()):
            zero = np.uint32(0)
            program, result = jax.make_jaxpr(replication, return_shape=True)(zero, zero, *design.traced)
    except (TypeError, IndexError) as error:
        if "trace" in str(error).lower():  # JAX has no one error type for a misused tracer
            error.add_note(_TRACING_ADVICE)
        raise
    return Trace(program, result, fingerprint(program))


def _next_epoch() -> int:
    """JAX keeps each epoch's traces for ever, so now and then drop them. Compiled programs stay."""
    epoch = next(_epochs)
    if epoch % _EPOCHS_KEPT == 0:
        with suppress(AttributeError, ImportError):
            from jax._src.interpreters.partial_eval import trace_to_jaxpr

            trace_to_jaxpr.cache_clear()
    return epoch


def _replication_key(seed: UInt32[Array, ""], index: UInt32[Array, ""]) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), index)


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


def factorises_in_batches(program: ClosedJaxpr) -> bool:
    """Whether any LAPACK routine is given several matrices at once."""
    defined = vars(import_module("jax._src.lax.linalg")).values()
    routines = {value for value in defined if isinstance(value, Primitive)}
    calls: list[Any] = [equation for equation in _equations(program.jaxpr) if equation.primitive in routines]
    return any(variable.aval.ndim > 2 for call in calls for variable in call.invars)


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    pending, seen = [jaxpr], set()
    while pending:
        if id(jaxpr := pending.pop()) not in seen:
            seen.add(id(jaxpr))
            for equation in jaxpr.eqns:
                yield equation
                pending.extend(jaxprs_in_params(equation.params))


def _bytes(aval: Any) -> int:
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "shape") else 0
