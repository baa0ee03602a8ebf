"""A traced function as a flat list of operations, which can be run in parts."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun, jaxprs_in_params

Output = TypeVar("Output")

_FREE_TO_REPEAT = ("broadcast_in_dim", "iota")  # and dear to store


@dataclass(eq=False)
class Value:
    """An argument, a constant, or a result of an operation."""

    shape: tuple[int, ...]
    dtype: Any
    varies: bool = False
    """Whether it depends on the function's first argument."""
    source: "Operation | None" = None


@dataclass(eq=False)
class Operation:
    name: str
    params: dict[str, Any]
    run: Callable[..., list[Any]]
    inputs: list[Value]
    outputs: list[Value]
    inner: Sequence[Jaxpr] = ()
    """The programs that it runs, such as a loop's body."""
    equation: JaxprEqn | None = None

    @property
    def primitives(self) -> set[str]:
        return {self.name}.union(*map(primitives, self.inner))


class Program:
    """The operations of a traced function, with nested `jit`s written out unless `keep_whole` picks them.

    A function with side effects, such as `jax.debug.print`, stays whole, so that they happen at each call.
    """

    structure: Any
    """Of the result, if the program was made by `of`."""

    def __init__(self, traced: ClosedJaxpr, keep_whole: Callable[[JaxprEqn], bool] = lambda _: False):
        self._keep_whole = keep_whole
        self.operations: list[Operation] = []
        self.constants: dict[Value, Any] = {}
        self.arguments = [_value(variable, number == 0) for number, variable in enumerate(traced.jaxpr.invars)]
        if traced.effects:
            self.results = [_value(atom, True) for atom in traced.jaxpr.outvars]
            self._append(Operation("call", {}, jaxpr_as_fun(traced), self.arguments, self.results, [traced.jaxpr]))
        else:
            self.results = self._add(traced, self.arguments)

    @staticmethod
    def of(function: Callable[..., Any], point: Any, *others: Any) -> "Program":
        """Trace `function(point, *others)`. `point` is one array."""
        traced, result = jax.make_jaxpr(function, return_shape=True)(point, *others)
        program = Program(traced)
        program.structure = jax.tree.structure(result)
        return program

    def _add(self, traced: ClosedJaxpr, arguments: Sequence[Value]) -> list[Value]:
        jaxpr = traced.jaxpr
        constants = list(map(self._constant, jaxpr.constvars, traced.consts))
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(atom: Any) -> Value:
            return self._constant(atom, atom.val) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            inputs = list(map(read, equation.invars))
            if equation.primitive.name == "jit" and not self._keep_whole(equation):
                outputs = self._add(equation.params["jaxpr"], inputs)
            else:
                outputs = [_value(variable, any(value.varies for value in inputs)) for variable in equation.outvars]
                name, run = equation.primitive.name, _runner(equation)
                inner = list(jaxprs_in_params(equation.params))
                self._append(Operation(name, equation.params, run, inputs, outputs, inner, equation))
            values.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def _append(self, operation: Operation) -> None:
        self.operations.append(operation)
        for value in operation.outputs:
            value.source = operation

    def _constant(self, atom: Any, content: Any) -> Value:
        self.constants[value := _value(atom, False)] = content
        return value

    def needed_for(self, wanted: Iterable[Value], known: Iterable[Value] = ()) -> list[Operation]:
        """Return, in order, the operations that lead from the `known` values to the `wanted` ones."""
        known, operations = set(known), []
        missing = set(wanted) - known
        for operation in reversed(self.operations):
            if missing.intersection(operation.outputs):
                operations.append(operation)
                missing.update(set(operation.inputs) - known)
        return operations[::-1]

    def compute(self, wanted: Sequence[Value], known: dict[Value, Any]) -> list[Any]:
        known = self.constants | known
        for operation in self.needed_for(wanted, known):
            known.update(zip(operation.outputs, operation.run(*map(known.get, operation.inputs)), strict=True))
        return [known[value] for value in wanted]


def _value(atom: Any, varies: bool) -> Value:
    return Value(getattr(atom.aval, "shape", ()), getattr(atom.aval, "dtype", None), varies)


def _runner(equation: JaxprEqn) -> Callable[..., list[Any]]:
    def run(*inputs: Any) -> list[Any]:
        with equation.ctx.manager:
            outputs = equation.primitive.bind(*inputs, **equation.primitive.get_bind_params(equation.params))
        return outputs if equation.primitive.multiple_results else [outputs]

    return run


def primitives(jaxpr: Jaxpr) -> set[str]:
    """Name every operation, at any depth."""
    names = {equation.primitive.name for equation in jaxpr.eqns}
    return names.union(*(primitives(inner) for equation in jaxpr.eqns for inner in jaxprs_in_params(equation.params)))


def prepared(function: Callable[[Any], Output], example: Any) -> tuple[Callable[[Any], Output], Output]:
    """Do now the part of `function` that does not depend on its argument. Return the rest, and its result's shapes.

    Called in a loop, the rest spares the work on the data alone, which XLA would repeat in every iteration.
    """
    program = Program.of(function, example)
    inside = {value for value in program.results if value.varies}
    fixed = dict.fromkeys(value for value in program.results if not value.varies)
    for operation in reversed(program.operations):
        if inside.intersection(operation.outputs):
            for value in operation.inputs:
                if value.varies or (value.source and value.source.name in _FREE_TO_REPEAT):
                    inside.add(value)
                else:
                    fixed[value] = None
    known = dict(zip(fixed, program.compute(list(fixed), {}), strict=True))

    def rest(point: Any) -> Output:
        return program.structure.unflatten(program.compute(program.results, known | {program.arguments[0]: point}))

    shapes = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in program.results]
    return rest, program.structure.unflatten(shapes)
