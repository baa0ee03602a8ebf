"""The two ways to read a traced function: `equations` lists all that it does, and a `Program` interprets it."""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, TypeVar

import jax

from jaxgmm.core.tracing import internals
from jaxgmm.core.tracing.internals import ClosedJaxpr, JaxprEqn, Literal

Output = TypeVar("Output")

_FREE_TO_REPEAT = ("broadcast_in_dim", "iota")  # and dear to store


def subprograms(*programs: ClosedJaxpr, repeats: bool = False) -> Iterator[ClosedJaxpr]:
    """Yield these and all within them: once each, or with `repeats` once for each call."""
    pending, seen = list(programs), set()
    while pending:
        program = pending.pop()
        if repeats or id(program.eqns) not in seen:
            seen.add(id(program.eqns))
            yield program
            pending += [inner for equation in program.eqns for inner in internals.nested(equation)]


def equations(*programs: ClosedJaxpr, repeats: bool = False) -> Iterator[JaxprEqn]:
    """Yield their equations, at any depth."""
    for program in subprograms(*programs, repeats=repeats):
        yield from program.eqns


def primitives(*programs: ClosedJaxpr) -> set[str]:
    return {equation.primitive.name for equation in equations(*programs)}


@dataclass(eq=False)
class Value:
    """An argument, a constant, or a result of an operation."""

    shape: tuple[int, ...]
    dtype: Any
    varies: bool = False
    """Whether it depends on the program's `varying` arguments."""
    source: "Operation | None" = None


@dataclass(eq=False)
class Operation:
    """One call of an equation."""

    equation: JaxprEqn
    params: dict[str, Any]
    inputs: list[Value]
    outputs: list[Value]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def inner(self) -> list[ClosedJaxpr]:
        """The programs that it runs, such as a loop's body."""
        return internals.nested(self.equation)

    @property
    def varies(self) -> bool:
        return any(value.varies for value in self.inputs)

    def run(self, *inputs: Any) -> list[Any]:
        return internals.bind(self.equation, inputs, self.params)


Rule = Callable[..., Sequence[Any]]
"""From an operation and what stands for each input, what stands for each output. `Operation.run` computes them."""


def _run(operation: Operation, *inputs: Any) -> list[Any]:
    return operation.run(*inputs)


class Program:
    """The operations of a traced function as a flat list, which can be run in parts, or by another `Rule`.

    `varying` holds the positions of the arguments whose influence is followed. `inline` writes out nested `jit`s.
    """

    structure: Any
    """Of the result, if the program was made by `of`."""

    def __init__(self, traced: ClosedJaxpr, varying: Container[int] = (0,), inline: bool = True):
        self.traced, self._inline = traced, inline
        self.operations: list[Operation] = []
        self.constants: dict[Value, Any] = {}
        self.arguments = [_value(variable, number in varying) for number, variable in enumerate(traced.invars)]
        self.results = self._add(traced, self.arguments)

    @staticmethod
    def of(function: Callable[..., Any], point: Any, *others: Any) -> "Program":
        """Trace `function(point, *others)`. `point` is one array.

        A function with side effects, such as `jax.debug.print`, is one operation, so that they happen at each call.
        """
        traced, result = jax.make_jaxpr(function, return_shape=True)(point, *others)
        if traced.effects:
            traced = jax.make_jaxpr(jax.jit(internals.jaxpr_as_fun(traced)))(*traced.in_avals)
        program = Program(traced, inline=not traced.effects)
        program.structure = jax.tree.structure(result)
        return program

    def _add(self, traced: ClosedJaxpr, arguments: Sequence[Value]) -> list[Value]:
        values = dict(zip(traced.invars, arguments, strict=True))
        for variable, content in zip_longest(traced.constvars, internals.constants(traced)):
            values[variable] = self._constant(variable, content)

        def read(atom: Any) -> Value:
            return self._constant(atom, atom.val) if isinstance(atom, Literal) else values[atom]

        for equation in traced.eqns:
            inputs = list(map(read, equation.invars))
            if equation.primitive.name == "jit" and self._inline:
                outputs = self._add(equation.params["jaxpr"], inputs)
            else:
                operation = Operation(equation, equation.params, inputs, [])
                outputs = operation.outputs = [_value(atom, operation.varies, operation) for atom in equation.outvars]
                self.operations.append(operation)
            values.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, traced.outvars))

    def _constant(self, atom: Any, content: Any) -> Value:
        value = _value(atom, False)
        self.constants[value] = content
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

    def compute(self, wanted: Sequence[Value], known: dict[Value, Any], rule: Rule = _run) -> list[Any]:
        """Run no more than is needed for the `wanted` values."""
        return _interpret(self.needed_for(wanted, known), wanted, self.constants | known, rule)

    def run(
        self, arguments: Sequence[Any], rule: Rule = _run, constant: Callable[[Any], Any] = lambda x: x
    ) -> list[Any]:
        """Return the results, and have any side effects. `constant` gives what stands for each constant."""
        known = {value: constant(content) for value, content in self.constants.items()}
        known.update(zip(self.arguments, arguments, strict=True))
        operations = self.operations if self.traced.effects else self.needed_for(self.results)
        return _interpret(operations, self.results, known, rule)


def _interpret(operations: list[Operation], wanted: Sequence[Value], known: dict[Value, Any], rule: Rule) -> list[Any]:
    for operation in operations:
        outputs = rule(operation, *(known[value] for value in operation.inputs))
        known.update(zip(operation.outputs, outputs, strict=True))
    return [known[value] for value in wanted]


def _value(atom: Any, varies: bool, source: Operation | None = None) -> Value:
    return Value(getattr(atom.aval, "shape", ()), getattr(atom.aval, "dtype", None), varies, source)


def prepared(function: Callable[[Any], Output], example: Any) -> tuple[Callable[[Any], Output], Output]:
    """Do now the part of `function` that does not depend on its argument. Return the rest, and its result's shapes.

    Called in a loop, the rest spares the work on the data alone, which XLA would repeat in every iteration. It is a
    pytree of the values that it reads.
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

    def rest(values: list[Any], point: Any) -> Output:
        known = dict(zip([*fixed, program.arguments[0]], [*values, point], strict=True))
        return program.structure.unflatten(program.compute(program.results, known))

    shapes = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in program.results]
    return jax.tree_util.Partial(rest, program.compute(list(fixed), {})), program.structure.unflatten(shapes)
