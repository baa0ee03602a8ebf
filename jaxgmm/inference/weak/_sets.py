"""The values of one parameter that a robust test does not reject, by a search of fixed shape.

The test is run on a grid. Then points are added one at a time, each chosen from the table of those tried so far: to
find where the p-value crosses α, and to locate turning points that could hide a piece or a gap narrower than the grid.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core import epsilon, while_any, without_derivative
from jaxgmm.inference.weak._hypotheses import Hypotheses, LinearHypotheses
from jaxgmm.inference.weak._tests import RobustTest, run_robust_test

MOST_POINTS = 512
_MOST_PIECES = 16
_GRID = 101
_NEAR_ESTIMATE = 31
_COARSE = 2e-4  # of the grid's spacing: how closely a turning point is located, unless K vanishes there
_LOPSIDED = 10  # a ratio of two steps, beyond which a parabola through their ends says little


class AcceptedSet(eqx.Module):
    """A confidence set in arrays of fixed shape. Its numbers are NaN unless `ok`."""

    intervals: Float[Array, "pieces 2"]
    """Sorted, closed (low, high) pairs, and then rows of NaN. An end may be infinite."""
    length: Float[Array, ""]
    """Of all the intervals together: 0 if there is none, and infinite if one is unbounded."""
    within: Float[Array, " 2"]
    """The range that was searched. A set that reaches a finite end of it may go on."""
    ok: Bool[Array, ""]
    """Whether the test had an answer at some value, and the search finished."""

    def contains(self, value: float | Float[Array, ""]) -> Float[Array, "..."]:
        """Return 1 if the set holds the value and 0 if not. A failure gives NaN, so that it cannot pass for a miss."""
        low, high = jnp.moveaxis(self.intervals, (-1, -2), (0, 1))
        return ((low <= value) & (value <= high)).any(axis=0) + 0 * jnp.sign(self.length)


class Search(NamedTuple):
    """What the search found, even if it did not finish."""

    found: AcceptedSet
    intervals: Float[Array, "pieces 2"]
    values: Float[Array, " points"]
    """Those that were tried, and NaN."""
    pvalues: Float[Array, " points"]


class _Table(NamedTuple):
    """The points tried, sorted by a coordinate t. The rows still to be filled come last, at infinity."""

    t: Float[Array, " points"]
    spacing: Float[Array, " points"]
    """Of the grid near there."""
    margin: Float[Array, " points"]
    """The p-value less α, or NaN if there is no test."""
    s: Float[Array, " points"]

    def inserted(self, *row: Float[Array, ""]) -> "_Table":
        after = (self.t > row[0]).astype(np.int32)
        is_later = jnp.pad(after[:-1], (1, 0)) > 0
        columns = zip(self, row, strict=True)
        return _Table(*(jnp.where(is_later, jnp.roll(old, 1), jnp.where(after, new, old)) for old, new in columns))

    @property
    def height(self) -> Float[Array, " points"]:
        """Not negative where a value is accepted. One without a test is."""
        return jnp.where(jnp.isnan(self.margin), 1, self.margin)


class _Choice(NamedTuple):
    """A point to try, if it is `wanted`."""

    wanted: Bool[Array, ""]
    t: Float[Array, ""]
    spacing: Float[Array, ""]

    def otherwise(self, other: "_Choice") -> "_Choice":
        return _Choice(*(jnp.where(self.wanted, *pair) for pair in zip(self, other, strict=True)))


def _rounding(t: Array) -> Array:
    return 4 * epsilon(t) * jnp.abs(t)


def _towards_crossing(table: _Table, first: Array, last: Array) -> _Choice:
    """Narrow a step in which the p-value crosses α, by Chandrupatla's (1997) method."""
    t, height = table.t, table.height
    tolerance = jnp.maximum(table.spacing * epsilon(t) ** 0.5 / 10, _rounding(t))[:-1]
    crosses = ((height[:-1] >= 0) != (height[1:] >= 0)) & (t[:-1] >= first) & (t[1:] <= last)
    is_open = crosses & (t[1:] - t[:-1] > tolerance)
    at = is_open.argmax()
    # The crossing lies between a and b. c is the nearer of their outer neighbours, and lies beyond a.
    is_left = (at > 0) & (t[at] - t[at - 1] < t[at + 2] - t[at + 1])
    three = at + jnp.where(is_left, np.array([0, 1, -1]), np.array([1, 0, 2]))
    (a, b, c), (fa, fb, fc) = t[three], height[three]
    xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
    interpolated = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
    share = jnp.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), interpolated, 0.5)
    least = tolerance[at] / 2 / jnp.abs(b - a)
    return _Choice(is_open.any(), a + jnp.clip(share, least, 1 - least) * (b - a), table.spacing[at])


