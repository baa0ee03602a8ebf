"""The type in which a user's function gets each column: a float, unless it needs an integer or a boolean.

Integers wrap around in arithmetic, and True + True is True.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.tracing import ClosedJaxpr, JaxprEqn, Operation, Program, equations

Types = dict[Hashable, type]
"""bool or int, for the columns that are not floats."""
TYPE_ERRORS = (TypeError, IndexError, ValueError)


def own_type(values: np.ndarray) -> type:
    """Integers stay so if the precision in force holds them."""
    if values.dtype.kind == "b":
        return bool
    return int if values.dtype.kind == "i" and _fits(values) else float


def whole_type(values: np.ndarray) -> type:
    """Treat all whole numbers as integers, such as those that a missing value made floats."""
    known = values[~np.isnan(values)].astype(float)
    return int if (known == np.round(known)).all() and _fits(known) else float


def _fits(values: np.ndarray) -> bool:
    return bool(np.abs(values).max(initial=0) < np.iinfo(jnp.result_type(int)).max)


def is_exact_as_float(values: np.ndarray) -> bool:
    return values.dtype.kind != "i" or bool((values.astype(jnp.result_type(float)).astype(np.int64) == values).all())


def widened(types: Types, columns: Mapping[Hashable, np.ndarray], trace: Callable[[Types], ClosedJaxpr]) -> Types:
    """From types with which the function can be traced, keep only those that it needs.

    The columns are the last argument of the traced function, as a dict.
    """
    first = trace(types)
    powers = _count(first, _is_integer_power)  # whose derivative at 0 needs the integer
    encoded = _reach_one_hot(first, jax.tree.leaves({name: {name} for name in columns}))
    codes = [name for name in types if name in encoded]
    types = types | dict.fromkeys(codes, int)

    def attempt(tried: Types) -> ClosedJaxpr | None:
        try:
            return trace(tried)
        except TYPE_ERRORS:
            return None

    free = [name for name in types if name not in codes and is_exact_as_float(columns[name])]  # long ones would merge
    for names in [free, *([name] for name in free)]:
        tried = {name: kind for name, kind in types.items() if name not in names}
        program = attempt(tried) if tried != types else None
        if program and _count(program, _is_integer_power) == powers:
            types = tried

    flags = [name for name in types if name not in codes and np.isin(np.nan_to_num(columns[name]), (0, 1)).all()]
    if not flags:
        return types
    as_int, as_bool = (attempt(types | dict.fromkeys(flags, kind)) for kind in (int, bool))
    negates = as_int is None or _count(as_int, _is_integer_not) > (_count(as_bool, _is_integer_not) if as_bool else 0)
    adds = as_bool is None or (as_int and _count(as_bool, _is_logical_sum) > _count(as_int, _is_logical_sum))
    if negates and adds and as_int is not None:
        raise ValueError(
            f"The function uses {', '.join(map(repr, flags))} both with ~ and in a sum, where True + True would be "
            "True. Write 1 - obs[name] for ~obs[name]."
        )
    if (negates and as_bool is None) or not (negates or adds):
        return types
    return types | dict.fromkeys(flags, bool if negates else int)


def _reach_one_hot(program: ClosedJaxpr, columns: list[set[Hashable]]) -> set[Hashable]:
    """Name the columns, its last arguments, that reach `jax.nn.one_hot`, which only warns of a float."""
    encoded: set[Hashable] = set()

    def follow(program: ClosedJaxpr, sources: Sequence[set[Hashable]]) -> list[set[Hashable]]:
        return Program(program, inline=False).run(sources, sources_of_outputs, lambda _: set())

    def sources_of_outputs(operation: Operation, *sources: set[Hashable]) -> list[set[Hashable]]:
        inner, together = operation.inner, set().union(*sources)
        if operation.params.get("name") == "_one_hot":
            encoded.update(together)
        elif [(len(part.invars), len(part.outvars)) for part in inner] == [(len(sources), len(operation.outputs))]:
            return follow(inner[0], sources)  # such as a function under `jit`
        else:
            for part in inner:
                follow(part, [together] * len(part.invars))
        return [together] * len(operation.outputs)

    follow(program, [set()] * (len(program.invars) - len(columns)) + columns)
    return encoded


def kind_of(variable: Any) -> str:
    return getattr(getattr(variable.aval, "dtype", None), "kind", "")


def _count(program: ClosedJaxpr, test: Callable[[JaxprEqn], bool]) -> int:
    return sum(map(test, equations(program, repeats=True)))


def _is_integer_power(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "pow" and kind_of(equation.invars[1]) == "i"


def _is_integer_not(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "not" and kind_of(equation.invars[0]) == "i"


def _is_logical_sum(equation: JaxprEqn) -> bool:
    """Between a trace with booleans and one with integers, only a sum changes this count."""
    name = equation.primitive.name
    return name == "or" or (name == "dot_general" and kind_of(equation.outvars[0]) == "b")
