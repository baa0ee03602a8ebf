"""Stata's lists of variables: wildcards, ranges, time-series operators, factors and interactions."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from jaxgmm.core import check_limit
from jaxgmm.frames.data import suggestion
from jaxgmm.frames.formulas import in_formula

_OPERATOR = r"([LFD])(\d+|\((?:[^().]|\([^().]*\))*\))?"
_OPERATORS = re.compile(rf"((?:{_OPERATOR})+)\.(.+)", re.IGNORECASE)
_FACTOR = re.compile(
    rf"(c|i?b(?:\d{{1,18}}|n|\(first\)|\(last\))|i?\d{{1,18}}|i)((?:{_OPERATOR})*)\.(.+)", re.IGNORECASE
)


class Variable(NamedTuple):
    name: str
    lag: int = 0
    differences: int = 0
    prefix: str = ""
    """For a factor "i", or with its base as in "ib2"; for one level's dummy its code."""

    @property
    def term(self) -> str:
        """How a formula writes its values."""
        text = "diff(" * self.differences + in_formula(self.name) + ")" * self.differences
        return f"lag({text}, {self.lag})" if self.lag else text


Term = tuple[Variable, ...]
"""A product."""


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


def read_varlist(text: str, columns: Sequence[str], under_xi: bool = False) -> list[Term]:
    if under_xi:  # which has its own signs for interactions
        text = re.sub(r"(?i)\b(i\.\w+)\*(?=i\.)", r"\1##", text)
        text = re.sub(r"(?i)\b(i\.\w+)\*(?=\w)", r"\1##c.", text)
        text = re.sub(r"(?i)\b(i\.\w+)\|([\w.]+)", r"\2 \1#c.\2", text)
    terms = _expand_all(re.sub(r" ?(#+) ?", r"\1", re.sub(r"\s*-\s*(?=[^\W\d])", "-", text)), columns, 0)
    terms = [tuple(part._replace(prefix="") if part.prefix == "c" else part for part in term) for term in terms]
    return list(dict.fromkeys(terms))


def _expand_all(text: str, columns: Sequence[str], depth: int) -> list[Term]:
    terms: dict[Term, None] = {}
    for word in filter(None, split_outside(text, " ")):
        terms |= dict.fromkeys(_expand(word, columns, depth))
        check_limit("columns", len(terms), "The number of variables in the command")
    return list(terms)


def _expand(word: str, columns: Sequence[str], depth: int) -> list[Term]:
    """`depth` counts the operators and parentheses around the word."""
    check_limit("nesting", depth, "The depth of the command's operators")
    if len(parts := split_outside(word, "#")) > 1:
        return _interact(word, parts, columns, depth)
    if word.startswith("(") and word.endswith(")"):
        return _expand_all(word[1:-1], columns, depth + 1)
    if word not in columns and (found := _FACTOR.fullmatch(word)):
        prefix = re.sub(r"^i?b", "ib", re.sub(r"^i(?=\d)", "", found[1].lower()))
        rest = f"{found[2]}.{found[found.re.groups]}".removeprefix(".")
        return _with_prefix(prefix, _expand(rest, columns, depth + 1))
    if found := _OPERATORS.fullmatch(word):
        operators = re.findall(_OPERATOR, found[1], re.IGNORECASE)
        terms = _expand(found[found.re.groups], columns, depth + len(operators))
        for letter, listed in operators:
            counts = _numbers(listed or "1")
            check_limit("columns", len(terms) * len(counts), f"The number of variables and lags in {word}")
            if letter in "Dd" and any(len(term) > 1 for term in terms):
                raise ValueError(
                    f"from_stata lacks the difference of an interaction, as in {word!r}. Build the column."
                )
            terms = [tuple(_apply(part, letter.upper(), count) for part in term) for term in terms for count in counts]
        return terms
    if "." in word and word not in columns:
        raise ValueError(f"from_stata lacks the operator in {word!r}. It reads L., F., D., c., i. and ib.")
    return [(Variable(name),) for name in _names(word, columns)]


def _interact(word: str, parts: Sequence[str], columns: Sequence[str], depth: int) -> list[Term]:
    """Multiply out a#b, or a##b, which also has a and b. A variable without c. is a factor there."""
    is_factorial = "" in parts
    if not all(parts[::2]) or (is_factorial and (any(parts[1::2]) or len(parts) % 2 == 0)):
        raise ValueError(f"Cannot read the interaction {word!r}. To mix # and ##, use parentheses.")
    check_limit("nesting", len(parts), "The number of parts in an interaction")
    terms, *others = (_with_prefix("i", _expand(part, columns, depth + 1)) for part in parts if part)
    for other in others:
        check_limit("columns", len(terms) * len(other), f"The number of products in {word}")
        products = [left + right for left in terms for right in other]
        terms = [*terms, *other, *products] if is_factorial else products
    return terms


def _with_prefix(prefix: str, terms: Sequence[Term]) -> list[Term]:
    return [tuple(part._replace(prefix=part.prefix or prefix) for part in term) for term in terms]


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
    is_dummy = re.search(r"\*|\d{4}|^_I", word)
    hint = " For dummies that are not columns, write i. before their variable." if is_dummy else ""
    raise ValueError(f"The data have no column {word!r}. {suggestion(word, columns, 'columns')}{hint}")
