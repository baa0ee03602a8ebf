"""Small algebra in the forms that suit an accelerator. They differ from JAX's own only in rounding.

On a GPU a matrix product is a library call, whose operands must first be written out in the library's layout. A TPU
pads each small matrix to 8 × 128, and takes seconds to compile each product or factorisation.
Plain arithmetic fuses with its neighbours, and lets the compiler run along the batch.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, reduce, wraps
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgmm.core.batching._algebra import SHORT, cholesky, solve_lower, thin_qr
from jaxgmm.core.tracing import ClosedJaxpr, Operation, Program, equations, internals

Outputs = Sequence[Array] | None
"""What a rule returns: None if it does not apply."""

_MOST_USES = 4  # multiplications for each number read or written. At 7 a TPU's compiler expects its matrix unit to win
_FEW_TERMS = 8  # in a sum that is written out
_UNROLLED = 400  # operations that a loop may have once it is written out


def for_platform(platform: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """Rewrite a function of arrays, and the programs within it. Apply this last, after `vmap` and any derivative."""
    if platform not in _RULES:
        return function
    rules = _RULES[platform]

    @cache
    def rewritten(program: ClosedJaxpr) -> ClosedJaxpr:
        if not any(equation.primitive.name in rules for equation in equations(program)):
            return program
        return jax.make_jaxpr(lambda *arrays: Program(program, inline=False).run(arrays, apply))(*program.in_avals)

    def within(param: Any) -> Any:
        if isinstance(param, ClosedJaxpr):
            return rewritten(param)
        return tuple(map(within, param)) if type(param) is tuple else param

    def apply(operation: Operation, *inputs: Array) -> Sequence[Array]:
        operation.params = {name: within(param) for name, param in operation.params.items()}
        outputs = rules[operation.name](operation, *inputs) if operation.name in rules else None
        return operation.run(*inputs) if outputs is None else outputs

    @wraps(function)
    def accelerated(*arrays: Array) -> Any:
        program, result = jax.make_jaxpr(function, return_shape=True)(*arrays)
        return jax.tree.structure(result).unflatten(Program(program, inline=False).run(arrays, apply))

    return accelerated


def _is_real(operation: Operation) -> bool:
    """Whether all its arrays have one of the two floating types, and none is empty."""
    values = [*operation.inputs, *operation.outputs]
    has_one_type = {value.dtype.name for value in values} in ({"float32"}, {"float64"})
    return has_one_type and all(math.prod(value.shape) for value in values)


def _product(operation: Operation, left: Array, right: Array) -> Outputs:
    """Multiply and add, if the product is thin."""
    (summed, paired), shape = operation.params["dimension_numbers"], operation.outputs[0].shape
    multiplications = math.prod(shape) * math.prod(left.shape[axis] for axis in summed[0])
    if not _is_real(operation) or multiplications > _MOST_USES * (left.size + right.size + math.prod(shape)):
        return None

    def laid_out(factor: Array, side: int) -> Array:
        """With the axes: paired, the left's free ones, the right's, summed."""
        free = [axis for axis in range(factor.ndim) if axis not in (*summed[side], *paired[side])]
        others = len(shape) - len(paired[side]) - len(free)
        first = len(paired[side]) + (0 if side else len(free))
        return jax.lax.expand_dims(
            jnp.transpose(factor, (*paired[side], *free, *summed[side])), range(first, first + others)
        )

    left, right = laid_out(left, 0), laid_out(right, 1)
    if len(summed[0]) == 1 and left.shape[-1] <= _FEW_TERMS:  # without a reduction, it fuses with what reads it too
        return [reduce(jnp.add, (left[..., term] * right[..., term] for term in range(left.shape[-1])))]
    terms = left * right
    return [terms.sum(axis=tuple(range(len(shape), terms.ndim)))]


def _short_loop(operation: Operation, *inputs: Array) -> Outputs:
    """Write it out. Each turn would launch kernels that only count, or copy the state."""
    inside = [equation.primitive.name for equation in equations(operation.params["jaxpr"], repeats=True)]
    turns = operation.params["length"]
    if not turns or turns * len(inside) > _UNROLLED or {"scan", "while", "cond"}.intersection(inside):
        return None
    return internals.bind(operation.equation, inputs, operation.params | {"unroll": turns})


def _is_small(operation: Operation) -> bool:
    return _is_real(operation) and max(operation.inputs[0].shape[-2:]) <= SHORT


def _batch_last(algorithm: Callable[..., Any], *matrices: Float[Array, "*batch m k"]) -> list[Array]:
    results = algorithm(*(jnp.moveaxis(matrix.reshape(-1, *matrix.shape[-2:]), 0, -1) for matrix in matrices))
    batch = matrices[0].shape[:-2]
    return [jnp.moveaxis(result, -1, 0).reshape(*batch, *result.shape[:2]) for result in jax.tree.leaves(results)]


def _cholesky(operation: Operation, matrix: Array) -> Outputs:
    return _batch_last(cholesky, matrix) if _is_small(operation) else None


def _qr(operation: Operation, matrix: Array) -> Outputs:
    is_thin = operation.outputs[0].shape == matrix.shape
    return _batch_last(thin_qr, matrix) if is_thin and _is_small(operation) else None


def _triangular_solve(operation: Operation, matrix: Array, right: Array) -> Outputs:
    """X A = B is A'X' = B', and an upper triangle is a lower one with the order of the unknowns reversed."""
    params = operation.params
    if params["unit_diagonal"] or not _is_small(operation):
        return None
    is_transposed = params["transpose_a"] == params["left_side"]
    matrix, right = matrix.mT if is_transposed else matrix, right if params["left_side"] else right.mT
    if params["lower"] != is_transposed:
        (solution,) = _batch_last(solve_lower, matrix, right)
    else:
        solution = _batch_last(solve_lower, matrix[..., ::-1, ::-1], right[..., ::-1, :])[0][..., ::-1, :]
    return [solution if params["left_side"] else solution.mT]


_RULES: dict[str, dict[str, Callable[..., Outputs]]] = {
    "gpu": {"dot_general": _product, "scan": _short_loop},
    "tpu": {
        "dot_general": _product,
        "cholesky": _cholesky,
        "qr": _qr,
        "triangular_solve": _triangular_solve,
    },
}
