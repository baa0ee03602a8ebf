"""Restrictions written as text, such as "x1 = x2, w / (1 - lag(n, 1)) = -1"."""

import ast
import itertools
import math
import operator
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxgmm.core import check_limit, suggestion
from jaxgmm.core.tracing import is_traced

Hypothesis = str | Sequence[str] | Callable[[Any], Any] | Float[ArrayLike, "p d"]

Step = float | int | str
"""Of an expression in postfix order: a constant, the position of a parameter, or the name of an operation."""

_FUNCTIONS = ("exp", "log", "sqrt")
_SIGNS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.Pow: "pow"}
_SIGNS |= {ast.USub: "neg", ast.UAdd: "pos"}
_PARAMETER = re.compile(r"θ(\d+)")


class Restrictions(NamedTuple):
    """h(θ) = value, where h is a matrix or a function of the flat parameters."""

    function: np.ndarray | Callable[[Array], Array]
    value: np.ndarray


@dataclass(frozen=True)
class _Expressions:
    """Arithmetic on the parameters. Equal text compares equal, so a repeated test is not compiled again."""

    programs: tuple[tuple[Step, ...], ...]

    def values(self, theta: Any) -> list[Any]:
        stack: list[Any] = []
        for step in itertools.chain(*self.programs):
            if isinstance(step, str):
                stack.append(_operation(step, jnp)(*_pop_operands(stack, step)))
            else:
                stack.append(step if isinstance(step, float) else theta[step])
        return stack

    def __call__(self, theta: Float[Array, " d"]) -> Float[Array, " p"]:
        return jnp.stack(self.values(theta))


def _operation(name: str, xp: Any) -> Callable[..., Any]:
    return getattr(xp if name in _FUNCTIONS else operator, name)


def _pop_operands(stack: list[Any], operation: str) -> list[Any]:
    count = 1 if operation in (*_FUNCTIONS, "neg", "pos") else 2
    return [stack.pop() for _ in range(count)][::-1]


def read_hypothesis(
    hypothesis: Hypothesis, value: ArrayLike | None, names: Sequence[str], unravel: Callable[[Array], Any] | None
) -> Restrictions:
    """Accept text, a function of the named parameters, or a matrix."""
    traced = is_traced(value)
    target: Any = jnp.asarray(value) if traced else np.asarray(0.0 if value is None else value, float)
    if not traced and not np.isfinite(target).all():
        raise ValueError(f"value must be finite, not {value!r}.")
    if callable(hypothesis):
        return Restrictions(of_flat_parameters(hypothesis, names, unravel), target)
    if isinstance(hypothesis, list | tuple) and hypothesis and all(isinstance(part, str) for part in hypothesis):
        hypothesis = ", ".join(hypothesis)
    if not isinstance(hypothesis, str):
        return Restrictions(np.asarray(hypothesis, float), target)
    if value is not None:
        raise ValueError("Write the value into the text, as in 'x = 1', or pass a matrix or a function.")
    trees = _parse(_with_terms_spelled_out(hypothesis, names), names)
    programs, degrees = zip(*(_compile(tree, hypothesis, names) for tree in trees), strict=True)
    if not all(degrees):
        raise ValueError(f"A restriction in {hypothesis!r} involves no parameter.")
    if max(degrees) > 1:
        return Restrictions(_Expressions(programs), target)
    # At θ = i·e_j a linear expression has its constant as real part and its j-th coefficient as imaginary part.
    with np.errstate(all="ignore"):
        at_units = np.array(_Expressions(programs).values(1j * np.eye(len(names))))
    if not np.isfinite(at_units).all():
        raise ValueError(f"A coefficient in {hypothesis!r} is not finite. Check for a division by zero.")
    return Restrictions(np.imag(at_units), -np.real(at_units)[:, 0])


def of_flat_parameters(
    function: Callable[..., Any], names: Sequence[str], unravel: Callable[[Array], Any] | None
) -> Callable[..., Any]:
    """Give a user's function the parameters in the structure of their start, or else in a dict by name."""
    structure = unravel or (lambda theta: dict(zip(names, theta, strict=True)))
    return lambda theta, *others: function(structure(theta), *others)


def read_expression(text: str, names: Sequence[str]) -> Callable[[Array], Float[Array, ""]]:
    """Return arithmetic on the parameters as a function of them."""
    trees = _parse(text, names)
    if len(trees) > 1 or "=" in _numbered(text, names):
        raise ValueError(f"{text!r} must be one expression, without '='. Name several in a dict: {{'sum': 'a + b'}}.")
    program, degree = _compile(trees[0], text, names)
    if not degree:
        raise ValueError(f"{text!r} involves no parameter.")
    return lambda theta: _Expressions((program,))(theta)[0]


def _with_terms_spelled_out(text: str, names: Sequence[str]) -> str:
    """Write a restriction on a whole term, such as "C(year)" or "C(year) = 0", once for each of its dummies."""
    parts = []
    for part in _split(text, ","):
        term, *sides = _split(part, "=")
        members = _members(term, names)
        parts += ["=".join([member, *sides]) for member in members] if members else [part]
    return ",".join(parts)


