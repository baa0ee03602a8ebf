"""Restrictions written as text, such as "x1 = x2, w / (1 - lag(n, 1)) = -1"."""

import ast
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxgmm.core import suggestion

Hypothesis = str | Sequence[str] | Callable[[Any], Any] | Float[ArrayLike, "p d"]

_FUNCTIONS = {"exp": jnp.exp, "log": jnp.log, "sqrt": jnp.sqrt}
_PARAMETER = re.compile(r"θ(\d+)")


class Restrictions(NamedTuple):
    """h(θ) = value, where h is a matrix or a function of the flat parameters."""

    function: np.ndarray | Callable[[Array], Array]
    value: np.ndarray


@dataclass(frozen=True)
class _Expressions:
    """Checked arithmetic in θ0, θ1, ... Equal text compares equal, so a repeated test is not compiled again."""

    sources: tuple[str, ...]

    def values(self, theta: Any) -> list[Any]:
        scope = _FUNCTIONS | {f"θ{i}": theta[i] for i in range(len(theta))}
        return [eval(source, {"__builtins__": {}}, scope) for source in self.sources]

    def __call__(self, theta: Float[Array, " d"]) -> Float[Array, " p"]:
        return jnp.stack(self.values(theta))


def read_hypothesis(
    hypothesis: Hypothesis, value: ArrayLike | None, names: Sequence[str], unravel: Callable[[Array], Any] | None
) -> Restrictions:
    """Accept text, a function of the named parameters, or a matrix."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))  # pyright: ignore
    target: Any = jnp.asarray(value) if traced else np.asarray(0.0 if value is None else value, float)
    if not traced and not np.isfinite(target).all():
        raise ValueError(f"value must be finite, not {value!r}.")
    if callable(hypothesis):
        structure = unravel or (lambda theta: dict(zip(names, theta, strict=True)))
        return Restrictions(lambda theta: hypothesis(structure(theta)), target)
    if isinstance(hypothesis, list | tuple) and hypothesis and all(isinstance(part, str) for part in hypothesis):
        hypothesis = ", ".join(hypothesis)
    if not isinstance(hypothesis, str):
        return Restrictions(np.asarray(hypothesis, float), target)
    if value is not None:
        raise ValueError("Write the value into the text, as in 'x = 1', or pass a matrix or a function.")
    trees = _parse(hypothesis, names)
    degree = max(_degree(tree, hypothesis, names) for tree in trees)
    expressions = _Expressions(tuple(map(ast.unparse, trees)))
    if degree > 1:
        return Restrictions(expressions, target)
    # At θ = i·e_j a linear expression has its constant as real part and its j-th coefficient as imaginary part.
    at_units = np.array(expressions.values(1j * np.eye(len(names))))
    return Restrictions(np.imag(at_units), -np.real(at_units)[:, 0])


def _parse(text: str, names: Sequence[str]) -> list[ast.expr]:
    """Return an expression for each equality, which is zero where that holds."""
    order = sorted(range(len(names)), key=lambda i: -len(names[i]))
    spelled = (r"\s*".join(map(re.escape, re.findall(r"\w+|\S", names[i]))) for i in order)
    pattern = re.compile(rf"(?<![\w.])(?:{'|'.join(f'({name})' for name in spelled)})(?![\w(])")
    source = pattern.sub(lambda match: f"θ{order[(match.lastindex or 0) - 1]}", text.replace("`", ""))
    try:
        listed = ast.parse(f"[{re.sub('=+', '==', source).replace('^', '**')}]", mode="eval").body
    except SyntaxError:
        listed = None
    if not isinstance(listed, ast.List) or not listed.elts:
        raise ValueError(f"Cannot read {text!r}. Write equalities such as 'a = b, c = 0' in: {', '.join(names)}.")
    trees: list[ast.expr] = []
    for item in listed.elts:
        if isinstance(item, ast.Compare) and all(isinstance(op, ast.Eq) for op in item.ops):
            trees += [ast.BinOp(a, ast.Sub(), b) for a, b in itertools.pairwise([item.left, *item.comparators])]
        else:
            trees.append(item)
    for tree in trees:
        if not _degree(tree, text, names):
            raise ValueError(f"A restriction in {text!r} involves no parameter.")
    return trees


def _degree(node: ast.expr, text: str, names: Sequence[str]) -> int:
    """Return 0 for a constant, 1 for a linear expression, more for any other. Refuse all but arithmetic."""
    match node:
        case ast.Constant(int() | float()):
            return 0
        case ast.Name(name) if _PARAMETER.fullmatch(name) and int(name[1:]) < len(names):
            return 1
        case ast.UnaryOp(ast.USub() | ast.UAdd(), operand):
            return _degree(operand, text, names)
        case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
            return 2 * _degree(argument, text, names)
        case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Mult() | ast.Div() | ast.Pow() as operator, right):
            a, b = _degree(left, text, names), _degree(right, text, names)
            degrees = {ast.Mult: a + b, ast.Div: a + 2 * b, ast.Pow: 2 * (a + b)}
            return degrees.get(type(operator), max(a, b))
    found = _PARAMETER.sub(lambda match: names[int(match[1])], ast.unparse(node))
    raise ValueError(
        f"In {text!r}, {found!r} is not a parameter or arithmetic on them. {suggestion(found, names, 'parameters')}"
    )
