"""Stata's lists of variables: wildcards, ranges, time-series operators and i.x."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from jaxgmm.core import check_limit
from jaxgmm.frames.data import suggestion
from jaxgmm.frames.formulas import in_formula

_OPERATOR = r"([LFD])(\d+|\((?:[^().]|\([^().]*\))*\))?"
_OPERATORS = re.compile(rf"((?:{_OPERATOR})+)\.(.+)", re.IGNORECASE)


class Variable(NamedTuple):
    name: str
    lag: int = 0
    differences: int = 0
    is_factor: bool = False

    @property
    def term(self) -> str:
        """How a formula writes it."""
        text = "diff(" * self.differences + in_formula(self.name) + ")" * self.differences
        text = f"lag({text}, {self.lag})" if self.lag else text
        return f"C({text})" if self.is_factor else text


def split_outside(text: str, separators: str) -> list[str]:
    """Split at the separators that no parenthesis encloses."""
    parts, depth = [""], 0
    for character in text:
        depth += (character == "(") - (character == ")")
        check_limit("nesting", depth, "The depth of the command's parentheses")
        if depth < 0:
            break
        if character in separators and not depth:
            parts.append("")
        else:
            parts[-1] += character
    if depth:
        raise ValueError(f"The parentheses in {text.strip()!r} do not match.")
    return parts


def read_varlist(text: str, columns: Sequence[str], depth: int = 0) -> list[Variable]:
    variables: dict[Variable, None] = {}
    for word in filter(None, split_outside(re.sub(r"\s*-\s*(?=[^\W\d])", "-", text), " ")):
        variables |= dict.fromkeys(_expand(word, columns, depth))
        check_limit("columns", len(variables), "The number of variables in the command")
    return list(variables)


def _expand(word: str, columns: Sequence[str], depth: int) -> list[Variable]:
    """`depth` counts the operators and parentheses around the word."""
    check_limit("nesting", depth, "The depth of the command's operators")
    if word.startswith("(") and word.endswith(")"):
        return read_varlist(word[1:-1], columns, depth + 1)
    if "#" in word:
        raise ValueError(f"from_stata lacks interactions such as {word!r}. Make the product a column.")
    if word.startswith("i."):
        return [variable._replace(is_factor=True) for variable in _expand(word[2:], columns, depth + 1)]
    if found := _OPERATORS.fullmatch(word):
        operators = re.findall(_OPERATOR, found[1], re.IGNORECASE)
        variables = _expand(found[found.re.groups], columns, depth + len(operators))
        for letter, listed in operators:
            counts = _numbers(listed or "1")
            check_limit("columns", len(variables) * len(counts), f"The number of variables and lags in {word}")
            variables = [_apply(variable, letter.upper(), count) for variable in variables for count in counts]
        return variables
    if "." in word and word not in columns:
        raise ValueError(f"from_stata lacks the operator in {word!r}. It reads L., F., D. and i.")
    return list(map(Variable, _names(word, columns)))


def _apply(variable: Variable, letter: str, count: int) -> Variable:
    if letter == "D":
        check_limit("nesting", variable.differences + count, f"The order of the difference of {variable.name}")
        return variable._replace(differences=variable.differences + count)
    return variable._replace(lag=variable.lag + (count if letter == "L" else -count))


def _numbers(text: str) -> list[int]:
    """Read a list such as (0/2 4) or (1(2)5)."""
    inner, numbers = text[1:-1] if text.startswith("(") else text, []
    for part in re.sub(r"\s*/\s*", "/", inner).replace(",", " ").split() or [""]:
        if not (found := re.fullmatch(r"(\d{1,18})(?:(?:/|\(([1-9]\d{,17})\))(\d{1,18}))?", part)):
            raise ValueError(f"Cannot read the list of lags {text!r}. Write it as in L(1/3).x or L(1 3).x.")
        first, step, last = int(found[1]), int(found[2] or 1), int(found[3] or found[1])
        check_limit("lags", len(numbers) + abs(last - first) // step + 1, f"The number of lags in {text}")
        numbers += range(first, last + 1, step) if first <= last else range(first, last - 1, -step)
    return numbers


def _names(word: str, columns: Sequence[str]) -> list[str]:
    if word in columns:
        return [word]
    if "-" in word:
        check_limit("nesting", word.count("-"), "The number of hyphens in a range of variables")
        first, last = (columns.index(_names(end, columns)[0]) for end in word.split("-", 1))
        if first > last:
            raise ValueError(f"The range {word!r} runs against the order of the data's columns.")
        return list(columns[first : last + 1])
    if matches := [name for name in columns if fnmatchcase(name, word.replace("~", "*"))]:
        return matches
    hint = " For period dummies that are not columns, write i. before the time variable." * bool(
        re.search(r"\*|\d{4}", word)
    )
    raise ValueError(f"The data have no column {word!r}. {suggestion(word, columns, 'columns')}{hint}")
