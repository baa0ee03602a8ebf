"""Sum a function over observations without forming its value for each.

Most moments end in instruments times residuals. Their sum, and so its Jacobian, is then a matrix product, which is
several times faster than multiplying and adding, and stores no array of observations by moments by parameters.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxgmm.core.tracing import Operation, Program, Value

# Operations that only move numbers about. A sum over observations commutes with additions too, but Σy − nθ has lost the
# digits that Σ(y − θ) keeps.
_REARRANGING = {"concatenate", "stack", "reshape", "squeeze", "transpose", "broadcast_in_dim", "copy", "neg"}
_MOST_FACTORS = 8  # repeated squaring would otherwise double them without end
_SHORT_INDEX = 8  # terms
_SLICES = 8  # more would not be unrolled, and so not vectorised

Factors = tuple[tuple[Value, int], ...]
"""Values with their powers, 1 or −1."""


class _Product(NamedTuple):
    """A value as the product of what depends on the parameters and what does not."""

    moving: Factors
    fixed: Factors


def weighted_total(
    function: Callable[[Float[Array, " d"], Any], Float[Array, " m"]],
    theta: Float[Array, " d"],
    data: PyTree[Array],
    weights: Float[Array, " n"],
) -> Float[Array, " m"]:
    """Return Σ w_i function(θ, row i of the data)."""
    columns = jax.tree.leaves(data)
    program = Program.of(function, theta, jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), data))
    products = {term: _factorise(term) for term in _terms(program)}
    wanted = [value for product in products.values() for value, _ in (*product.moving, *product.fixed)]

    def one_row(*row: Array) -> list[Array]:
        return program.compute(wanted, dict(zip(program.arguments, (theta, *row), strict=True)), _write_out)

    rows = dict(zip(wanted, jax.vmap(one_row)(*columns), strict=True))
    return program.compute(program.results, _sum_products(products, rows, weights))[0]


def _write_out(operation: Operation, *inputs: Array) -> list[Array]:
    """Add a short x′θ term by term. That fuses with what follows, and reads each column of x in one run."""
    values = (*operation.inputs, *operation.outputs)
    if operation.name != "dot_general" or len({value.dtype for value in values}) > 1:
        return operation.run(*inputs)
    if [len(value.shape) for value in values] != [1, 1, 0] or not 0 < values[0].shape[0] <= _SHORT_INDEX:
        return operation.run(*inputs)
    left, right = map(jnp.asarray, inputs)
    return [reduce(jnp.add, (left[k] * right[k] for k in range(len(left))))]


def _terms(program: Program) -> list[Value]:
    """Return the values of which the result is a rearrangement."""
    reached = dict.fromkeys(program.results)
    for operation in reversed(program.operations):
        result = operation.outputs[0] if operation.outputs else None
        if result in reached and operation.name in _REARRANGING:
            del reached[result]
            reached |= dict.fromkeys(operation.inputs)
    return list(reached)


def _factorise(term: Value) -> _Product:
    pending, factors = [(term, 1)], []
    while pending:
        value, power = pending.pop()
        source = value.source
        splits = source and source.name in ("mul", "div") and value.varies and value.shape == term.shape
        if source and splits and len(factors) + len(pending) < _MOST_FACTORS and _worth_splitting(value, term, power):
            left, right = source.inputs
            pending += [(right, -power if source.name == "div" else power), (left, power)]
        else:
            factors.append((value, power))
    return _Product(*(tuple(item for item in factors if item[0].varies == varies) for varies in (True, False)))


def _worth_splitting(value: Value, term: Value, power: int) -> bool:
    """A scalar is split once, so that the moments e z₁, e z₂, ... keep their common factor whole."""
    return power == 1 and (value is term or math.prod(value.shape) > 1)


def _sum_products(
    products: dict[Value, _Product], rows: dict[Value, Array], weights: Float[Array, " n"]
) -> dict[Value, Array]:
    """Sum each product as one of two arrays. Those that share a scalar residual share one matrix product too."""
    totals: dict[Value, Array] = {}
    shared: dict[Factors, dict[Value, Array]] = {}
    for term, (moving, fixed) in products.items():
        if all(math.prod(value.shape) == 1 for value, _ in moving):
            instruments = _multiply(fixed, rows, len(term.shape), jnp.ones_like(weights))
            shared.setdefault(moving, {})[term] = instruments.reshape(len(weights), -1)
            continue
        factors = sorted((*moving, *fixed), key=lambda item: math.prod(item[0].shape))
        widest = [item for item in factors if item[0].shape == factors[-1][0].shape]
        left = _multiply(tuple(item for item in factors if item not in widest), rows, len(term.shape), weights)
        totals[term] = _contract(left, _multiply(tuple(widest), rows, len(term.shape), jnp.ones_like(weights)))
    for moving, group in shared.items():
        scalars = {value: rows[value].reshape(-1) for value, _ in moving}
        residuals, instruments = _multiply(moving, scalars, 0, weights), jnp.hstack(list(group.values()))
        sums = residuals @ instruments if instruments.shape[1] > 1 else _folded_sum(residuals * instruments[:, 0])[None]
        parts = jnp.split(sums, np.cumsum([matrix.shape[1] for matrix in group.values()])[:-1])
        totals |= {term: part.reshape(term.shape) for term, part in zip(group, parts, strict=True)}
    return totals


def _folded_sum(terms: Float[Array, " n"]) -> Float[Array, ""]:
    """Add slices of the terms first. XLA does that as it computes them, and would store them all for a long sum."""
    width, spare = divmod(len(terms), _SLICES)
    partial_sums = terms[spare:].reshape(_SLICES, width).sum(axis=0)
    return partial_sums @ jnp.ones(width, terms.dtype) + terms[:spare].sum()


def _multiply(factors: Factors, rows: dict[Value, Array], rank: int, first: Float[Array, " n"]) -> Array:
    """Return `first` times the factors, for each observation."""

    def expanded(array: Array) -> Array:
        return array.reshape(array.shape + (1,) * (1 + rank - array.ndim))

    def times(product: Array, item: tuple[Value, int]) -> Array:
        factor = expanded(rows[item[0]])
        return product * factor if item[1] == 1 else product / factor

    return reduce(times, factors, expanded(first))


def _contract(left: Float[Array, "n ..."], right: Float[Array, "n ..."]) -> Float[Array, "..."]:
    """Return Σ_i left_i right_i, where an axis of length one broadcasts."""
    shape = np.broadcast_shapes(left.shape[1:], right.shape[1:])
    operands: list[Any] = []
    for array in (left, right):
        axes = [0, *(axis for axis in range(1, array.ndim) if array.shape[axis] != 1)]
        operands += [array.reshape([array.shape[axis] for axis in axes]), axes]
    return jnp.einsum(*operands, sorted({*operands[1], *operands[3]} - {0})).reshape(shape)
