"""Several fits side by side."""

import math
from collections.abc import Collection, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from jaxgmm.core import warn
from jaxgmm.frames.fitting import check_switches, read_count
from jaxgmm.frames.results._estimates import Estimates, Several, by_name, choose_terms
from jaxgmm.frames.results._storage import was_stored_without
from jaxgmm.tables import Comparison

Row = list[str]


def compare(
    fits: Several,
    terms: str | Sequence[str] | Mapping[str, str] | None = None,
    *,
    digits: int = 3,
    stars: Sequence[float] | None = (0.1, 0.05, 0.01),
    criteria: bool = False,
    rows: Mapping[str, Sequence[Any] | Mapping[Any, Any]] | None = None,
) -> Comparison:
    """Set fits side by side: estimates over standard errors, how each was fitted, counts, and p-values of tests.

    Every label is escaped, unless it is a `LaTeX`.

    Args:
        fits: a list of fits or bootstraps, or a dict that names their columns.
        terms: the parameters to show, in order, or a dict that also gives them labels. By default all.
        digits: decimal places. A standard error that would show as zero gets an exponent, with its estimate.
        stars: an estimate gets a star for each of these levels that its p-value is below. None for no stars.
        criteria: add Andrews and Lu's selection criteria, for fits to one sample.
        rows: your own, by label: a value for each fit, or a dict by the columns' names. True is "yes".
    """
    if isinstance(terms, Estimates):
        raise TypeError("Give the fits in one list or dict, as in compare([first, second]).")
    named, levels = by_name(fits), _read_levels(stars)
    read_count("digits", digits, 1)
    check_switches(criteria=criteria)
    labels = dict(terms) if isinstance(terms, Mapping) else {}
    tables = [fit.tidy() for fit in named.values()]
    estimates: list[Row] = []
    for term in choose_terms(named, list(terms) if isinstance(terms, Mapping) else terms):
        cells = [_cells(table.loc[term], digits, levels) if term in table.index else ("", "") for table in tables]
        estimates += [
            [_label(labels.get(term, term)), *(top for top, _ in cells)],
            ["", *(below for _, below in cells)],
        ]

    head = [["", *named], ["", *(fit._subject for fit in named.values())]]
    key = ", ".join(f"{'*' * count} p < {level:g}" for count, level in enumerate(levels, 1))
    note = f"Standard errors in parentheses. {key}." if key else "Standard errors in parentheses."
    listed = list(named.values())
    details = _facts(listed, digits) + _own_rows({} if rows is None else rows, list(named), digits)
    details += _statistics(listed, digits) + (_criteria(listed, digits) if criteria else [])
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


def _label(label: Any) -> str:
    return label if isinstance(label, str) else str(label)  # str() would unmark a LaTeX


def _text(value: Any, digits: int) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value:,}"
    if isinstance(value, Real):
        return "n/a" if math.isnan(value) else f"{float(value):z.{digits}f}"
    return "" if value is None else _label(value)


def _facts(fits: Sequence[Estimates], digits: int) -> list[Row]:
    """A row appears if some fit has such a thing. A result that an earlier release stored tells only its method."""
    columns = [None if was_stored_without(fit, "_facts") else fit._facts for fit in fits]
    methods = (column["Method"] if column else fit._method for fit, column in zip(fits, columns, strict=True))
    rows = [["Method", *map(str, methods)]]
    for label in dict.fromkeys(label for column in columns for label in column or () if label != "Method"):
        if any(column and column.get(label, "") != "" for column in columns):
            values = (column.get(label) if column else "n/a" for column in columns)
            rows.append([label, *("none" if value == "" else _text(value, digits) for value in values)])
    return rows


def _own_rows(rows: Any, names: Sequence[str], digits: int) -> list[Row]:
    if not isinstance(rows, Mapping):
        raise TypeError(f"rows must be a dict such as {{'Controls': [False, True]}}, not {type(rows).__name__}.")
    written = []
    for label, values in rows.items():
        if hasattr(values, "keys"):
            given = {str(name): value for name, value in values.items()}
            if unknown := given.keys() - set(names):
                raise ValueError(f"The row {label!r} names {min(unknown)!r}, but the columns are {', '.join(names)}.")
            values = list(map(given.get, names))
        if isinstance(values, str) or not isinstance(values, Collection) or len(values) != len(names):
            raise ValueError(f"The row {label!r} needs a list with a value for each of the {len(names)} fits.")
        written.append([_label(label), *(_text(value, digits) for value in values)])
    return written


def _statistics(fits: Sequence[Estimates], digits: int) -> list[Row]:
    rows = []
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
