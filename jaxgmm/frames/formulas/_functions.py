"""The names in a term: the functions that it may call, and the columns that it reads."""

import ast
import builtins
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from jaxgmm.frames.data import suggestion
from jaxgmm.frames.formulas._syntax import SHIFTS, unalias

TYPES = {"int": int, "float": float, "str": str, "bool": bool}
OWN_SCOPE = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_ELSEWHERE = {
    "ln": "Write log(x)",
    "shift": "Write lag(x, 1)",
    "ifelse": "Write np.where(condition, a, b)",
    "cond": "Write np.where(condition, a, b)",
    "c": "For several lags write lag(x, 1:2), and for a list [1, 2]",
    "offset": "Move it into the outcome, as in I(y - x), or in poisson_fe give exposure=",
}


def formula_functions(lag_by: Callable[..., Any]) -> dict[str, Any]:
    """Return formulaic's functions, with a lag that follows the calendar where its own shifts rows."""

    def shift(name: str, /, *arguments: Any, **named: Any) -> Any:
        listed = [*arguments, *named.values()]
        if not arguments or len(listed) > 2 or named.keys() - {"k", "n", "periods"}:
            raise ValueError(f"write {name}(x, 2) for one {name}, or {name}(x, 1:2) for several")
        periods = listed[1] if len(listed) == 2 else 1
        if not isinstance(periods, int | np.integer):
            given = "a column" if np.ndim(periods) and not isinstance(periods, list | tuple) else repr(periods)
            raise ValueError(f"a {name} must be a whole number, not {given}. For several write {name}(x, 1:2)")
        return lag_by(listed[0], SHIFTS[name] * periods)

    def diff(*arguments: Any, **named: Any) -> Any:
        if len(arguments) != 1 or named:
            raise ValueError(
                "diff takes one variable. Write I(x - lag(x, 2)) for the change over two periods, or diff(diff(x)) "
                "for the second difference"
            )
        return 1.0 * arguments[0] - lag_by(arguments[0], 1)

    shifts = {name: partial(shift, name) for name in SHIFTS}
    return TRANSFORMS | shifts | {"diff": diff, "exp10": lambda x: 10.0**x}  # formulaic's exp10 is x**10


def find_function(name: str, functions: dict[str, Any]) -> Callable[..., Any]:
    if callable(found := functions.get(name, getattr(builtins, name, None))):
        return found
    if name in _ELSEWHERE or callable(getattr(np, name, None)):
        remedy = f"{_ELSEWHERE.get(name, f'Write np.{name}')}."
    else:
        remedy = f"Build the column first. {suggestion(name, functions, 'functions')}"
    raise ValueError(f"A formula has no function {name!r}. {remedy}")


def columns_in(code: str, columns: Any, functions: Mapping[str, Any]) -> frozenset[str]:
    """Return the columns that `code` reads, or would if they existed. A name that is called is a function's."""

    def visit(node: ast.AST, bound: frozenset[str]) -> Iterator[str]:
        if isinstance(node, OWN_SCOPE):
            inner = list(ast.walk(node))
            bound |= {part.arg for part in inner if isinstance(part, ast.arg)}
            bound |= {part.id for part in inner if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store)}
        if (quoted := quoted_name(node)) is not None:
            yield quoted
        elif isinstance(node, ast.Name):
            if node.id not in bound and (unalias(node.id) in columns or node.id not in {*functions, *TYPES}):
                yield unalias(node.id)
        elif not is_in_module(node, functions):
            called = node.func if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None
            for child in ast.iter_child_nodes(node):
                yield from () if child is called else visit(child, bound)

    return frozenset(visit(ast.parse(code.strip(), mode="eval"), frozenset()))


def quoted_name(node: ast.AST) -> str | None:
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
            return name
    return None


def is_in_module(node: ast.AST, functions: Mapping[str, Any]) -> bool:
    match node:
        case ast.Attribute(ast.Name("np" | "contr" as module), name):
            return hasattr(functions[module], name)
    return False
