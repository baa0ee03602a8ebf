"""The type in which a user's function gets each column: a float, unless it needs an integer or a boolean.

Integers wrap around in arithmetic, and True + True is True.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var, jaxprs_in_params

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
    order = jax.tree.structure(dict.fromkeys(columns, 0))
    is_code = order.unflatten(_reach_one_hot(first.jaxpr)[-len(columns) :])
    codes = [name for name in types if is_code[name]]
    types = types | dict.fromkeys(codes, int)

    def attempt(tried: Types) -> ClosedJaxpr | None:
        try:
            return trace(tried)
        except TYPE_ERRORS:
            return None

    free = [name for name in types if name not in codes and is_exact_as_float(columns[name])]  # long ones would merge
    for names in [free, *([name] for name in free)]:
        tried = {name: kind for name, kind in types.items() if name not in names}
        if tried != types and (program := attempt(tried)) and _count(program, _is_integer_power) == powers:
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


def _reach_one_hot(program: Jaxpr, results: Iterable[Any] = ()) -> list[bool]:
    """Mark the arguments that reach `jax.nn.one_hot`, which only warns of a float, or reach these results."""
    needed = {variable for variable in results if isinstance(variable, Var)}
    for equation in reversed(program.eqns):
        wanted = [variable in needed for variable in equation.outvars]
        inner = list(jaxprs_in_params(equation.params))
        if equation.params.get("name") == "_one_hot":
            marks = [True] * len(equation.invars)
        elif len(inner) == 1 and len(inner[0].invars) == len(equation.invars):  # such as a function under `jit`
            marks = _reach_one_hot(inner[0], compress(inner[0].outvars, wanted))
        else:
            marks = [any(wanted) or any(any(_reach_one_hot(part)) for part in inner)] * len(equation.invars)
        needed |= {own for own in compress(equation.invars, marks) if isinstance(own, Var)}
    return [variable in needed for variable in program.invars]


def equations(outer: Iterable[JaxprEqn]) -> Iterator[JaxprEqn]:
    """Yield these and all within them."""
    for equation in outer:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner.eqns)


def kind_of(variable: Any) -> str:
    return getattr(getattr(variable.aval, "dtype", None), "kind", "")


def _count(program: ClosedJaxpr, test: Callable[[JaxprEqn], bool]) -> int:
    return sum(map(test, equations(program.jaxpr.eqns)))


def _is_integer_power(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "pow" and kind_of(equation.invars[1]) == "i"


def _is_integer_not(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "not" and kind_of(equation.invars[0]) == "i"


def _is_logical_sum(equation: JaxprEqn) -> bool:
    """Between a trace with booleans and one with integers, only a sum changes this count."""
    name = equation.primitive.name
    return name == "or" or (name == "dot_general" and kind_of(equation.outvars[0]) == "b")
