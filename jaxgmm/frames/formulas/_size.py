"""How large a formula is, found before it is expanded or evaluated."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import ASTNode, Factor, Token

from jaxgmm.core import check_limit
from jaxgmm.frames.data import is_numeric
from jaxgmm.frames.formulas._syntax import parse_code, unalias

WIDE = 100  # columns. A narrower formula is not much larger than the data, however many rows they have


def operations(tree: Any) -> list[tuple[ASTNode, bool]]:
    """List a formula's operators from the inside out, each with whether it lies within a product."""
    found, pending = [], [(tree, False)]
    while pending:
        node, in_product = pending.pop()
        if isinstance(node, ASTNode) and node.args:
            found.append((node, in_product))
            pending += [(argument, in_product or node.operator.symbol not in "+-") for argument in node.args]
    return found[::-1]


def check_formula(text: str) -> None:
    """Refuse a formula whose Python code is too deep, or whose products make too many terms."""
    with contextlib.suppress(FormulaicError, SyntaxError):  # parsing reports these
        for token in tokenize(text):
            if token.kind is Token.Kind.PYTHON:
                parse_code(token.token)
        _check_expansion(DefaultFormulaParser().get_ast(text))


def _check_expansion(tree: Any) -> None:
    counts: dict[int, int] = {}
    for node, _ in operations(tree):
        symbol, sizes = node.operator.symbol, [counts.get(id(argument), 1) for argument in node.args]
        if symbol in ("**", "^"):
            power = max((int(token) for token in _tokens([*node.args][-1]) if token.isdecimal()), default=1)
            check_limit("power", power, "A power in the formula")
            check_limit("products", sizes[0] ** power, "The number of products that a power in the formula makes")
            count = sum(math.comb(sizes[0], order) for order in range(1, power + 1))
        else:
            count = {"-": sizes[0], ":": math.prod(sizes), "*": sum(sizes) + math.prod(sizes)}.get(symbol, sum(sizes))
        check_limit("columns", count, "The number of terms in the formula")
        counts[id(node)] = count


def _tokens(tree: Any) -> Iterator[str]:
    parts = [tree, *(argument for node, _ in operations(tree) for argument in node.args)]
    return (part.token for part in parts if not isinstance(part, ASTNode))


def check_columns(formula: SimpleFormula, values: Mapping[str, Any], rows: int) -> None:
    """Refuse too many columns, before any dummy is made. `values` holds those of each factor."""
    widths = {code: _width(value) for code, value in values.items()}
    sizes = {str(term): math.prod(widths.get(factor.expr, 1) for factor in term.factors) for term in formula}
    widest, columns = max(sizes, key=sizes.__getitem__, default=""), sum(sizes.values())
    cause = f"{unalias(widest)} has {sizes[widest]:,} levels or columns, so the" if columns > len(sizes) else "The"
    check_limit("columns", columns, f"{cause} number of the formula's columns")
    if columns > WIDE:
        check_limit("cells", rows * columns, f"{cause} size of the formula's matrix, with {rows:,} rows,")


def _width(value: Any) -> int:
    """Count a factor's levels, or its columns."""
    data = getattr(value, "__wrapped__", value)
    if isinstance(data, dict) or np.ndim(data) == 2:
        return len(data) if isinstance(data, dict) else np.shape(data)[1]
    kind = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
    column = pd.Series(data)
    return 1 if is_numeric(column) and kind is not Factor.Kind.CATEGORICAL else column.nunique()