def _members(term: str, names: Sequence[str]) -> list[str]:
    """Return the parameters that are named as a term is, but for a level or an index after each of its factors."""
    bare = {name: re.sub(r"[\s`]", "", name) for name in (term, *names)}
    if not bare[term] or any(bare[name] == bare[term] for name in names):
        return []
    level = r"(\[((?!\]:).)*\])?"
    pattern = ":".join(re.escape(factor) + level for factor in _split(bare[term], ":"))
    return [name for name in names if re.fullmatch(pattern, bare[name])]


def _split(text: str, separator: str) -> list[str]:
    """Split outside all brackets."""
    parts, depth = [""], 0
    for letter in text:
        depth += (letter in "([") - (letter in ")]")
        if letter == separator and not depth:
            parts.append("")
        else:
            parts[-1] += letter
    return parts


def _parse(text: str, names: Sequence[str]) -> list[ast.expr]:
    """Return an expression in θ0, θ1, ... for each equality, which is zero where that holds."""
    source = re.sub("=+", "==", _numbered(text, names)).replace("^", "**").replace("#", "?")  # no comments
    longest = max(len(re.findall(r"\*\*|[-+*/]", part)) for part in source.split(","))
    check_limit("operations", longest, "The number of operations in a restriction")
    try:
        listed = ast.parse(f"[{source}]", mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):  # the last two for what is nested too deeply
        listed = None
    if not isinstance(listed, ast.List) or not listed.elts:
        raise ValueError(f"Cannot read {text!r}. Write equalities such as 'a = b, c = 0' in: {', '.join(names)}.")
    trees: list[ast.expr] = []
    for item in listed.elts:
        if isinstance(item, ast.Compare) and all(isinstance(op, ast.Eq) for op in item.ops):
            trees += [ast.BinOp(a, ast.Sub(), b) for a, b in itertools.pairwise([item.left, *item.comparators])]
        else:
            trees.append(item)
    return trees


def _numbered(text: str, names: Sequence[str]) -> str:
    """Write θ0, θ1, ... for the names, however they are spaced, unless only that tells two apart."""
    names = [name.replace("`", "") for name in names]
    order = sorted((at for at, name in enumerate(names) if name.strip()), key=lambda at: -len(names[at]))
    spelled = [r"\s*".join(map(re.escape, re.findall(r"\w+|\S", names[at]))) for at in order]

    def number(match: re.Match[str]) -> str:
        if match.lastindex is None:
            raise _unknown(match[0], text, names)
        return f"θ{names.index(match[0]) if match[0] in names else order[match.lastindex - 1]}"

    known = "|".join(f"({name})" for name in spelled)
    return re.sub(rf"(?<![\w.])(?:{known})(?![\w(])|(?<!\w)θ\d+(?!\w)", number, text.replace("`", ""))


def _compile(tree: ast.expr, text: str, names: Sequence[str]) -> tuple[tuple[Step, ...], int]:
    """Return an expression's steps, with its constants worked out in float64, and its degree.

    That is 0 for a constant, 1 for a linear expression and 2 for any other.
    """
    steps: list[Any] = []
    degrees: list[int] = []
    for step in _postfix(tree, text, names):
        if not isinstance(step, str):
            steps.append(step)
            degrees.append(int(isinstance(step, int)))
        elif any(operands := _pop_operands(degrees, step)):
            steps.append(step)
            degrees.append(_degree(step, operands))
        else:
            with np.errstate(all="ignore"):
                steps.append(float(_operation(step, np)(*map(np.float64, _pop_operands(steps, step)))))
            degrees.append(0)
        if isinstance(steps[-1], float) and not np.isfinite(steps[-1]):
            raise ValueError(f"A constant in {text!r} is not a finite number. Check its powers, logs and divisions.")
    return tuple(steps), degrees[0]


def _degree(operation: str, operands: list[int]) -> int:
    if operation in ("add", "sub", "neg", "pos"):
        return max(operands)
    scales = (operation == "mul" and 0 in operands) or (operation == "truediv" and operands[1] == 0)
    return max(operands) if scales else 2


def _postfix(tree: ast.expr, text: str, names: Sequence[str]) -> list[Step]:
    """Refuse all but arithmetic. There is no recursion, since a sum is as deep as it is long."""
    steps: list[Step] = []
    pending = [tree]
    while pending:
        match node := pending.pop():
            case ast.Constant(int() | float() as number):
                steps.append(float(number) if number <= sys.float_info.max else math.inf)
            case ast.Name(name) if _PARAMETER.fullmatch(name) and int(name[1:]) < len(names):
                steps.append(int(name[1:]))
            case ast.UnaryOp(sign, operand) if type(sign) in _SIGNS:
                steps.append(_SIGNS[type(sign)])
                pending.append(operand)
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                steps.append(name)
                pending.append(argument)
            case ast.BinOp(left, sign, right) if type(sign) in _SIGNS:
                steps.append(_SIGNS[type(sign)])
                pending += [left, right]
            case _:
                raise _unknown(_written(node, names), text, names)
    return steps[::-1]


def _written(node: ast.expr, names: Sequence[str]) -> str:
    by_symbol = {f"θ{at}": name for at, name in enumerate(names)}
    try:
        return _PARAMETER.sub(lambda match: by_symbol.get(match[0], match[0]), ast.unparse(node))
    except RecursionError:
        return "a long part"


def _unknown(found: str, text: str, names: Sequence[str]) -> ValueError:
    return ValueError(
        f"In {text!r}, {found!r} is not a parameter or arithmetic on them. {suggestion(found, names, 'parameters')}"
    )
