"""Drop collinear columns, and say which."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxgmm.core import EstimationError, independent_columns
from jaxgmm.frames.data import DOUBLE, INTERCEPT, Columns, Table, Variation, first_few, noted, rounding
from jaxgmm.runtime import padded, single_threaded_blas, standard_size, to_host

_NARROW = 1e-6  # the share of a column's length that others must leave for a weight to have an inverse
_COSTLY = 1e-4  # the share below which Z'Z loses half of its digits, as for powers of a year
_LAST_DIGITS = 3e-7
_CHUNK, _BLOCK = 1024, 32  # rows and reflections at once, so that a QR stays in the cache
_CATEGORY = re.compile(r"[^:]*\[[^:]*\]")


class Identified(NamedTuple):
    """Which terms the others do not span, judged at the precision of the data."""

    terms: Columns
    keep: Bool[np.ndarray, " k"]
    partners: Bool[np.ndarray, "k k"]
    """For each column, those kept that come close to spanning it."""
    margins: Float[np.ndarray, " k"]
    """The share of each column's length that those before it leave."""
    doubtful: Bool[np.ndarray, " k"]
    """Kept, although only the last of eight digits set it apart."""
    basis: Float[np.ndarray, "k k"]
    """Combinations of the columns kept that are orthonormal."""

    @property
    def absorbed(self) -> tuple[str, ...]:
        """The regressors that the effects span by themselves."""
        return self.terms.select(self._is_own & ~self.keep & ~self.partners[:, self._is_own].any(axis=1)).names

    @property
    def _is_own(self) -> Bool[np.ndarray, " k"]:
        return np.fromiter(map(bool, self.terms.variables), bool)

    def notes(self, kind: str = "regressors", why: str = "", besides: Collection[str] = ()) -> list[str]:
        """Warn about the terms that are dropped, other than time effects and those `besides`."""
        terms, own = self.terms, self._is_own
        told = own & np.array([name not in besides for name in terms.names], bool)
        dropped = told & ~self.keep
        partners = self.partners[dropped].any(axis=0)
        if (partners & own).any():
            kind += f" ({first_few(terms.select(partners & own).names)})"
        if any(name != INTERCEPT for name in terms.select(partners & ~own).names):
            kind += " or the time effects"
        narrow = np.flatnonzero(dropped & (self.margins > 0) & (self.margins < _NARROW)).tolist()
        if any(self._is_power(at) and (np.abs(terms.values[:, at]) > 1).any() for at in narrow):  # so no dummy
            why += ", to the last digits (centre a variable with a large mean before taking its powers)"
        return report_dropped(terms.names, ~dropped, kind, why) + noted(
            *(
                f"{name} differs from a combination of the other terms and the effects only in its last digits. If "
                "that is rounding error, its coefficient is noise: remove it."
                for name in terms.select(told & self.doubtful).names
            )
        )

    def rotation(self, dtype: str) -> Float[np.ndarray, "m m"] | None:
        """Return what makes the columns kept orthonormal, if as instruments they need it and `dtype` can do it."""
        needed = dtype == "float64" and (self.margins[self.keep] < _COSTLY).any()
        return self.basis[np.ix_(self.keep, self.keep)] if needed else None

    def refuse_if_narrow(self) -> "Identified":
        """For estimators that need the inverse of X'X."""
        narrow = self.keep & (self.margins < _NARROW)
        if not narrow.any():
            return self
        others = first_few(self.terms.select(self.partners[narrow.argmax()]).names)
        raise EstimationError(
            f"{self.terms.names[narrow.argmax()]} is not collinear with {others}, but too nearly so to be fitted. "
            "Centre the variable that has a large mean, as in I(center(year)**2)."
        )

    def _is_power(self, at: int) -> bool:
        variables = self.terms.variables
        return any(variables[at] & variables[other] for other in np.flatnonzero(self.partners[at]))


class _Spread(NamedTuple):
    """All that `identify` needs of the columns' values, each of which is multiplied by its `scale`."""

    scale: Float[np.ndarray, " k"]
    triangle: Float[np.ndarray, "k k"]
    """Of the transformed columns. The rest is of their levels."""
    rows: int
    means: Float[np.ndarray, " k"]
    squares: Float[np.ndarray, " k"]
    """Around the means."""
    is_whole: Bool[np.ndarray, " k"]
    marks_a_period: Bool[np.ndarray, " k"]

    @staticmethod
    def of(terms: Columns, variation: Variation) -> "_Spread":
        levels = variation.levels(terms.values)
        peaks = np.maximum(levels.max(axis=1, initial=0), -levels.min(axis=1, initial=0))
        marks = variation.marks_a_period(levels) | ((peaks == 0) & (variation.period is not None))
        is_whole = np.array([not own[0] % 1 and (np.floor(own) == own).all() for own in levels], bool)
        scale = 0.5 ** np.frexp(peaks)[1]  # exact, and no square overflows
        levels *= scale[:, None]
        triangle, means = _triangle(variation.transformed(levels)), levels.mean(axis=1)
        levels -= means[:, None]
        return _Spread(scale, triangle, levels.shape[1], means, np.einsum("kr,kr->k", levels, levels), is_whole, marks)

    def merged(self, other: "_Spread") -> "_Spread":
        scale = np.minimum(*(np.where(own.sizes > 0, own.scale, np.inf) for own in (self, other)))
        scale = np.where(np.isinf(scale), 1, scale)
        (a, b), rows = (own._rescaled(scale) for own in (self, other)), self.rows + other.rows
        squares = a.squares + b.squares + (a.means - b.means) ** 2 * (a.rows * b.rows / rows)
        both = a.is_whole & b.is_whole, a.marks_a_period & b.marks_a_period
        triangle = _triangle(np.vstack([a.triangle, b.triangle]).T)
        return _Spread(scale, triangle, rows, (a.rows * a.means + b.rows * b.means) / rows, squares, *both)

    def take(self, at: Sequence[int]) -> "_Spread":
        others = (part[at] for part in (self.means, self.squares, self.is_whole, self.marks_a_period))
        return _Spread(self.scale[at], _triangle(self.triangle[:, at].T), self.rows, *others)

    @property
    def sizes(self) -> Float[np.ndarray, " k"]:
        return np.sqrt(self.squares + self.rows * self.means**2)

    def _rescaled(self, scale: Float[np.ndarray, " k"]) -> "_Spread":
        by = np.where(self.sizes > 0, scale / self.scale, 1)
        return self._replace(
            scale=scale, triangle=self.triangle * by, means=self.means * by, squares=self.squares * by**2
        )


