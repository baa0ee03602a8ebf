"""Confidence sets that hold every value which a robust test does not reject."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxgmm.core import EstimationError, warn
from jaxgmm.frames.fitting import check_level
from jaxgmm.frames.results.weak._tester import Tester
from jaxgmm.inference import LinearHypotheses

_GRID = 101
_NEAR_ESTIMATE = 31
_REACH = 10  # standard errors either side of the estimate, where a nonlinear model is searched by default
_COARSE = 1e-4  # of two steps of the grid
_EVALUATIONS = 300  # about as many as a set takes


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

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __repr__(self) -> str:
        pieces = " U ".join(map(_interval, self.intervals)) or "empty"
        searched = "" if np.isinf(self.within).all() else f", searched within {_interval(self.within)}"
        head = f"{100 * self.level:g}% {self.test} set for {self.term}{searched}: {pieces}"
        return "\n".join([head, *(f"Note: {note}" for note in self.notes)])


def _interval(ends: tuple[float, float]) -> str:
    low, high = ends
    digits = next((n for n in range(4, 17) if f"{low:.{n - 1}g}" != f"{high:.{n - 1}g}"), 4)
    return f"{'(' if low == -math.inf else '['}{low:.{digits}g}, {high:.{digits}g}{')' if high == math.inf else ']'}"


def read_range(within: Any, name: str = "within") -> tuple[float, float]:
    try:
        low, high = within
        ends = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    except (TypeError, ValueError):
        ends = math.nan, math.nan
    if not ends[0] < ends[1]:
        raise ValueError(f"{name} must be a pair (low, high) with low below high, not {within!r}.")
    return ends


class _Turn(NamedTuple):
    column: int
    low: float
    high: float
    is_peak: bool


class _Curve:
    """The p-value and S along a coordinate t, at the points tried so far."""

    def __init__(self, tester: Tester, value: Callable[[float], float]) -> None:
        self.tester, self.value, self.known = tester, value, {}

    def __call__(self, t: float) -> tuple[float, float]:
        if t not in self.known:
            test, s = self.tester.run([self.value(t)], _EVALUATIONS)
            self.known[t] = float(test.pval), float(s)
        return self.known[t]

    def refine(self, alpha: float) -> None:
        """Locate the turning points that could hide a piece or a gap narrower than the grid.

        Those of S come first, since the p-value may be zero all round them. K vanishes at each, and changes fast.
        """
        is_k = self.tester.test == "k"
        for turn, (pval, _), _ in self._turns(1):
            if is_k or (pval < alpha and not turn.is_peak):
                self._locate(turn, self.resolution if is_k else _COARSE)
        for turn, (pval, _), drop in self._turns(0):
            if pval < alpha if turn.is_peak else pval >= alpha and (is_k or pval - alpha < 3 * drop):
                self._locate(turn, _COARSE)

    def _turns(self, column: int) -> Iterator[tuple[_Turn, tuple[float, float], float]]:
        """Yield each turn, the p-value and S there, and the larger step to a neighbour."""
        points = sorted(self.known)
        for low, middle, high in zip(points, points[1:], points[2:], strict=False):
            before, here, after = (self.known[t][column] for t in (low, middle, high))
            step = max(abs(here - before), abs(here - after))
            if (before < here >= after or before > here <= after) and step > self.resolution * abs(here):
                yield _Turn(column, low, high, before < here), self.known[middle], step

    def _locate(self, turn: _Turn, tolerance: float) -> None:
        from scipy.optimize import minimize_scalar

        def depth(share: float) -> float:
            height = self(turn.low + share * (turn.high - turn.low))[turn.column]
            return np.nan_to_num(-height if turn.is_peak else height, nan=1e300)

        minimize_scalar(depth, bounds=(0, 1), method="bounded", options={"xatol": tolerance})

    @property
    def resolution(self) -> float:
        return float(np.finfo(self.tester.fitted.settings.dtype).eps ** 0.5)

    def accepted(self, alpha: float, first: float, last: float) -> list[tuple[float, float]]:
        """Return the stretches from `first` to `last` that are not rejected. A value without a test is not."""
        from scipy.optimize import brentq

        def margin(t: float) -> float:
            return np.nan_to_num(self(t)[0] - alpha, nan=1)

        points = [first, *(t for t in sorted(self.known) if first < t < last), last]
        ends = [first] * bool(margin(first) >= 0)
        for left, right in pairwise(points):
            if (margin(left) >= 0) != (margin(right) >= 0):
                ends.append(brentq(margin, left, right, xtol=(right - left) * self.resolution / 10, disp=False))  # pyright: ignore
        ends += [last] * bool(margin(last) >= 0)
        return list(zip(ends[::2], ends[1::2], strict=True))


def confidence_set(tester: Tester, estimate: float, error: float, level: float, within: Any) -> ConfidenceSet:
    check_level(level)
    (term,), alpha, linear = tester.terms, 1 - level, isinstance(tester.family, LinearHypotheses)
    reach = math.inf if linear else _REACH * error
    if within is None and not reach > 0:
        raise ValueError(f"{term} has no standard error from which to choose a range. Give within=(low, high).")
    low, high = (estimate - reach, estimate + reach) if within is None else read_range(within)
    low, high = read_range(np.clip([low, high], *tester.bounds(term)).tolist(), f"Inside the bounds of {term}, within")
    if not (linear or math.isfinite(high - low)):
        raise ValueError("A nonlinear model is searched over a finite range. Give within=(low, high).")
    around = estimate + error * np.tan(_angles(_NEAR_ESTIMATE))
    curve, first, last = _on_whole_line(tester, around) if linear else _on_range(tester, around, low, high)
    if all(math.isnan(pval) for pval, _ in curve.known.values()):
        raise EstimationError(f"The {tester.name} test fails at every value of {term} tried: {tester.failure}.")
    curve.refine(alpha)
    limits = {first: -math.inf, last: math.inf}
    found = [[limits.get(t, float(curve.value(t))) for t in ends] for ends in curve.accepted(alpha, first, last)]
    intervals = [(max(start, low), min(end, high)) for start, end in found if start <= high and end >= low]

    tried = {curve.value(t): pval for t, (pval, _) in curve.known.items() if first < t < last or not linear}
    pvalues = pd.Series(tried, name="pvalue", dtype=float).sort_index().loc[low:high].rename_axis(term)
    notes = _notes(tester, intervals, (low, high), pvalues)
    return ConfidenceSet(term, tester.name, float(level), intervals, (low, high), pvalues, notes)


def _angles(count: int) -> Float[np.ndarray, " n"]:
    return np.pi * ((np.arange(count) + 0.5) / count - 0.5)


def _on_whole_line(tester: Tester, around: Float[np.ndarray, " n"]) -> tuple[_Curve, float, float]:
    """A linear model's statistics have one limit at ±∞, so the line closes to a circle, which the grid overlaps."""
    centre, scale = map(float, tester.fitted.run(LinearHypotheses.spread, tester.family))
    curve, even = _Curve(tester, lambda t: centre + scale * math.tan(t)), _angles(_GRID)
    _fill(curve, np.r_[even[-2:] - np.pi, even, even[:2] + np.pi], np.arctan((around - centre) / scale))
    return curve, -math.pi / 2, math.pi / 2


