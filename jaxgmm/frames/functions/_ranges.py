"""Indices past the end of an array, which JAX clamps, and integers that wrap around.

The function runs a second time with each such value changed. One that `jnp.where` discards then does no harm.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array, Bool

from jaxgmm.frames.functions._number_types import equations, kind_of

Fault = Callable[[JaxprEqn, Sequence[Any]], Any]
"""Marks the entries of an operation's result that are wrong, or returns None."""

_GROWING = {"add": jnp.add, "sub": jnp.subtract, "mul": jnp.multiply, "square": jnp.square}
_NESTING = ("jit", "scan", "cond")


def _is_lookup(equation: JaxprEqn) -> bool:
    """A mode such as "clip" is the user's own answer to an index past the end. `take`'s lowest integer is not."""
    if equation.primitive.name == "gather":
        fill = equation.params["fill_value"] if kind_of(equation.outvars[0]) == "i" else None
        is_default_fill = fill is not None and fill == np.iinfo(equation.outvars[0].aval.dtype).min  # pyright: ignore
        return is_default_fill or equation.params["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS
    if equation.primitive.name != "dynamic_slice":
        return False
    callers = getattr(equation.source_info.traceback, "frames", ())  # for one index, only these show .at[].get(mode=)
    return all(frame.function_name != "_IndexUpdateRef.get" for frame in callers)


def _may_wrap(equation: JaxprEqn) -> bool:
    return equation.primitive.name in (*_GROWING, "integer_pow") and kind_of(equation.outvars[0]) == "i"


def lookup_shapes(program: ClosedJaxpr) -> list[tuple[int, ...]]:
    return sorted({lookup.invars[0].aval.shape for lookup in filter(_is_lookup, equations(program.jaxpr.eqns))})  # pyright: ignore


def is_at_risk(program: ClosedJaxpr) -> bool:
    return any(_is_lookup(equation) or _may_wrap(equation) for equation in equations(program.jaxpr.eqns))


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


def _run(program: ClosedJaxpr, fault: Fault, *arguments: Any) -> list[Any]:
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    def rewritten(inner: Any) -> Any:
        if not isinstance(inner, ClosedJaxpr) or not is_at_risk(inner):
            return inner
        return jax.make_jaxpr(partial(_run, inner, fault))(*inner.in_avals)

    for equation in jaxpr.eqns:
        inputs, primitive, params = list(map(read, equation.invars)), equation.primitive, equation.params
        if primitive.name in _NESTING:
            bodies = {name: params[name] for name in params.keys() & {"jaxpr", "branches"}}
            params = params | jax.tree.map(rewritten, bodies)
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
        if (wrong := fault(equation, inputs)) is not None and kind_of(equation.outvars[0]) in tuple("bif"):
            outputs = jnp.where(wrong, ~outputs if outputs.dtype.kind in "bi" else 2 * abs(outputs) + 1, outputs)
        values.update(zip(equation.outvars, outputs if primitive.multiple_results else [outputs], strict=True))
    return list(map(read, jaxpr.outvars))


def spoilt_rows(function: Callable[..., Any], start: Any, data: Any, whole: bool) -> Bool[Array, "2 n"]:
    """Mark the rows whose results an index past the end changes, then those that wrapping does."""
    free, fixed = eqx.partition(start, eqx.is_array)
    free = jax.tree.map(lambda value: value + 0.01 * (jnp.abs(value) + 1), free)  # a zero would hide a factor
    count = len(jax.tree.leaves(data)[0])

    def spoilt(obs: Any) -> Bool[Array, "2 ..."]:
        program = jax.make_jaxpr(lambda theta, obs: function(eqx.combine(theta, fixed), obs))(free, obs)
        plain, *changed = (
            _run(program, fault, *jax.tree.leaves((free, obs))) for fault in (lambda *_: None, _past_the_end, _wrapped)
        )

        def differs(a: Any, b: Any) -> Array:
            apart = ~jnp.isclose(a, b, jnp.finfo(jnp.result_type(float)).eps ** 0.5, 0, equal_nan=True)
            is_by_row = whole and apart.shape[:1] == (count,)
            return apart.reshape(count, -1).any(axis=1) if is_by_row else jnp.full((count,) * whole, apart.any())

        return jnp.stack([jnp.stack(list(map(differs, plain, other))).any(axis=0) for other in changed])

    return spoilt(data) if whole else jax.vmap(spoilt, out_axes=1)(data)
