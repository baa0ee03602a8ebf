"""Several fits side by side."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from jaxgmm.core import warn
from jaxgmm.frames.fitting import check_switches, read_count
from jaxgmm.frames.results._estimates import Estimates, Several, by_name, choose_terms
from jaxgmm.tables import Comparison

Row = list[str]


def compare(
    fits: Several,
    terms: str | Sequence[str] | Mapping[str, str] | None = None,
    *,
    digits: int = 3,
    stars: Sequence[float] | None = (0.1, 0.05, 0.01),
    criteria: bool = False,
) -> Comparison:
    """Set fits side by side: estimates over standard errors, then counts and the p-values of specification tests.

    Args:
        fits: a list of fits or bootstraps, or a dict that names their columns.
        terms: the parameters to show, in order, or a dict that also gives them labels. By default all.
        digits: decimal places. A standard error that would show as zero gets an exponent, with its estimate.
        stars: an estimate gets a star for each of these levels that its p-value is below. None for no stars.
        criteria: add Andrews and Lu's selection criteria, for fits to one sample.
    """
    named, levels = by_name(fits), _read_levels(stars)
    read_count("digits", digits, 1)
    check_switches(criteria=criteria)
    labels = dict(terms) if isinstance(terms, Mapping) else {}
    tables = [fit.tidy() for fit in named.values()]
    estimates: list[Row] = []
    for term in choose_terms(named, list(terms) if isinstance(terms, Mapping) else terms):
        cells = [_cells(table.loc[term], digits, levels) if term in table.index else ("", "") for table in tables]
        estimates += [[str(labels.get(term, term)), *(top for top, _ in cells)], ["", *(below for _, below in cells)]]

    head = [["", *named], ["", *(fit._subject for fit in named.values())]]
    key = ", ".join(f"{'*' * count} p < {level:g}" for count, level in enumerate(levels, 1))
    note = "Standard errors in parentheses." + f" {key}." * bool(key)
    details = _details(list(named.values()), digits) + (_criteria(list(named.values()), digits) if criteria else [])
    return Comparison(head, [estimates, details], [note])


def _read_levels(stars: Any) -> list[float]:
    levels = [] if stars is None or stars is False else stars
    if not isinstance(levels, list | tuple) or not all(isinstance(p, Real) and 0 < float(p) < 1 for p in levels):
        raise ValueError(f"stars must be None or levels between 0 and 1, such as (0.05, 0.01), not {stars!r}.")
    return sorted(set(levels), reverse=True)


def _cells(row: Any, digits: int, levels: Sequence[float]) -> tuple[str, str]:
    vanishes = 0 < row.std_error < 0.5 * 10.0**-digits
    form = f".{digits - 1}e" if vanishes else f"z.{digits}f"
    error = "n/a" if math.isnan(row.std_error) else format(row.std_error, form)
    return format(row.estimate, form) + "*" * sum(row.pvalue < level for level in levels), f"({error})"


def _details(fits: Sequence[Estimates], digits: int) -> list[Row]:
    rows = [["Method", *(fit._method for fit in fits)]]
    if not all(fit._converged for fit in fits):
        rows.append(["Converged", *("yes" if fit._converged else "NO" for fit in fits)])
    statistics = [fit._statistics() for fit in fits]
    kinds = {name: type(value) for column in statistics for name, value in column.items()}
    for name in sorted(kinds, key=lambda name: kinds[name] is float):  # counts first
        form = f".{digits}f" if kinds[name] is float else ","
        rows.append([name, *(format(column[name], form) if name in column else "" for column in statistics)])
    return rows


def _criteria(fits: Sequence[Any], digits: int) -> list[Row]:
    """A bootstrap has none."""
    found = [fit.selection_criteria() if hasattr(fit, "selection_criteria") else None for fit in fits]
    if len({(fit.nobs, fit.n_clusters) for fit, values in zip(fits, found, strict=True) if values is not None}) > 1:
        warn("The fits differ in their rows or clusters, so their selection criteria cannot be compared.")
    return [
        [f"Andrews-Lu {name.upper()}", *("" if values is None else f"{values[name]:z.{digits}f}" for values in found)]
        for name in ("bic", "aic", "hqic")
    ]
