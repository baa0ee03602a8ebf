"""A formula's terms again, from other values of some columns. NaN is missing, and spreads.

The arrays may be NumPy's or traced by JAX. Whatever reads no replaced column is left to the `Evaluator`.
"""

import ast
import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgmm.frames.formulas._evaluator import Evaluator
from jaxgmm.frames.formulas._syntax import Source, alias, unalias

_OPERATORS = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv},
    **{ast.Pow: operator.pow, ast.Mod: operator.mod, ast.FloorDiv: operator.floordiv},
    **{ast.USub: operator.neg, ast.UAdd: operator.pos, ast.Invert: lambda a: a == 0},
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne},
    ast.BitAnd: lambda a, b: (a != 0) & (b != 0),
    ast.BitOr: lambda a, b: (a != 0) | (b != 0),
    ast.BitXor: lambda a, b: (a != 0) ^ (b != 0),
}
_SUMMARIES = ("mean", "median", "min", "max", "sum", "std", "var")
_LAGGED = re.compile(r"lag\((.*), (-?\d+)\)", re.DOTALL)


class Untraceable(Exception):
    """The message is the code that JAX cannot follow."""


@dataclass(frozen=True)
class Recomputation:
    xp: Any
    """`numpy` or `jax.numpy`."""
    evaluator: Evaluator
    columns: Mapping[str, Any]
    """Those that are replaced, in the layout that `arrange` gives to the rows of the data."""
    arrange: Callable[[np.ndarray], np.ndarray]
    lag: Callable[[Any, int], Any]

    def term(self, name: str, variables: Collection[str]) -> Any:
        """Compute the term that is built from these columns of the data."""
        if not isinstance(variables, Source):  # one column, or its lag
            (column,) = variables
            variables = Source.of(variables, column, [(alias(column), None)])
        if name == variables.name and variables.factors:
            return reduce(operator.mul, (self._factor(*factor) for factor in variables.factors))
        if lagged := _LAGGED.fullmatch(name):
            return self.lag(self.term(lagged[1], variables), int(lagged[2]))
        raise Untraceable(name)

    def _factor(self, code: str, part: str | None) -> Any:
        node = ast.parse(code.strip(), mode="eval").body
        if part is None:
            return self._visit(node)
        return self._part(node, part) if self._moves(node) else self._fixed_part(code, unalias(f"{code}[{part}]"))

    def _fixed_part(self, code: str, name: str) -> np.ndarray:
        for intercept in ("1", "0"):  # a category's columns depend on whether it has a base
            names, values, _ = self.evaluator.terms(f"{intercept} + {code}")
            if name in names:
                return self.arrange(values[:, names.index(name)])
        raise Untraceable(name)

    def _part(self, node: ast.expr, part: str) -> Any:
        match node:
            case ast.Call(ast.Name("C"), [inner, *_]) if re.fullmatch(r"(T\.)?(True|False|-?[\d.]+)", part):
                values, levels = self._visit(inner), np.unique(self._on_host(inner))
                is_level = values == ast.literal_eval(part.removeprefix("T."))
                return self.xp.where(self.xp.isin(values, levels), is_level, np.nan)  # a new level has no coefficient
            case ast.Call(ast.Name("poly"), [inner, *_], keywords):
                values = self._visit(inner)
                if any(keyword.arg == "raw" and self._visit(keyword.value) for keyword in keywords):
                    return values ** (int(part) + 1)
                return self._orthonormal(values, int(part))
        raise Untraceable(unalias(ast.unparse(node)))

    def _orthonormal(self, x: Any, degree: int) -> Any:
        """Return the polynomial of this degree, by the three-term recurrence."""
        total = self.xp.nansum
        before, current = 0 * x, (0 * x + 1) / total(0 * x + 1) ** 0.5
        for _ in range(degree):
            raised = x * current
            raised = raised - total(raised * current) * current - total(raised * before) * before
            before, current = current, raised / total(raised**2) ** 0.5
        return current

    def _moves(self, node: ast.expr) -> bool:
        return not _names(node).isdisjoint(self.columns)

    def _on_host(self, node: ast.expr) -> np.ndarray:
        return self.evaluator.terms(f"0 + I(1.0 * ({ast.unparse(node)}))").values[:, 0]

    def _visit(self, node: ast.expr) -> Any:
        if not self._moves(node):
            try:
                return ast.literal_eval(node)
            except ValueError:
                return self._fixed(node)
        match node:
            case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                return self.columns[unalias(name)]
            case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]) if type(sign) in _OPERATORS:
                return self._each(_OPERATORS[type(sign)], self._visit(left), self._visit(right))
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return self._each(_OPERATORS[type(sign)], self._visit(operand))
            case ast.Call(ast.Attribute(owner, "astype"), [ast.Name("int" | "float" as kind)]):
                return self.xp.trunc(self._visit(owner)) if kind == "int" else self._visit(owner)
            case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name), arguments):
                return self._call(node, name, arguments, is_method=False)
            case ast.Call(ast.Attribute(owner, name), arguments):
                return self._call(node, name, [owner, *arguments], is_method=True)
        raise Untraceable(unalias(ast.unparse(node)))

    def _fixed(self, node: ast.expr) -> Any:
        """Evaluate a column, or a number such as z.mean() or np.pi."""
        try:
            return self.arrange(self._on_host(node))
        except ValueError:
            anchor = alias(next(iter(self.columns)))
            try:
                return np.nanmax(self._on_host(ast.parse(f"0 * {anchor} + ({ast.unparse(node)})", mode="eval").body))
            except ValueError:
                raise Untraceable(unalias(ast.unparse(node))) from None

    def _each(self, function: Callable[..., Any], *operands: Any) -> Any:
        """Apply an operation row by row. Its result is a number, and missing where an operand is."""
        arrays = [operand for operand in operands if np.ndim(operand)] or operands
        return self.xp.where(reduce(operator.or_, map(self.xp.isnan, arrays)), np.nan, function(*operands))

    def _call(self, node: ast.Call, name: str, nodes: list[ast.expr], is_method: bool) -> Any:
        xp, arguments = self.xp, list(map(self._visit, nodes))
        named = {str(keyword.arg): self._visit(keyword.value) for keyword in node.keywords}
        match name, arguments:
            case "I", [x]:
                return x
            case "lag", [x, *periods]:
                return self.lag(x, next(iter([*periods, *named.values()]), 1))
            case "diff", [x] if isinstance(node.func, ast.Name):
                return x - self.lag(x, 1)
            case "where", [condition, a, b] if not is_method:
                return xp.where(xp.isnan(condition), np.nan, xp.where(condition != 0, a, b))
            case (("center" | "scale" | "standardize"), [x]) if not named:
                spread = 1 if name == "center" else xp.nanstd(x, ddof=int(name == "scale"))
                return (x - xp.nanmean(x)) / spread
            case _, [x] if name in _SUMMARIES and named.keys() <= {"ddof"}:
                degrees = {"ddof": int(is_method)} | named if name in ("std", "var") else {}
                return getattr(xp, f"nan{name}")(x, **degrees)
            case "fillna", [x, value]:
                return xp.where(xp.isnan(x), value, x)
            case (("isna" | "isnull" | "isnan" | "notna" | "notnull"), [x]):
                return 1.0 * (xp.isnan(x) == name.startswith("is"))
            case "isin", [x, listed]:
                return self._each(lambda x: xp.isin(x, np.array(listed)), x)
            case "clip", [x, *bounds]:
                limits = dict(zip(("lower", "upper"), bounds, strict=False)) | named
                return xp.clip(x, limits.get("lower", -math.inf), limits.get("upper", math.inf))
            case "exp10", [x]:
                return 10.0**x
        if (name == "round" or isinstance(getattr(np, name, None), np.ufunc)) and hasattr(jnp, name) and not named:
            return self._each(getattr(xp, name), *arguments)
        raise Untraceable(unalias(ast.unparse(node)))


def _names(node: ast.AST) -> set[str]:
    """Return the names that may be columns: not those of functions."""
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
            return {unalias(name)}
    called = node.func if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None
    return set().union(*(_names(child) for child in ast.iter_child_nodes(node) if child is not called))
