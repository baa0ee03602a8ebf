"""The terms of a varlist in a formula's words, with the dummies that Stata would make."""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxgmm.core import check_limit
from jaxgmm.frames.families.stata._dataset import LABEL_REMEDY, Dataset
from jaxgmm.frames.families.stata._varlist import Term, Variable


def write_terms(terms: Sequence[Term], data: Dataset, base_is_harmless: Callable[[Variable], bool]) -> list[str]:
    """Write i.x as C(x) where a dummy for its base level, which C() may add, would change nothing."""
    bases = {variable.name: variable.prefix for term in terms for variable in term if "b" in variable.prefix}
    listed, written = {(), *map(_identity, terms)}, []
    for term in terms:
        term = tuple(part._replace(prefix=bases.get(part.name, "i")) if part.prefix == "i" else part for part in term)
        if len(term) == 1 and term[0].prefix == "i" and base_is_harmless(term[0]):
            written.append(f"C({term[0].term})")
        else:
            written += _products(term, listed, data)
        check_limit("columns", len(written), "The number of variables and dummies in the command")
    return list(dict.fromkeys(written))


def _identity(term: Sequence[Variable]) -> Term:
    """What stays the same if the parts change their order or their base."""
    return tuple(sorted(part._replace(prefix="i") if part.prefix[:1] == "i" else part for part in term))


def _products(term: Term, listed: set[Term], data: Dataset) -> Iterator[str]:
    """Yield a column for each combination of the factors' levels.

    One is left out if it has some factors at their base, and the term without those is `listed` too, as the constant
    always is. So i.g#c.x has a slope for every level, but for all except the base if x is a regressor itself.
    """
    columns = [_columns(part, data, is_alone=len(term) == 1) for part in term]
    check_limit("columns", math.prod(map(len, columns)), f"The number of dummies of {term[0].name}")
    own = _identity(term)
    margins = [other for other in listed if len(other) < len(own) and set(other) <= set(own)]
    for cell in itertools.product(*columns):
        at_base = _identity([part for part, (_, is_base) in zip(term, cell, strict=True) if is_base])
        if any(_identity([*margin, *(part for part in at_base if part not in margin)]) == own for margin in margins):
            continue
        if len(term) == 1:
            yield f"I({cell[0][0]})" if term[0].prefix else cell[0][0]
        else:
            factors = (f"({code})" if part.prefix else code for part, (code, _) in zip(term, cell, strict=True))
            yield f"I({' * '.join(factors)})"


def _columns(variable: Variable, data: Dataset, is_alone: bool) -> list[tuple[str, bool]]:
    """Return the code of each, and whether it is the dummy of a base level."""
    name, prefix = variable.name, variable.prefix
    if not prefix:
        data.numbers(name)  # which refuses labels
        return [(variable.term, False)]
    if variable.differences:
        raise ValueError(f"A difference cannot be a factor. For its values write c.D.{name}.")
    levels = data.levels(name)
    if not is_alone and any(isinstance(level, float) and level % 1 for level in levels):
        raise ValueError(f"Stata takes {name} for a factor in an interaction, but it has fractions. Write c.{name}.")
    if code := re.search(r"\d+", prefix):
        if not np.any(data.numbers(name) == float(code[0])):
            raise ValueError(f"{prefix}.{name} names a level that the column does not have.")
        base = int(code[0])
    else:
        base = None if prefix == "ibn" or not levels else levels[-1 if prefix == "ib(last)" else 0]
    if prefix.isdigit():
        return [(f"{variable.term} == {base}", False)]
    return [(f"{variable.term} == {_literal(level, name)}", level == base) for level in levels]


def _literal(level: Any, name: str) -> str:
    """A level is data, so only plain ones may enter a formula's code."""
    if isinstance(level, int | float) and math.isfinite(level):
        return repr(int(level) if level % 1 == 0 else level)
    if not re.fullmatch(r"[\w .,:&/+-]*", str(level)):
        raise ValueError(f"The level {level!r} of {name} cannot name a dummy. Number the levels. {LABEL_REMEDY}")
    return repr(str(level))
