"""The expression after `if`, by Stata's rules. A missing number is held as +∞, since it is above all others."""

import operator
import re
from collections.abc import Callable
from functools import reduce

import numpy as np
from jaxtyping import Bool

from jaxgmm.core import check_limit
from jaxgmm.frames.data import plain, suggestion
from jaxgmm.frames.families.stata._dataset import LABEL_REMEDY, Dataset
from jaxgmm.frames.families.stata._varlist import read_varlist

Value = np.ndarray
"""Floats, or strings as objects: one for each row, or one for all."""

_TOKEN = re.compile(
    r"""(?P<string>"[^"]*")
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
    |(?P<name>(?:[LFDlfd]\([0-9]+\)\.|\w+\.)*\w+)
    |(?P<sign>[=!~<>]=|\.\w*|\S)""",
    re.VERBOSE,
)
_RELATIONS = {"==": operator.eq, "!=": operator.ne, "~=": operator.ne}
_RELATIONS |= {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_LOGIC = {"|": np.logical_or, "&": np.logical_and}
_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
# How tightly each sign binds. All group from the left, and `!` binds tighter than any.
_BINDING = {"|": 1, "&": 2, **dict.fromkeys(_RELATIONS, 3), "+": 4, "-": 4, "*": 5, "/": 5, "^": 6}
_PREFIXES = {"+": 6, "-": 6, "!": 7, "~": 7}


def evaluate_condition(text: str, data: Dataset) -> Bool[np.ndarray, " n"]:
    """Return where the expression is not zero, as a missing value is not."""
    check_limit("characters", len(text), "The length of the condition")
    parser = _Parser(text, data)
    with np.errstate(all="ignore"):
        value = parser.expression(0, 0)
    parser.expect("")
    return np.broadcast_to(_number(value) != 0, len(data.table)).copy()


class _Parser:
    """Computes as it reads, by precedence climbing."""

    def __init__(self, text: str, data: Dataset) -> None:
        self.text, self.data = text, data
        self.unread = [("end", ""), *reversed([(found.lastgroup, found[0]) for found in _TOKEN.finditer(text)])]

    @property
    def next(self) -> str:
        return self.unread[-1][1]

    def expect(self, sign: str) -> None:
        if self.next != sign:
            raise self._unreadable()
        self.unread.pop()

    def expression(self, binding: int, depth: int) -> Value:
        """Read up to the first sign that binds less tightly."""
        check_limit("nesting", depth, "The depth of the condition")
        value = self._operand(depth)
        while _BINDING.get(self.next, -1) >= binding:
            _, sign = self.unread.pop()
            value = _combine(sign, value, self.expression(_BINDING[sign] + 1, depth))
        return value

    def _operand(self, depth: int) -> Value:
        kind, word = self.unread[-1]
        if kind in ("sign", "end") and word not in ("(", ".", *_PREFIXES):
            raise self._unreadable()
        self.unread.pop()
        if word == "(":
            value = self.expression(0, depth + 1)
            self.expect(")")
            return value
        if word in _PREFIXES:
            return _combine(word if word in "+-" else "==", np.array(0.0), self.expression(_PREFIXES[word], depth + 1))
        if kind == "string":
            return np.array(word[1:-1], object)
        if kind != "name":
            return np.array(np.inf if word == "." else float(word))
        return self._call(word, depth) if self.next == "(" else self._variable(word)

    def _call(self, name: str, depth: int) -> Value:
        if name not in _FUNCTIONS:
            raise ValueError(
                f"from_stata lacks the function {name}() in a condition. Build a column for it, such as "
                f"fit.sample['used'] for e(sample). {suggestion(name, _FUNCTIONS, 'functions')}"
            )
        (function, least, most), arguments = _FUNCTIONS[name], []
        while self.next == ("," if arguments else "("):
            self.unread.pop()
            arguments.append(self.expression(0, depth + 1))
        self.expect(")")
        if not least <= len(arguments) <= most:
            count = least if least == most else f"{least} to {most}"
            raise ValueError(f"The number of arguments of {name}() must be {count}, not {len(arguments)}.")
        return np.asarray(function(*arguments), float)

    def _variable(self, word: str) -> Value:
        data = self.data
        if word == "_N":
            return np.array(len(data.table), float)
        if word == "_n":  # xtset has sorted the rows by unit and time
            return 1.0 + np.lexsort((data.index.period, data.index.unit)).argsort()
        ((variable,),) = read_varlist(word, data.columns)
        if variable.prefix:
            raise ValueError(f"from_stata lacks factors such as {word} in a condition. Write {variable.name} == 1.")
        if data.is_text(variable.name) and word == variable.name:
            return np.array([str(value) for value in plain(data.table.column(word)).fillna("")], object)
        values = data.numbers(variable.name)
        for _ in range(variable.differences):
            values = values - data.index.lag(values, 1).to_numpy()
        values = data.index.lag(values, variable.lag).to_numpy() if variable.lag else values
        return np.where(np.isfinite(values), values, np.inf)

    def _unreadable(self) -> ValueError:
        hints = {"=": " Equality is ==.", "[": " For another period's value write L.x or F.x."}
        hints |= {f".{letter}": " pandas has one kind of missing value, so write a dot." for letter in self.next[1:2]}
        place = repr(self.next) if self.next else "its end"
        return ValueError(f"Cannot read the condition {self.text[:200]!r} at {place}.{hints.get(self.next, '')}")


def _number(value: Value) -> Value:
    if value.dtype == object:
        raise ValueError(f"The condition has text such as {value.flat[0]!r} where it needs a number. {LABEL_REMEDY}")
    return value


def _combine(sign: str, left: Value, right: Value) -> Value:
    if sign in _ARITHMETIC:
        return _computed(_ARITHMETIC[sign])(left, right)
    if sign in _LOGIC:
        return np.asarray(_LOGIC[sign](_number(left), _number(right)), float)
    if left.dtype == object and right.dtype == object:
        return np.asarray(_RELATIONS[sign](left, right), float)
    return np.asarray(_RELATIONS[sign](_number(left), _number(right)), float)


def _computed(function: Callable[..., Value]) -> Callable[..., Value]:
    """Make a function's value missing where an argument is, and where it is not defined."""

    def compute(*arguments: Value) -> Value:
        result = function(*map(_number, arguments))
        return np.where(_missing(result, *arguments), np.inf, result)

    return compute


def _missing(*values: Value) -> Value:
    return reduce(np.logical_or, (value == "" if value.dtype == object else ~np.isfinite(value) for value in values))


def _inlist(value: Value, *listed: Value) -> Value:
    return reduce(np.logical_or, (_combine("==", value, other) for other in listed))


def _inrange(value: Value, low: Value, high: Value) -> Value:
    """A missing bound is no bound, and a missing number lies in no range."""
    above, below = _combine(">=", value, low) != 0, _combine("<=", value, high) != 0
    return above & below if value.dtype == object else (above | _missing(low)) & below & ~_missing(value)


def _maximum(*values: Value) -> Value:
    """Like the minimum, it skips missing values."""
    largest = reduce(np.maximum, (np.where(_missing(value), -np.inf, _number(value)) for value in values))
    return np.where(_missing(largest), np.inf, largest)


# Each with the fewest and the most arguments that it takes.
_FUNCTIONS: dict[str, tuple[Callable[..., Value], int, int]] = {
    **dict.fromkeys(("missing", "mi"), (_missing, 1, 250)),
    "inlist": (_inlist, 2, 250),
    "inrange": (_inrange, 3, 3),
    "cond": (lambda test, a, b: np.where(_number(test) != 0, _number(a), _number(b)), 3, 3),
    "min": (lambda *values: reduce(np.minimum, map(_number, values)), 1, 250),
    "max": (_maximum, 1, 250),
    "mod": (_computed(lambda x, y: np.where(y > 0, x % y, np.nan)), 2, 2),
    "float": (_computed(lambda x: x.astype(np.float32)), 1, 1),
    **{name: (_computed(getattr(np, name)), 1, 1) for name in ("abs", "ceil", "exp", "floor", "log", "sqrt")},
    "int": (_computed(np.trunc), 1, 1),
    "ln": (_computed(np.log), 1, 1),
}
