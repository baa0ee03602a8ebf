"""The Python code in a term, evaluated one operation at a time so that a missing value stays missing.

NumPy alone would not do: NaN > 0 is False, and True + True is True. Each operation is recorded for `refit`.
"""

import ast
import copy
import math
import sys
from collections.abc import Callable, Mapping, MutableMapping, Sequence, Sized
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core import check_limit
from jaxgmm.frames.data import COLUMN, Operation, is_numeric
from jaxgmm.frames.formulas._functions import OWN_SCOPE, TYPES, columns_in, find_function, is_in_module, quoted_name
from jaxgmm.frames.formulas._size import WIDE
from jaxgmm.frames.formulas._syntax import SHIFTS, alias, unalias
from jaxgmm.frames.formulas._values import Value, as_condition, as_number, cancelled, chosen, on_known_rows, union

_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
# These fill missing values or move them to other rows, so their own result says where it is missing.
_SELF_REPORTING = _TESTS | {
    *("fillna", "nan_to_num", "combine_first", "fmax", "fmin", "ffill", "bfill", "interpolate", "replace"),
    *(*SHIFTS, "diff", "shift", "roll", "rolling", "expanding", "ewm", "groupby", "nansum", "nanmean"),
}
_SPOILT_BY_NAN = {"center", "scale", "standardize", "astype"}
# Functions that make several columns, and their first arguments.
_BASES = {"poly": ("x", "degree"), "C": ("x", "contrasts", "levels"), "hashed": ("x", "levels")}
_BASES |= dict.fromkeys(("bs", "cc", "cr", "cs"), ("x", "df"))
_ON_COLUMNS = (
    "Python's and, or, not, if, in, min, max and a < x < b do not work on columns. Write (a > 0) & (b > 0) with its "
    "parentheses, |, ~, np.where(condition, a, b), x.isin([1, 2]) or np.maximum(a, b)"
)


class _Unevaluable(ValueError):
    pass


def _tests_for_missing(node: ast.AST) -> bool:
    return any(isinstance(part, ast.Attribute) and part.attr in _TESTS for part in ast.walk(node))