def identify(
    terms: Columns, variation: Variation, table: Table, preferred: Collection[str] = (), among: Columns | None = None
) -> Identified:
    """Of collinear terms keep the intercept, then time effects, the `preferred`, dummies of categories and the rest.

    So a regressor that effects span goes, and does not take a dummy's place. The earliest time effect goes first.
    In chunks, one pass serves all calls on terms `among` the same wider set.
    """
    measured = among or terms

    def judge(spread: _Spread) -> tuple[Identified, bool]:
        own = spread if among is None else spread.take(list(map(among.names.index, terms.names)))
        found = _identify(terms, own, table, preferred)
        return found, bool(found.keep.all() and (found.margins >= _COSTLY).all())

    evidence = ("spread", variation.equation, measured.names), lambda: _Spread.of(measured, variation), _Spread.merged
    return table.decide((terms.names, frozenset(preferred)), judge, *evidence)._replace(terms=terms)


def _identify(terms: Columns, spread: _Spread, table: Table, preferred: Collection[str]) -> Identified:
    names, variables, count = terms.names, terms.variables, len(terms.names)
    scale, triangle, sizes = spread.scale, spread.triangle, spread.sizes
    is_dummy = spread.marks_a_period | np.array([bool(_CATEGORY.fullmatch(name)) for name in names], bool)

    def priority(at: int) -> tuple:
        if not variables[at]:
            return 0, names[at] != INTERCEPT, -at
        return 1, names[at] not in preferred, not is_dummy[at], at

    errors, lengths = np.array([rounding(table, used) for used in variables]), np.linalg.norm(triangle, axis=0)
    flags, squares = np.zeros((2, count), bool), np.zeros((count, count))
    found = Identified(terms, flags[0], squares.astype(bool), np.zeros(count), flags[1], squares)
    directions = np.zeros((count, count))
    for at in sorted(range(count), key=priority):
        weights = np.eye(1, count, at)[0]
        for _ in range(2):  # once more, for what rounding left
            weights -= found.basis @ (directions.T @ (triangle @ weights))
        left = float(np.linalg.norm(triangle @ weights))
        found.partners[at] = found.keep & (np.abs(weights) * lengths > 1e-4 * lengths[at])
        found.margins[at] = left / (lengths[at] or 1)
        is_power = found._is_power(at)  # of the same rounded values, and so exact
        keep = left > np.linalg.norm(weights * sizes * (DOUBLE if is_power else errors))
        if keep and left < _NARROW * sizes[at] and not (is_power or spread.is_whole[at]):
            is_faint = left < _LAST_DIGITS * spread.squares[at] ** 0.5
            keep = not (is_faint and found.margins[at] < _NARROW)  # as when shares in a text file add up to one
            found.doubtful[at] = is_faint and keep
        if keep:
            found.keep[at], found.basis[:, at], directions[:, at] = True, weights / left, triangle @ weights / left
    return found._replace(basis=scale[:, None] * found.basis)


def _triangle(columns: Float[np.ndarray, "k r"]) -> Float[np.ndarray, "k k"]:
    """Return R of the QR factorisation, which unlike X'X tells a narrow margin from none."""
    from scipy.linalg.lapack import dtpqrt  # pyright: ignore[reportAttributeAccessIssue]

    count, rows = columns.shape
    triangle = np.zeros((count, count))
    with single_threaded_blas():  # whose threads wait for each other when the cores are busy
        for start in range(0, rows if count else 0, _CHUNK):
            triangle = dtpqrt(
                0, min(count, max(4, count // 16), _BLOCK), triangle, columns[:, start : start + _CHUNK].T
            )[0]
    return triangle


def independent(gram: Float[np.ndarray, "k k"], order: Sequence[int]) -> Bool[np.ndarray, " k"]:
    """Mark the columns to keep, given X'X, with those early in `order` preferred."""
    keep = np.zeros(len(gram), bool)
    size = standard_size(len(order), 32)
    ordered = padded(gram[np.ix_(order, order)], size, size)
    keep[list(order)] = to_host("float64", independent_columns, ordered)[: len(order)]
    return keep


def report_dropped(names: Sequence[str], keep: Bool[np.ndarray, " k"], kind: str, why: str = "") -> list[str]:
    """Warn about the columns not kept, and return the note for the summary."""
    dropped = [name for name, kept in zip(names, keep, strict=True) if not kept]
    return noted(f"Dropped as collinear with other {kind}{why}: {', '.join(dropped)}.") if dropped else []
