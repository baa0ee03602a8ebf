"""`vmap` with the batch as the last axis of every intermediate array, so that small algebra fills vector registers.

`vmap` itself puts the batch first, which leaves a CPU looping over axes of two or ten elements. Here the function is
traced for one member, and each operation is run again for all. One that has no rule below is left to `vmap`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgmm.core.batching._algebra import SHORT, cholesky, solve_lower, sum_of_products, thin_qr
from jaxgmm.core.batching._device import is_for_cpu
from jaxgmm.core.tracing import Operation, Program, for_any, internals, is_traced, stored

Output = TypeVar("Output")

LANES = 8
"""The numbers in a vector register. A smaller batch gains nothing, and a multiple of it gains most."""

_FEW = 8  # matrix products that are taken one by one
_ELEMENTWISE = (
    "abs add add_any and convert_element_type copy div eq erfc exp expm1 ge gt integer_pow is_finite le log log1p "
    "logistic lt max min mul ne neg not or pow rem rsqrt select_n shift_left shift_right_logical sign sqrt square "
    "stop_gradient sub tanh xor"
)


def in_lanes(function: Callable[[Array], Output]) -> Callable[[Array], Output]:
    """As `jax.vmap(function)`, for a function of one array."""

    def batched(members: Array) -> Output:
        # An accelerator has a thread for each element, and batched routines.
        if len(members) < LANES or not is_for_cpu():
            return jax.vmap(function)(members)
        program = Program.of(function, jax.ShapeDtypeStruct(members.shape[1:], members.dtype))
        closure = {value: x for value, x in program.constants.items() if is_traced(x)}

        def by_vmap(members: Array, *arrays: Array) -> list[Array]:
            known = dict(zip(closure, arrays, strict=True))
            return jax.vmap(lambda one: program.compute(program.results, known | {program.arguments[0]: one}))(members)

        @jax.custom_jvp  # so that the rules need not keep the derivatives of what they write out
        def run(members: Array, *arrays: Array) -> list[Array]:
            batch, known = _Batch(len(members)), dict(zip(closure, arrays, strict=True))
            argument = {program.arguments[0]: _Lanes(jnp.moveaxis(members, 0, -1))}
            results = program.compute(program.results, known | argument, batch.apply)
            return [jnp.moveaxis(batch.spread(result), -1, 0) for result in results]

        run.defjvp(functools.partial(jax.jvp, by_vmap))
        return program.structure.unflatten(run(members, *closure.values()))

    return batched


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Lanes:
    """A value that differs between the members. They are its last axis."""

    array: Array


def _varies(value: Any) -> bool:
    return isinstance(value, _Lanes)


def _array(value: Any) -> Array:
    return value.array if isinstance(value, _Lanes) else value


def _name(operation: Operation) -> str:
    """Name our own functions with a rule for `vmap`, too."""
    return internals.definition(operation.params["call"]).split()[0] if "call" in operation.params else operation.name


class _Batch:
    """The rules. Each returns its outputs with the batch's axis, or None if it does not apply."""

    def __init__(self, size: int) -> None:
        self.size, self.inverses = size, {}
        self.rules: dict[str, Callable[..., Sequence[Array] | None]] = {
            **dict.fromkeys(_ELEMENTWISE.split(), self.elementwise),
            **dict.fromkeys(("concatenate", "stack", "unstack", "split", "squeeze"), self.same_axes),
            **dict.fromkeys(("broadcast_in_dim", "transpose", "reshape", "gather"), self.rearrange),
            **dict.fromkeys(("cholesky", "triangular_solve", "qr"), self.factorise),
            "dot_general": self.multiply,
            "scatter-add": self.add_at,
            "stored": lambda _, values: [stored(values.array)],
        }

    def apply(self, operation: Operation, *inputs: Any) -> Sequence[Any]:
        name = _name(operation)
        if not any(map(_varies, inputs)):
            return operation.run(*inputs)
        if name == "for_any":
            return [for_any(inputs[0].array)]
        if name == "custom_jvp_call":
            return Program(operation.params["call_jaxpr"]).run(inputs, self.apply)
        if name in ("scan", "while"):
            outputs = self.loop(operation, inputs)
            if outputs:
                return outputs
        outputs = self.rules[name](operation, *inputs) if name in self.rules else None
        if outputs is None:
            axes = tuple(-1 if _varies(value) else None for value in inputs)
            outputs = jax.vmap(operation.run, axes, -1)(*map(_array, inputs))
        return list(map(_Lanes, outputs))

    def spread(self, value: Any, shape: Sequence[int] | None = None) -> Array:
        """Give a value the batch's axis if it lacks it, and broadcast the others to `shape`."""
        array = _array(value)
        own = jnp.shape(array)[:-1] if _varies(value) else jnp.shape(array)
        shape = (*(own if shape is None else shape), self.size)
        axes = (*range(len(own)), len(shape) - 1) if _varies(value) else range(len(own))
        return array if _varies(value) and array.shape == shape else jax.lax.broadcast_in_dim(array, shape, axes)

    def elementwise(self, operation: Operation, *inputs: Any) -> Sequence[Array]:
        return operation.run(*(self.spread(value, operation.outputs[0].shape) for value in inputs))

    def same_axes(self, operation: Operation, *inputs: Any) -> Sequence[Array]:
        return operation.run(*map(self.spread, inputs))

    def rearrange(self, operation: Operation, value: Any, *places: Any) -> Sequence[Array] | None:
        params, shape = operation.params, (*operation.outputs[0].shape, self.size)
        if any(map(_varies, places)):
            return None
        if operation.name == "broadcast_in_dim":
            return [jax.lax.broadcast_in_dim(value.array, shape, (*params["broadcast_dimensions"], len(shape) - 1))]
        if operation.name == "transpose":
            return [value.array.transpose(*params["permutation"], -1)]
        if operation.name == "reshape":
            return None if params["dimensions"] else [value.array.reshape(shape)]
        numbers, options = params["dimension_numbers"], {name: params[name] for name in ("mode", "fill_value")}
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(shape) - 1))
        return [jax.lax.gather(value.array, places[0], numbers, (*params["slice_sizes"], self.size), **options)]

    def add_at(self, operation: Operation, *inputs: Any) -> Sequence[Array] | None:
        """Add numbers to a vector, in one flat array for the whole batch. Places outside the vector are dropped."""
        vector, places, terms = operation.inputs
        if len(vector.shape) != 1 or places.shape != (*terms.shape, 1) or operation.params["mode"].name == "CLIP":
            return None
        totals, places, terms = map(self.spread, inputs)
        index = np.int32 if totals.size + self.size < 2**31 and places.dtype == np.int32 else int
        rows = jnp.clip(places[..., 0, :].astype(index), -1, len(totals))
        places = rows * self.size + jnp.arange(self.size, dtype=index)
        return [totals.ravel().at[places.ravel()].add(terms.ravel(), wrap_negative_indices=False).reshape(totals.shape)]

    def multiply(self, operation: Operation, *factors: Any) -> Sequence[Array] | None:
        """A long sum with a factor that the members share is one large matrix product. Others are plain arithmetic."""
        if len({value.dtype for value in (*operation.inputs, *operation.outputs)}) > 1:
            return None
        summed, paired = operation.params["dimension_numbers"]
        shapes = [value.shape for value in operation.inputs]
        free = [[at for at in range(len(shapes[i])) if at not in (*summed[i], *paired[i])] for i in (0, 1)]
        terms, first = math.prod(shapes[0][at] for at in summed[0]), len(paired[0])
        if terms > SHORT and not first and not all(map(_varies, factors)):
            own = int(_varies(factors[1]))
            shared = jnp.transpose(factors[1 - own], (*free[1 - own], *summed[1 - own])).reshape(-1, terms)
            columns = factors[own].array.transpose(*free[own], *summed[own], -1).reshape(-1, terms, self.size)
            if 0 < len(columns) <= _FEW:  # apart, they need not be copied side by side first
                products = jnp.stack([shared @ column for column in columns], axis=own)
            else:
                products = jax.vmap(jnp.matmul, (None, 0), own)(shared, columns)
            return [products.reshape(*operation.outputs[0].shape, self.size)]

        def laid_out(i: int) -> Array:
            """With the axes: summed, paired, the left's free ones, the right's, the batch."""
            array = self.spread(factors[i]).transpose(*summed[i], *paired[i], *free[i], -1)
            others = 1 + first + (0 if i else len(free[0]))
            array = array.reshape(terms, *array.shape[len(summed[i]) :])
            return jax.lax.expand_dims(array, range(others, others + len(free[1 - i])))

        return [sum_of_products(laid_out(0), laid_out(1))]

    def factorise(self, operation: Operation, matrix: Any, right: Any = None) -> Sequence[Array] | None:
        params, shape = operation.params, operation.inputs[0].shape
        if len(shape) != 2 or not 0 < min(shape) <= max(shape) <= SHORT or operation.inputs[0].dtype.kind != "f":
            return None
        if operation.name == "cholesky":
            return [cholesky(matrix.array)]
        if operation.name == "qr":
            return thin_qr(matrix.array) if operation.outputs[0].shape == shape and not params["pivoting"] else None
        if not params["left_side"] or params["unit_diagonal"]:
            return None
        lower, is_forward = params["lower"], params["lower"] != params["transpose_a"]
        array = matrix.array if _varies(matrix) else jnp.asarray(matrix)[..., None]
        array, key, right = array if lower else array.swapaxes(0, 1), (id(matrix), lower), self.spread(right)
        # A first system with few columns is solved as it stands. For any others the triangle is inverted, once.
        if key not in self.inverses and is_forward and _varies(matrix) and 2 * right.shape[1] < len(right):
            self.inverses[key] = None, matrix
            return [solve_lower(array, right)]
        if self.inverses.get(key, [None])[0] is None:
            identity = jnp.broadcast_to(jnp.eye(len(array), dtype=array.dtype)[..., None], array.shape)
            self.inverses[key] = solve_lower(array, identity), matrix
        inverse = self.inverses[key][0]
        return [sum_of_products((inverse.swapaxes(0, 1) if is_forward else inverse)[:, :, None], right[:, None])]

    def loop(self, operation: Operation, inputs: Sequence[Any]) -> list[Any] | None:
        """Run a loop that takes the same number of turns for all members."""
        params, is_scan = operation.params, operation.name == "scan"
        body = Program(params["jaxpr" if is_scan else "body_jaxpr"])
        tested, inputs = inputs[: params.get("cond_nconsts", 0)], inputs[params.get("cond_nconsts", 0) :]
        scanned = sum(a.shape != b.shape for a, b in zip(body.arguments[::-1], operation.inputs[::-1], strict=False))
        carried = sum(a.shape == b.shape for a, b in zip(body.results, operation.outputs, strict=True))
        start, end = len(inputs) - scanned - carried, len(inputs) - scanned
        varying = list(map(_varies, inputs))
        for _ in range(carried):
            grown = [old or new for old, new in zip(varying[start:end], _varying(body, varying), strict=False)]
            if grown == varying[start:end]:
                break
            varying[start:end] = grown

        def as_state(values: Sequence[Any]) -> list[Any]:
            pairs = zip(values, varying[start:end], strict=True)
            return [_Lanes(self.spread(value)) if varies else value for value, varies in pairs]

        def advance(state: list[Any], item: Sequence[Any] = ()) -> tuple[list[Any], list[Any]]:
            results = body.run([*inputs[:start], *state, *item], _Batch(self.size).apply)
            return as_state(results[:carried]), results[carried:]

        first = as_state(inputs[start:end])
        if is_scan:
            state, stacked = jax.lax.scan(advance, first, list(inputs[end:]), params["length"], params["reverse"])
            return [*state, *stacked]
        test = Program(params["cond_jaxpr"])
        if _varying(test, [*map(_varies, tested), *varying[start:]])[0]:
            return None
        return jax.lax.while_loop(
            lambda state: test.run([*tested, *state], _Batch(self.size).apply)[0],
            lambda state: advance(state)[0],
            first,
        )


def _varying(program: Program, arguments: Sequence[bool]) -> list[bool]:
    """Say which results may differ between the members, given which arguments do."""

    def varies(operation: Operation, *inputs: bool) -> list[bool]:
        return [any(inputs) and _name(operation) != "for_any"] * len(operation.outputs)

    return program.run(arguments, varies, lambda _: False)
