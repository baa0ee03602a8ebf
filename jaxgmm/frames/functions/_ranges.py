"""Indices past the end of an array, which JAX clamps, and integers that wrap around.

The function runs a second time with each such value changed. One that `jnp.where` discards then does no harm.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxgmm.core.tracing import ClosedJaxpr, JaxprEqn, Operation, Program, equations, internals
from jaxgmm.frames.functions._number_types import kind_of

Fault = Callable[[JaxprEqn, Sequence[Any]], Any]
"""Marks the entries of an operation's result that are wrong, or returns None."""

_GROWING = {"add": jnp.add, "sub": jnp.subtract, "mul": jnp.multiply, "square": jnp.square}
_BODIES = {"jit": "jaxpr", "scan": "jaxpr", "cond": "branches"}  # the parameter that holds each one's programs


def _is_lookup(equation: JaxprEqn) -> bool:
    """A mode such as "clip" is the user's own answer to an index past the end. `take`'s lowest integer is not."""
    if equation.primitive.name == "gather":
        fill = equation.params["fill_value"] if kind_of(equation.outvars[0]) == "i" else None
        is_default_fill = fill is not None and fill == np.iinfo(equation.outvars[0].aval.dtype).min  # pyright: ignore
        return is_default_fill or equation.params["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS
    # For one index, only the callers show that it was read by .at[].get(mode=).
    is_slice = equation.primitive.name == "dynamic_slice"
    return is_slice and "_IndexUpdateRef.get" not in internals.calling_functions(equation)


def _may_wrap(equation: JaxprEqn) -> bool:
    return equation.primitive.name in (*_GROWING, "integer_pow") and kind_of(equation.outvars[0]) == "i"


def lookup_shapes(program: ClosedJaxpr) -> list[tuple[int, ...]]:
    return sorted({lookup.invars[0].aval.shape for lookup in filter(_is_lookup, equations(program))})  # pyright: ignore


def is_at_risk(program: ClosedJaxpr) -> bool:
    return any(_is_lookup(equation) or _may_wrap(equation) for equation in equations(program))


def _past_the_end(equation: JaxprEqn, inputs: Sequence[Any]) -> Any:
    if not _is_lookup(equation):
        return None
    (array, *indices), sizes = inputs, equation.params["slice_sizes"]
    if equation.primitive.name == "dynamic_slice":
        axes = range(len(indices))
    else:
        axes, indices = equation.params["dimension_numbers"].start_index_map, jnp.moveaxis(indices[0], -1, 0)
    outside = jnp.zeros(np.shape(indices[0]), bool)
    for axis, index in zip(axes, indices, strict=True):
        outside |= ((index < 0) | (index >= array.shape[axis])) & (sizes[axis] == 1)
    if equation.primitive.name == "gather":
        return jnp.expand_dims(outside, equation.params["dimension_numbers"].offset_dims)
    return outside


def _wrapped(equation: JaxprEqn, inputs: Sequence[Any]) -> Any:
    if not _may_wrap(equation):
        return None
    exact = _GROWING.get(equation.primitive.name, lambda x: x ** equation.params["y"])
    limit = float(np.iinfo(equation.outvars[0].aval.dtype).max)  # pyright: ignore
    return jnp.abs(exact(*(jnp.asarray(value, float) for value in inputs))) > limit


def _run(program: ClosedJaxpr, fault: Fault, arguments: Sequence[Any]) -> list[Any]:
    """Run it with another value in each entry that `fault` marks."""

    def rewritten(inner: ClosedJaxpr) -> ClosedJaxpr:
        if not is_at_risk(inner):
            return inner
        return jax.make_jaxpr(lambda *arguments: _run(inner, fault, arguments))(*inner.in_avals)

    def changed(operation: Operation, *inputs: Any) -> list[Any]:
        if operation.name in _BODIES:
            body = _BODIES[operation.name]
            params = operation.params | {body: jax.tree.map(rewritten, operation.params[body])}
            return replace(operation, params=params).run(*inputs)
        outputs, wrong = operation.run(*inputs), fault(operation.equation, inputs)
        if wrong is None or kind_of(operation.equation.outvars[0]) not in ("b", "i", "f"):
            return outputs
        return [jnp.where(wrong, 2 * abs(x) + 1 if x.dtype.kind == "f" else ~x, x) for x in outputs]

    return Program(program, inline=False).run(arguments, changed)


def spoilt_rows(function: Callable[..., Any], start: Any, data: Any, whole: bool) -> Bool[Array, "2 n"]:
    """Mark the rows whose results an index past the end changes, then those that wrapping does."""
    free, fixed = eqx.partition(start, eqx.is_array)
    free = jax.tree.map(lambda value: value + 0.01 * (jnp.abs(value) + 1), free)  # a zero would hide a factor
    count = len(jax.tree.leaves(data)[0])

    def spoilt(obs: Any) -> Bool[Array, "2 ..."]:
        program = jax.make_jaxpr(lambda theta, obs: function(eqx.combine(theta, fixed), obs))(free, obs)
        plain, *changed = (
            _run(program, fault, jax.tree.leaves((free, obs))) for fault in (lambda *_: None, _past_the_end, _wrapped)
        )

        def differs(a: Any, b: Any) -> Array:
            apart = ~jnp.isclose(a, b, jnp.finfo(jnp.result_type(float)).eps ** 0.5, 0, equal_nan=True)
            if not whole:
                return apart.any()
            is_by_row = apart.shape[:1] == (count,)
            return apart.reshape(count, -1).any(axis=1) if is_by_row else jnp.full(count, apart.any())

        return jnp.stack([jnp.stack(list(map(differs, plain, other))).any(axis=0) for other in changed])

    return spoilt(data) if whole else jax.vmap(spoilt, out_axes=1)(data)