class _Turns(NamedTuple):
    """How a curve behaves at each point of the table that has two neighbours."""

    is_peak: Bool[Array, " inner"]
    is_trough: Bool[Array, " inner"]
    step: Float[Array, " inner"]
    """The larger change to a neighbour."""

    @staticmethod
    def of(curve: Float[Array, " points"]) -> "_Turns":
        rise, fall = curve[1:-1] - curve[:-2], curve[1:-1] - curve[2:]
        return _Turns((rise > 0) & (fall >= 0), (rise < 0) & (fall <= 0), jnp.maximum(jnp.abs(rise), jnp.abs(fall)))


def _towards_turn(table: _Table, curve: Array, matters: Bool[Array, " inner"], precision: float) -> _Choice:
    """Narrow a turning point that `matters`: by the vertex of a parabola, or by a step into the much longer side."""
    t, spacing = table.t, table.spacing[1:-1]
    tolerance = jnp.maximum(precision * spacing, 4 * _rounding(t[1:-1]))
    is_open = matters & (t[2:] - t[:-2] > tolerance)
    at = is_open.argmax()
    (low, middle, high), (before, here, after) = t[at + np.arange(3)], curve[at + np.arange(3)]
    left, right, rise, fall = middle - low, high - middle, here - before, here - after
    vertex = (right**2 * rise - left**2 * fall) / (2 * (right * rise + left * fall))
    longer, least = jnp.where(right > left, 1, -1).astype(t.dtype), tolerance[at] / 4
    is_lopsided = jnp.maximum(left, right) > _LOPSIDED * jnp.minimum(left, right)
    move = jnp.where(is_lopsided, longer * jnp.sqrt(left * right), vertex)
    is_usable = (jnp.abs(move) > least) & (move > -left) & (move < right)
    return _Choice(is_open.any(), middle + jnp.where(is_usable, move, longer * least), spacing[at])


def _next_point(table: _Table, alpha: Array, is_k: bool, first: Array, last: Array) -> _Choice:
    """Turns of S come before those of the p-value, which may be zero all round them. K vanishes at each."""
    s, p, margin = _Turns.of(table.s), _Turns.of(table.margin), table.margin[1:-1]
    resolution, is_rejected = epsilon(margin) ** 0.5, margin < 0
    if is_k:  # its piece may be so narrow that S hardly changes in it
        noise = jnp.where(is_rejected, 16 * resolution**2, resolution).astype(margin.dtype)
        of_s = (s.is_peak | s.is_trough) & (s.step > noise * table.s[1:-1])
    else:
        of_s = s.is_trough & is_rejected & (s.step > resolution * table.s[1:-1])
    may_hide_gap = p.is_trough & ~is_rejected & (is_k | (margin < 3 * p.step))
    of_p = ((p.is_peak & is_rejected) | may_hide_gap) & (p.step > resolution * (margin + alpha))
    turn_of_s = _towards_turn(table, table.s, of_s, resolution if is_k else _COARSE)
    turn_of_p = _towards_turn(table, table.margin, of_p, _COARSE)
    return _towards_crossing(table, first, last).otherwise(turn_of_s).otherwise(turn_of_p)


def _angles(count: int) -> Float[np.ndarray, " n"]:
    return np.pi * ((np.arange(count) + 0.5) / count - 0.5)


def _with_further(even: Float[Array, " n"], further: Float[Array, " k"]) -> Float[Array, " n+k"]:
    """Points outside the even ones, or so near one that rounding would pass for a turn, go to infinity."""
    apart = jnp.abs(further[:, None] - even).min(axis=1) > 1e-6 * (even[1] - even[0])
    return jnp.sort(jnp.append(even, jnp.where(apart & (even[0] < further) & (further < even[-1]), further, jnp.inf)))