def _on_range(tester: Tester, around: Float[np.ndarray, " n"], low: float, high: float) -> tuple[_Curve, float, float]:
    curve = _Curve(tester, float)
    _fill(curve, np.linspace(low, high, _GRID), around[(low < around) & (around < high)])
    return curve, low, high


def _fill(curve: _Curve, even: Float[np.ndarray, " n"], further: Float[np.ndarray, " k"]) -> None:
    """Leave out further points that all but repeat the even ones, since rounding would pass for a turn."""
    further = further[np.isfinite(further)]
    apart = np.abs(further[:, None] - even).min(axis=1) > 1e-6 * (even[-1] - even[-2])
    for t in np.r_[even, further[apart]].tolist():
        curve(t)


def _notes(
    tester: Tester, intervals: list[tuple[float, float]], within: tuple[float, float], pvalues: pd.Series
) -> tuple[str, ...]:
    (term,), ends = tester.terms, np.ravel(intervals)
    edges = [
        f"{edge:.4g}" for edge in within if math.isfinite(edge) and edge in ends and edge not in tester.bounds(term)
    ]
    warnings = {
        f"The set reaches the edge of the range, at {' and '.join(edges)}, and may go on. Widen within.": edges,
        f"At {pvalues.isna().sum()} of the {len(pvalues)} values tried there is no test, as {tester.failure}. They "
        "are kept in the set.": pvalues.hasnans,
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
