"""Jacobians within a bound on memory, and derivatives of functions that JAX can follow in one direction only."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxgmm.core._linalg import WORKING_SIZE
from jaxgmm.core._small import identity
from jaxgmm.core.tracing._program import Operation, Program, primitives
from jaxgmm.core.tracing.internals import eval_jaxpr

_LONG_SUM = 128  # terms, from which a product over the data is worth sharing between the value and the slopes


def value_and_slopes(
    function: Callable[[Float[Array, " d"]], Float[Array, "..."]], point: Float[Array, " d"], footprint: int
) -> tuple[Float[Array, "..."], Float[Array, "d ..."]]:
    """Differentiate forward. If an evaluation touches many (`footprint`) elements, take a few parameters at a time."""
    directions = identity(point.size, point.dtype)
    if footprint * point.size <= WORKING_SIZE:
        return _push(function, (point,), (directions,))
    value, along = jax.linearize(function, point)
    operations = Program.of(along, point).operations
    widest = max((math.prod(x.shape) for operation in operations for x in operation.outputs if x.varies), default=1)
    batches = min(point.size, -(-widest * point.size // (WORKING_SIZE // 2)))
    size = -(-point.size // batches)
    padded = jnp.pad(directions, ((0, -point.size % size), (0, 0))).reshape(-1, size, point.size)
    slopes = jax.lax.map(jax.vmap(along), padded) if size > 1 else jax.lax.map(along, directions)
    return value, slopes.reshape(-1, *value.shape)[: point.size]


def _push(function: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    return jax.vmap(lambda tangents: jax.jvp(function, primals, tangents), out_axes=(None, 0))(tangents)


def value_above_slopes(
    function: Callable[[Float[Array, " d"]], Float[Array, " m"]], point: Float[Array, " d"], footprint: int
) -> Float[Array, "1+d m"]:
    """The same as one table, for a loop. Where data multiply residuals, one product serves the value and the slopes."""
    if footprint * point.size > WORKING_SIZE:
        return jnp.vstack(value_and_slopes(function, point, footprint))
    program, directions = Program.of(function, point), identity(point.size, point.dtype)
    products, argument = list(filter(_sums_over_data, program.operations)), program.arguments[0]
    sides = [int(product.inputs[1].varies) for product in products]
    residuals = [product.inputs[side] for product, side in zip(products, sides, strict=True)]
    data = program.compute([product.inputs[1 - side] for product, side in zip(products, sides, strict=True)], {})

    def finish(point: Float[Array, " d"], sums: list[Array]) -> Float[Array, " m"]:
        known = {product.outputs[0]: value for product, value in zip(products, sums, strict=True)}
        return program.compute(program.results, known | {argument: point})[0]

    values, slopes = _push(lambda point: program.compute(residuals, {argument: point}), (point,), (directions,))
    tables = list(map(_stacked_product, products, sides, values, slopes, data))
    firsts, others = [table[0] for table in tables], [table[1:] for table in tables]
    return jnp.vstack(_push(finish, (point, firsts), (directions, others)))


def _sums_over_data(operation: Operation) -> bool:
    if operation.name != "dot_general":
        return False
    (summed, _), (batched, _) = operation.params["dimension_numbers"]
    left, right = operation.inputs
    is_plain = not batched and left.dtype == right.dtype == operation.outputs[0].dtype
    return is_plain and left.varies != right.varies and math.prod(left.shape[axis] for axis in summed) >= _LONG_SUM


def _stacked_product(product: Operation, side: int, value: Array, slopes: Array, data: Array) -> Array:
    """Take the product for the value and each slope, with the data laid out as the library likes them."""
    summed = product.params["dimension_numbers"][0]
    leading = list(range(len(summed[0])))
    stack, data = jnp.concatenate([value[None], slopes]), jnp.moveaxis(data, summed[1 - side], leading)
    table = jnp.tensordot(stack, data, ([axis + 1 for axis in summed[side]], leading))
    if side == 0:
        return table
    of_data = range(data.ndim - len(leading))
    return jnp.moveaxis(table, [axis - len(of_data) for axis in of_data], [axis + 1 for axis in of_data])


def jacobian(
    function: Callable[[Float[Array, " d"]], Float[Array, "..."]], point: Float[Array, " d"], footprint: int
) -> Float[Array, "... d"]:
    return jnp.moveaxis(value_and_slopes(function, point, footprint)[1], 0, -1)


def is_guarded(function: Callable[..., Any], point: Array, *others: Any) -> bool:
    """Whether `function` chooses between values that depend on `point`, as in `jnp.where(p > 0, b * log(p), 0)`.

    Going forward, the guard discards an infinite slope. Going backward, it multiplies it by zero, which gives NaN.
    """
    moving = [operation for operation in Program.of(function, point, *others).operations if operation.varies]
    return any("select_n" in {operation.name, *primitives(*operation.inner)} for operation in moving)


def both_ways(function: Callable[..., Array], masked: bool | None = None) -> Callable[..., Array]:
    """Let a user's function of pytrees be differentiated forward and backward, and again.

    JAX cannot go backward through a `while_loop`, nor forward through a `custom_vjp`. The Jacobian, taken the way
    that works, serves both directions. Going backward also spreads a NaN that the function has `masked`, which by
    default is assumed of any function with a `jnp.where`. Say False if its Jacobian is too large to store.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Any) -> Array:
        leaves, structure = jax.tree.flatten(arguments)
        return _both_ways(lambda *leaves: function(*structure.unflatten(leaves)), leaves, masked)

    return wrapped


def _both_ways(function: Callable[..., Array], arguments: Sequence[Array], masked: bool | None) -> Array:
    traced = jax.make_jaxpr(lambda *arguments: function(*arguments))(*arguments)
    inputs, count = [*traced.consts, *arguments], len(traced.consts)

    def plain(*inputs: Array) -> Array:
        return eval_jaxpr(traced.jaxpr, inputs[:count], *inputs[count:])[0]

    used = primitives(traced)
    masked = "select_n" in used if masked is None else masked
    if not masked and used.isdisjoint(("while", "custom_vjp_call")):
        return plain(*inputs)

    def differentiate(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
        value = explicit(*primals)
        change = jnp.zeros_like(value)
        for number, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero):
                slopes = _both_ways(_slopes(plain, number, primals), primals, masked)
                change += jnp.tensordot(slopes, tangent, tangent.ndim)
        return value, change

    explicit = jax.custom_jvp(plain)
    explicit.defjvp(differentiate, symbolic_zeros=True)
    return explicit(*inputs)


def _slopes(function: Callable[..., Array], number: int, arguments: Sequence[Array]) -> Callable[..., Array]:
    """Return the Jacobian function for one argument, in the first mode that JAX accepts."""
    errors = []
    for mode in (jax.jacfwd, jax.jacrev):
        slopes = mode(function, number)
        try:
            traced = jax.make_jaxpr(slopes)(*arguments)
        except (NotImplementedError, TypeError, ValueError) as error:
            errors.append(str(error).splitlines()[0])
        else:
            if "custom_lin" not in primitives(traced):  # a forward pass through `custom_vjp` fails only when run
                return slopes
    raise TypeError(
        "JAX can differentiate the function neither forward nor backward. Use lax.while_loop or jax.custom_vjp on "
        f"the parameters, not both, or solve with lax.custom_root. JAX said: {' And: '.join(errors)}"
    )
