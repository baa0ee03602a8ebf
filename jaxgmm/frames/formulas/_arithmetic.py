"""Signs that a user means as arithmetic, and that the formula language would read otherwise without a word."""

import contextlib
from collections.abc import Callable
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor

from jaxgmm.core import warn
from jaxgmm.frames.formulas._size import operations
from jaxgmm.frames.formulas._syntax import unalias


def check_arithmetic(text: str, is_quantity: Callable[[Factor], bool]) -> None:
    """Check each operator of a right-hand side. A quantity is neither a category nor a dummy."""

    def check(node: ASTNode, in_product: bool) -> None:
        symbol = node.operator.symbol
        *others, right = ([*argument.to_terms()] for argument in node.args)
        left = others[0] if others else []
        a, b = _written(left), _written(right)
        if symbol == "-" and any(term not in left and (in_product or str(term) != "1") for term in right):
            raise ValueError(
                f"In a formula - removes a term, and there is no {b} to remove. For a difference write "
                f"I({_written([term for term in left if term.degree][-1:] or left)} - {b})."
            )
        shared = [name for name in _factors(left).keys() & _factors(right).keys() if is_quantity(_factors(left)[name])]
        if shared and symbol in ("*", ":", "/") and (left != right or len(left) == 1):
            name = min(map(unalias, shared))
            raise ValueError(f"In a formula {name}{symbol}{name} is just {name}. For a square write I({name}**2).")
        if symbol in ("**", "^") and len(left) == 1:
            raise ValueError(f"In a formula a power of {a} is just {a}. For a power write I(x**2).")
        if symbol in ("*", "/") and not (_factors(left) and _factors(right)):
            raise ValueError(f"In a formula {symbol} combines terms. For arithmetic write I({a} {symbol} {b}).")
        if symbol == "/" and all(map(is_quantity, _factors(left).values())):
            warn(
                f"In a formula {a}/{b} means {a} + {a}:{b}, with a product. For a ratio write I({a} / {b}); "
                "otherwise write out the two terms."
            )

    with contextlib.suppress(FormulaicError, SyntaxError):  # parsing reports these
        for node, in_product in operations(DefaultFormulaParser().get_ast(text)):
            if node.operator.symbol != "+":
                check(node, in_product)


def _factors(terms: list[Any]) -> dict[str, Factor]:
    listed = (factor for term in terms for factor in term.factors)
    return {factor.expr: factor for factor in listed if factor.eval_method is not Factor.EvalMethod.LITERAL}


def _written(terms: list[Any]) -> str:
    text = unalias(" + ".join(":".join(factor.expr for factor in term.factors) for term in terms))
    return f"({text})" if len(terms) > 1 else text
