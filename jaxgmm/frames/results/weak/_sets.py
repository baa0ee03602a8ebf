"""Confidence sets that hold every value which a robust test does not reject."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core import EstimationError, warn
from jaxgmm.frames.results.weak._tester import Tester
from jaxgmm.inference import MOST_POINTS


@dataclass(frozen=True, eq=False)
class ConfidenceSet:
    """The values of one parameter that a test does not reject. `value in found` says whether it holds one.

    Attributes:
        intervals: sorted, closed (low, high) pairs. There may be none or several, and an end may be infinite.
        within: the range that was searched.
        pvalues: the test's p-value at each value that was tried.
        notes: what the set assumes or means, and every warning given.
    """

    term: str
    test: str
    level: float
    intervals: list[tuple[float, float]]
    within: tuple[float, float]
    pvalues: pd.Series = field(repr=False)
    notes: tuple[str, ...] = ()

    @property
    def length(self) -> float:
        """Of all the intervals together: 0 if there is none, and infinite if one is unbounded."""
        return float(sum(high - low for low, high in self.intervals))

    def contains(self, value: float) -> bool:
        """Whether the set holds the value."""
        return any(low <= value <= high for low, high in self.intervals)

    __contains__ = contains

    def __repr__(self) -> str:
        pieces = " U ".join(map(_interval, self.intervals)) or "empty"
        searched = "" if np.isinf(self.within).all() else f", searched within {_interval(self.within)}"
        head = f"{100 * self.level:g}% {self.test} set for {self.term}{searched}: {pieces}"
        return "\n".join([head, *(f"Note: {note}" for note in self.notes)])


def _interval(ends: tuple[float, float]) -> str:
    low, high = ends
    digits = next((n for n in range(4, 17) if f"{low:.{n - 1}g}" != f"{high:.{n - 1}g}"), 4)
    return f"{'(' if low == -math.inf else '['}{low:.{digits}g}, {high:.{digits}g}{')' if high == math.inf else ']'}"


def confidence_set(tester: Tester, error: Any, level: float, within: Any) -> ConfidenceSet:
    (term,), search = tester.terms, tester.search(error, level, within)
    if np.isnan(search.pvalues).all():
        raise EstimationError(f"The {tester.name} test fails at every value of {term} tried: {tester.failure}.")
    low, high = np.asarray(search.found.within, float).tolist()
    intervals = [(start, end) for start, end in np.asarray(search.intervals, float).tolist() if not math.isnan(start)]
    tried = pd.Series(np.array(search.pvalues, float), np.array(search.values, float), name="pvalue")
    pvalues = tried.loc[(tried.index >= low) & (tried.index <= high) & ~tried.index.duplicated()].rename_axis(term)
    notes = _notes(tester, intervals, (low, high), pvalues, bool(search.found.ok))
    return ConfidenceSet(term, tester.name, float(level), intervals, (low, high), pvalues, notes)


def _notes(
    tester: Tester,
    intervals: list[tuple[float, float]],
    within: tuple[float, float],
    pvalues: pd.Series,
    is_finished: bool,
) -> tuple[str, ...]:
    (term,), ends = tester.terms, np.ravel(intervals)
    bounds = np.array(tester.bounds(term), tester.fitted.settings.dtype).tolist()
    edges = [f"{edge:.4g}" for edge in within if math.isfinite(edge) and edge in ends and edge not in bounds]
    warnings = {
        f"The set reaches the edge of the range, at {' and '.join(edges)}, and may go on. Widen within.": edges,
        f"At {pvalues.isna().sum()} of the {len(pvalues)} values tried there is no test, as {tester.failure}. They "
        "are kept in the set.": pvalues.hasnans,
        f"The p-value turns so often that {MOST_POINTS} values did not settle the set, which may lack pieces or "
        "gaps. Look at its pvalues, and narrow within.": not is_finished,
    }
    for warning in (warning for warning, applies in warnings.items() if applies):
        warn(warning)
    remarks = {
        "Every value is rejected. That is evidence against the moments, and no sign of precision.": (
            not intervals and np.isinf(within).all()
        ),
        "Every value in the range is rejected: the set lies elsewhere, or the moments are false.": (
            not intervals and not np.isinf(within).all()
        ),
        f"The set is unbounded: at this level the data do not pin {term} down.": np.isinf(ends).any(),
        "K is zero wherever S turns, so a piece may surround a maximum of S. Compare the other tests' sets.": (
            tester.test == "k" and len(intervals) > 1
        ),
        f"The test {tester.assumption}.": tester.assumption,
    }
    return *tester.cautions(), *(note for note, applies in (warnings | remarks).items() if applies)
