"""Habits from Stata, R and other Python packages that a formula here would refuse obscurely, or misread."""

import re
from collections.abc import Container

from jaxgmm.frames.formulas._syntax import blank_python, unalias

_INSTRUMENTS = (
    "In iv write 'y ~ w + [x ~ z1 + z2]', with absorb= for fixed effects. Dynamic and count panels take instruments=, "
    "and a panel's effects come from unit= and time_effects="
)
_TERM_LEVEL = {
    r"(?<![\w.])[Ll]\d*(\(.*?\))?\.[^\W\d]\w*": "For lags write lag(x, 1) or lag(x, 1:2)",
    r"(?<![\w.])[Ff]\d*\.[^\W\d]\w*": "For a lead write lead(x, 1)",
    r"(?<![\w.])[Dd]\.[^\W\d]\w*": "For a difference write diff(x)",
    r"(?<![\w.])(i\.[^\W\d]\w*|(as\.)?factor\(.*?\))": "For categories write C(x)",
    r"\b(Entity|Time|Fixed)Effects\b": "Effects come from unit= and time_effects=True, or in iv from absorb=",
    r"(?<![\w.])[\w.]*\s*([<>]=?|[=!]=)\s*[\w.]*": "Put a comparison inside I(), as in I(x > 0)",
    r"(?<![\w.])[\w.]*#+[\w.]*": "For a product write a:b, or a*b with its parts; for a square, I(x**2)",
    r"(?<![\w.)\]])\.(?![\w.])": "List the regressors by name",
    r"[|=]": _INSTRUMENTS,
}
_POWER = re.compile(r"(\([^()+*/]*\)|(?<![\w.])[\w.]+(\(_*\))?)\s*(\^|\*\*)\s*[\d.]+")
_CARET = re.compile(r"""'[^']*'|"[^"]*"|(?<![\w.)])[\w.)]+\s*\^\s*(?P<power>[\d.]+)""")


def refuse_foreign_syntax(formula: str, columns: Container[object]) -> None:
    """Raise if a formula, whose odd column names have their aliases, has such a habit. Say what to write."""

    def refuse(found: re.Match[str], remedy: str) -> None:
        raise ValueError(f"Cannot read {unalias(formula[found.start() : found.end()])!r} in the formula. {remedy}.")

    terms = blank_python(formula)
    if found := _POWER.search(terms):  # formulaic would cross the term with itself, which leaves it as it is
        refuse(found, "For a power write I(x**2)")
    for found in _CARET.finditer(formula):
        if found["power"] and terms[found.end() - 1] == "_":
            refuse(found, "Inside a function, write powers with **")
    for pattern, remedy in _TERM_LEVEL.items():
        if (found := re.search(pattern, terms)) and found[0].partition(".")[0] not in columns:
            refuse(found, remedy)