def accepted_set(
    family: Hypotheses,
    test: RobustTest,
    inference: str,
    estimate: Float[Array, ""],
    error: Float[Array, ""],
    alpha: Float[Array, ""],
    within: Float[Array, " 2"],
) -> Search:
    """Search a nonlinear model `within` a finite range.

    A linear model's statistics have one limit at ±∞, so the line closes to a circle, all of which is searched.
    """
    dtype, is_linear = estimate.dtype, isinstance(family, LinearHypotheses)
    around = estimate + error * np.tan(_angles(_NEAR_ESTIMATE)).astype(dtype)
    if isinstance(family, LinearHypotheses):
        centre, scale = family.spread()
        (first, last), angles = jnp.array([-np.pi / 2, np.pi / 2], dtype), _angles(_GRID)
        even = np.r_[angles[-2:] - np.pi, -np.pi / 2, angles, np.pi / 2, angles[:2] + np.pi]
        grid = _with_further(jnp.asarray(even, dtype), jnp.arctan((around - centre) / scale))
        value: Callable[[Array], Array] = lambda t: centre + scale * jnp.tan(t)  # noqa: E731
    else:
        (first, last), value = within, jnp.asarray
        grid = _with_further(jnp.linspace(first, last, _GRID, dtype=dtype), around)
    spacings = jnp.diff(grid, append=jnp.inf)
    spacings = jnp.where(spacings < jnp.inf, spacings, jnp.roll(spacings, 1))

    def choose(table: _Table, count: Int[Array, ""]) -> _Choice:
        on_grid = _Choice((count < grid.size) & (grid[count] < jnp.inf), grid[count], spacings[count])
        return on_grid.otherwise(_next_point(table, alpha, test == "k", first, last))

    def advance(state: tuple[_Table, _Choice, Array]) -> tuple[_Table, _Choice, Array]:
        table, (wanted, t, spacing), count = state
        outcome, s = run_robust_test(family, value(jnp.where(wanted, t, first))[None], test, inference)
        table = table.inserted(jnp.where(wanted, t, jnp.inf), spacing, outcome.pval - alpha, s)
        return table, choose(table, count + 1), count + 1

    blank = jnp.full(MOST_POINTS, jnp.nan, dtype)
    empty = _Table(jnp.full_like(blank, jnp.inf), blank, blank, blank)
    start = empty, _Choice(jnp.isfinite(grid[0]), grid[0], spacings[0]), jnp.int32(0)
    table, unfinished, _ = without_derivative(
        lambda: while_any(lambda state: state[1].wanted & (state[2] < MOST_POINTS - 2), advance, start),
        "A confidence set cannot be differentiated, since its pieces may split or vanish. Differentiate the p-value of "
        "robust_test at one of its ends, or use conf_int.",
    )

    ends, fits = _stretches(table, first, last)
    is_end = (ends == first) | (ends == last)
    intervals = _cut(jnp.where(is_linear & is_end, jnp.inf * jnp.sign(ends), value(ends)), within)
    is_tried = (first < table.t) & (table.t < last) if is_linear else table.t < jnp.inf
    ok = fits & ~unfinished.wanted & ~jnp.isnan(table.margin).all()
    length = jnp.where(jnp.isnan(intervals[:, 0]), 0, intervals[:, 1] - intervals[:, 0]).sum()
    found = AcceptedSet(jnp.where(ok, intervals, jnp.nan), jnp.where(ok, length, jnp.nan), within, ok)
    return Search(found, intervals, jnp.where(is_tried, value(table.t), jnp.nan), table.margin + alpha)


def _stretches(table: _Table, first: Array, last: Array) -> tuple[Float[Array, "pieces 2"], Bool[Array, ""]]:
    """Return the stretches of t that are accepted, and whether there was room for all."""
    t, height = table.t, table.height
    is_accepted = (height >= 0) & (first <= t) & (t <= last)

    def ends(side: int, limit: Array) -> tuple[Array, Array]:
        is_end = is_accepted & ((t == limit) | ~jnp.roll(is_accepted, side))
        crossing = t + height / (height - jnp.roll(height, side)) * (jnp.roll(t, side) - t)
        places = jnp.where(is_end, jnp.where(t == limit, t, crossing), jnp.nan)
        return jnp.sort(places)[:_MOST_PIECES], is_end.sum() <= _MOST_PIECES

    (starts, fits), (stops, _) = ends(1, first), ends(-1, last)
    return jnp.column_stack([starts, stops]), fits


def _cut(intervals: Float[Array, "pieces 2"], within: Float[Array, " 2"]) -> Float[Array, "pieces 2"]:
    overlaps = (intervals[:, :1] <= within[1]) & (intervals[:, 1:] >= within[0])
    return jnp.sort(jnp.where(overlaps, jnp.clip(intervals, *within), jnp.nan), axis=0)