@dataclass(frozen=True)
class Interpreter:
    columns: Mapping[str, pd.Series]
    """By alias."""
    functions: dict[str, Any]
    length: int
    state: MutableMapping[str, Any]
    """What transformations such as center() learnt from the data of the fit."""
    rounding: float
    """The relative error of the columns."""
    known_state: Callable[[str, str, list[Value]], dict[str, Any]] = lambda *_: {}
    """From a call's code, function and arguments, what it need not learn from these rows."""

    def run(self, code: str) -> Value:
        try:
            return self._visit(ast.parse(code.strip(), mode="eval").body)
        except _Unevaluable as error:
            raise ValueError(unalias(str(error))) from None

    def _visit(self, node: ast.expr) -> Value:
        try:
            return self._evaluate(node)
        except _Unevaluable:
            raise
        except Exception as error:  # the user's code may raise anything
            raise _Unevaluable(f"Cannot evaluate {ast.unparse(node)}: {self._cause(node, error)}.") from error

    def _cause(self, node: ast.expr, error: Exception) -> str:
        if "truth value" in str(error) or isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr):
            return _ON_COLUMNS
        names = [part.id for part in _operands(node) if isinstance(part, ast.Name) and part.id in self.columns]
        text = [name for name in names if not is_numeric(self.columns[name])]
        if text and isinstance(error, TypeError):
            return f"{text[0]} is not numeric. Convert it with pd.to_numeric, or write C({text[0]})"
        return str(error).rstrip(".")

    def _evaluate(self, node: ast.expr) -> Value:
        if (quoted := quoted_name(node)) is not None:
            return self._column(alias(quoted))
        if is_in_module(node, self.functions):
            return Value(_run(node, dict(self.functions)))
        match node:
            case ast.Name(name):
                return self._column(name) if name in self.columns else Value({**TYPES, **self.functions}[name])
            case ast.Call():
                return self._call(node)
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() | ast.BitXor() as operator, right):
                sides = [as_condition(self._visit(side)) for side in (left, right)]
                result = self._apply(node, sides)
                for guard, side in zip((left, right), sides, strict=True):
                    if _tests_for_missing(guard) and np.any(result.missing) and not isinstance(operator, ast.BitXor):
                        # x.notna() & (x > 0) is np.where(x.notna(), x > 0, False)
                        inputs = [side, result, side] if isinstance(operator, ast.BitAnd) else [side, side, result]
                        result = self._record(node, "where", result.data, inputs, picked=chosen(inputs, "where"))
                return result
            case ast.UnaryOp(ast.Invert(), operand):
                return self._apply(node, [as_condition(self._visit(operand))])
            case ast.BinOp(left, ast.Add() | ast.Sub(), right):
                sides = [as_number(self._visit(side)) for side in (left, right)]
                return cancelled(self._apply(node, sides), sides[0], self.rounding)
            case ast.BinOp(left, ast.Pow(), right):
                base, power = (as_number(self._visit(side)) for side in (left, right))
                is_whole = isinstance(base.data, int) and isinstance(power.data, int)  # Python would find every digit
                if is_whole and power.data * math.log2(abs(base.data) or 1) >= sys.float_info.max_exp:
                    raise ValueError("the power is past the limit of float64, which is about 1e308")
                return self._apply(node, [base, power])
            case ast.BinOp() | ast.UnaryOp():
                return self._apply(node, [as_number(self._visit(part)) for part in _operands(node)])
            case ast.Subscript(whole, index):
                whole = self._visit(whole)
                return self._apply(node, [whole._replace(data=whole.marked), self._visit(index)], picked=())
            case ast.Compare(left, [ast.Eq() | ast.NotEq()], [right]) if ast.dump(left) == ast.dump(right):
                side = self._visit(left)  # x == x asks whether x is known
                return self._apply(node, [side._replace(data=side.marked)] * 2, picked=())
            case ast.Compare(_, _, [ast.BinOp(ast.Constant(), ast.BitAnd() | ast.BitOr()), *_]):  # a > 0 & b
                raise ValueError(_ON_COLUMNS)
        if isinstance(node, OWN_SCOPE):
            read = columns_in(ast.unparse(node), set(map(unalias, self.columns)), self.functions)
            data = _run(node, {**self.functions, **self.columns})
            data = np.asarray(data) if isinstance(node, ast.ListComp) and len(data) == self.length else data
            return self._record(node, type(node).__name__, data, [self._column(alias(name)) for name in read])
        return self._apply(node, list(map(self._visit, _operands(node))))

    def _apply(self, node: ast.expr, operands: Sequence[Value], picked: Sequence[Value] | None = None) -> Value:
        """Carry out the one operation at the top of `node`."""
        shallow, names = copy.copy(node), (ast.Name(f"_{at}", ast.Load()) for at in range(len(operands)))
        for field, child in ast.iter_fields(node):
            if isinstance(child, list):
                setattr(shallow, field, [next(names) if isinstance(part, ast.expr) else part for part in child])
            elif isinstance(child, ast.expr):
                setattr(shallow, field, next(names))
        data = _run(shallow, {f"_{at}": value.data for at, value in enumerate(operands)})
        signs = node.ops if isinstance(node, ast.Compare) else [getattr(node, "op", node)]
        name = f".{node.attr}" if isinstance(node, ast.Attribute) else " ".join(type(sign).__name__ for sign in signs)
        return self._record(node, name, data, operands, picked=picked)

    def _call(self, node: ast.Call) -> Value:
        inputs = [*map(self._visit, node.args), *(self._visit(keyword.value) for keyword in node.keywords)]
        keywords, function = [keyword.arg or "" for keyword in node.keywords], node.func
        if isinstance(function, ast.Name):
            title, callee = function.id, find_function(unalias(function.id), self.functions)
        elif is_in_module(function, self.functions):
            title, callee = ast.unparse(function), self._visit(function).data
        else:
            method = function if isinstance(function, ast.Attribute) else ast.Attribute(function, "__call__")
            title, callee = f".{method.attr}", partial(_call_method, method.attr)
            inputs.insert(0, self._visit(method.value))
        name, is_stateful = title.rpartition(".")[2], getattr(callee, "__is_stateful_transform__", False)
        state = {"_state": self._state_of(ast.unparse(node), name, inputs)} if is_stateful else {}

        def call(arguments: Sequence[Any]) -> Any:
            count = len(arguments) - len(keywords)
            return callee(*arguments[:count], **dict(zip(keywords, arguments[count:], strict=True)), **state)

        if name in _BASES:
            _check_sizes(name, inputs, keywords)
        if name == "I" and len(inputs) == 1:
            return inputs[0]
        if name in ("where", "mask", "select"):
            at = int(title.startswith("."))
            inputs[at] = as_condition(inputs[at])
            data = call([value.data for value in inputs])
            return self._record(
                node, title, data, inputs, keywords, None if name == "select" else chosen(inputs, title)
            )
        if name in _SPOILT_BY_NAN:
            return self._record(node, title, on_known_rows(call, inputs, self.length), inputs, keywords)
        if isinstance(callee, np.ufunc) and not name.startswith(("bitwise", "invert")):
            inputs = list(map(as_number, inputs))
        data = call([value.labelled if name == "C" else value.marked for value in inputs])
        if isinstance(data, float | np.floating | np.ndarray) and np.all(pd.isna(data)) and np.any(union(inputs)):
            data = on_known_rows(call, inputs, self.length)  # such as np.median(x)
        result = self._record(node, title, data, inputs, keywords, () if name in _SELF_REPORTING else None)
        return cancelled(result, inputs[0], self.rounding) if name == "diff" else result

    def _state_of(self, code: str, function: str, inputs: list[Value]) -> dict[str, Any]:
        if code not in self.state:
            self.state[code] = self.known_state(code, function, inputs)
        return self.state[code]

    def _column(self, name: str) -> Value:
        return Value.of(self.columns[name], (), self.length)._replace(step=Operation(COLUMN, [unalias(name)]))

    def _record(
        self, node: ast.expr, name: str, data: Any, inputs: Sequence[Value], keywords: Any = (), picked: Any = None
    ) -> Value:
        """The result is missing where it is NaN, and where any input is. If given, only those `picked` count."""
        value = Value.of(data, inputs if picked is None else picked, self.length)
        result = None if isinstance(data, list | tuple) else value  # a list does not mark its missing values
        step = Operation(name, [part.step or part for part in inputs], keywords, picked is None, node, result)
        return value._replace(step=step) if any(part.step for part in inputs) else value


def _check_sizes(name: str, inputs: Sequence[Value], keywords: Sequence[str]) -> None:
    """Refuse a basis with too many columns, before it is computed."""
    positional = _BASES[name][: len(inputs) - len(keywords)]
    named = zip(keywords, inputs[len(inputs) - len(keywords) :], strict=True)
    for argument, (size, *_) in (*zip(positional, inputs, strict=False), *named):
        if argument in ("degree", "df", "levels") and isinstance(size, int | np.integer | Sized):
            count = len(size) if isinstance(size, Sized) else int(size)
            check_limit(argument, count)
            if count > WIDE:
                check_limit("cells", count * np.size(inputs[0].data), f"{argument} times the number of rows")


def _call_method(name: str, owner: Any, /, *arguments: Any, **named: Any) -> Any:
    return getattr(owner, name)(*arguments, **named)


def _operands(node: ast.expr) -> list[ast.expr]:
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def _run(node: ast.expr, scope: dict[str, Any]) -> Any:
    return eval(compile(ast.fix_missing_locations(ast.Expression(node)), "formula", "eval"), scope)
