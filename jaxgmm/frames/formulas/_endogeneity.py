"""Regressors that are plainly not exogenous, whatever their names: stored lags, and products of an endogenous one."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxgmm.frames.data import Columns, PanelIndex, Table, as_float, is_numeric, noted
from jaxgmm.frames.formulas._lags import shortest_lag

_UNITS, _ROWS, _DEEPEST = 400, 500, 12  # how far to look
_EVIDENCE = 10  # values that must match

Grid = Float[np.ndarray, "k N T"]


class StoredLag(NamedTuple):
    """A column or term whose values show that it is made from a variable's past."""

    name: str
    variable: str
    lag: int
    form: str
    """One of "lag", "level" (the variable is its change) or "change" (it is the variable's)."""

    def __str__(self) -> str:
        return {
            "lag": f"{self.name} holds lag({self.variable}, {self.lag})",
            "change": f"{self.name} holds lag(diff({self.variable}), {self.lag})",
            "level": f"{self.name} holds lag {self.lag} of the level whose change is {self.variable}",
        }[self.form]

    def reclassified(self, term: str) -> str:
        return (
            f"{self}, so {term} is not taken as strictly exogenous, and lags instrument it. To say so yourself, write "
            "it with lag() and diff() in the formula, or name it in predetermined."
        )


def stored_lags(regressors: Columns, variable: Columns, table: Table, index: PanelIndex) -> dict[str, StoredLag]:
    """Find, by name, the regressors that hold or use the past of `variable` under another name, on any scale."""
    key = "stored lags", regressors.names, variable.names
    return table.once(key, lambda: _stored_lags(regressors, variable, table, index))


def _stored_lags(regressors: Columns, variable: Columns, table: Table, index: PanelIndex) -> dict[str, StoredLag]:
    regressors = regressors.select(
        ~regressors.built_from(variable) & np.fromiter(map(bool, regressors.variables), bool)
    )
    if not regressors.names:
        return {}
    cells = index.rows[:: -(-len(index.rows) // _UNITS)]
    names, x = _grids(regressors, regressors.variables, table, cells)
    targets, y = _grids(variable, variable.variables[:1] if len(variable.variables[0]) == 1 else (), table, cells)
    found: dict[str, StoredLag] = {}
    for form, (a, b) in {"lag": (_change(x), _change(y)), "level": (_change(x), y), "change": (x, _change(y))}.items():
        for lag, i, j in _matches(a, b):
            found.setdefault(names[i], StoredLag(names[i], targets[j], lag, form))
    uses = {name: [name, *sorted(used)] for name, used in zip(regressors.names, regressors.variables, strict=True)}
    hits = {name: [found[part] for part in parts if part in found] for name, parts in uses.items()}
    return {name: lags[0] for name, lags in hits.items() if lags}


def _grids(terms: Columns, sources: tuple, table: Table, cells: np.ndarray) -> tuple[list[str], Grid]:
    """Lay out terms and the columns behind them, and the logs of those that are positive."""
    values = dict(zip(terms.names, terms.values.T, strict=True))
    for name in sorted(frozenset().union(*sources) - values.keys()):
        if is_numeric(column := table.column(name)):
            values[name] = as_float(column)
    grids = [
        (name, np.where((cells >= 0) & np.isfinite(own[cells]), own[cells], np.nan)) for name, own in values.items()
    ]
    grids += [(name, np.log(grid)) for name, grid in grids if not (grid <= 0).any()]
    return [name for name, _ in grids], np.stack([grid for _, grid in grids])


def _change(values: Grid) -> Grid:
    return np.diff(values, axis=2, prepend=np.nan)


def _matches(a: Grid, b: Grid) -> Iterator[tuple[int, int, int]]:
    """Yield each lag and pair for which a is a multiple of the lag of b. Signs rule out most pairs at little cost."""
    signs = [np.ascontiguousarray(np.nan_to_num(np.sign(grid)).mT, np.float32) for grid in (a, b)]
    for lag in range(1, min(a.shape[2], _DEEPEST + 1)):
        late, early = signs[0][:, lag:].reshape(len(a), -1), signs[1][:, :-lag].reshape(len(b), -1)
        counts = np.abs(late) @ np.abs(early).T
        for i, j in np.argwhere((counts >= _EVIDENCE) & (np.abs(late @ early.T) > 0.9 * counts)):
            if _is_multiple(a[i, :, lag:], b[j, :, :-lag]):
                yield lag, i, j


def _is_multiple(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether a = c b in nine rows of ten, which allows for rounding and for trimmed outliers."""
    telling = np.isfinite(a) & np.isfinite(b) & ((a != 0) | (b != 0))
    a, b = a[telling], b[telling]
    if np.count_nonzero(a * b) < _EVIDENCE:
        return False
    slope = np.median(a[b != 0] / b[b != 0])
    tolerance = 0.02 * np.median(np.abs(a - np.median(a))) + 1e-6 * np.median(np.abs(a))
    return bool(slope and np.mean(np.abs(a - slope * b) <= tolerance) > 0.9)


def note_endogenous_parts(exogenous: Columns, endogenous: Columns, used: Bool[np.ndarray, " n"]) -> list[str]:
    """Warn of regressors outside iv's brackets that are made from one inside, in the formula or beforehand."""
    rows = np.flatnonzero(used)[:: -(-int(used.sum()) // _ROWS)]
    others, notes = exogenous.values[rows], []
    is_shifted = np.array([bool(re.search(r"\.shift\((?!-)", name)) for name in exogenous.names], bool)
    for at, name in enumerate(endogenous.names if exogenous.names else ()):
        own = endogenous.variables[at]
        is_past = [any(shortest_lag(other, x) > shortest_lag(own, x) for x in own) for other in exogenous.variables]
        made = exogenous.built_from(endogenous.take([at])) & ~(is_shifted | is_past) & bool(own)
        made |= _products(endogenous.values[rows, at], others)
        if made.any():
            listed = ", ".join(exogenous.select(made).names)
            notes.append(
                f"{listed} is made from the endogenous {name}, but stands outside the brackets and so instruments "
                "itself, which biases the estimates. Move it inside with an instrument of its own, as in "
                "[x + x:w ~ z + z:w]."
            )
    return noted(*notes)


def _products(x: Float[np.ndarray, " n"], others: Float[np.ndarray, "n k"]) -> Bool[np.ndarray, " k"]:
    """Mark the columns that are a power or the log of x, or x times another column."""
    with np.errstate(all="ignore"):
        made = np.column_stack([x[:, None] * others, x**2, x**3, x**4, np.sqrt(x), np.log(x), np.exp(x), 1 / x])
        a, b = (values / np.linalg.norm(values, axis=0) for values in (others, made))
        close = np.abs(a.T @ b) > 1 - 1e-6
    np.fill_diagonal(close, False)
    marks = np.zeros(others.shape[1], bool)
    for i, j in np.argwhere(close):
        is_copy = np.ptp(others[:, i]) == 0 or (j < len(marks) and np.ptp(others[:, j]) == 0)  # collinearity tells
        marks[i] |= not is_copy and _is_multiple(others[:, i], made[:, j])
    return marks
