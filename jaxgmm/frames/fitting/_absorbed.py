"""Absorbed effects: the rows that they leave, their rank, and the terms net of them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxgmm.core import Effects, EstimationError, padded_effects
from jaxgmm.frames.data import Columns, Exclusion, Rows, Table, noted, rounding, warn_of_spellings
from jaxgmm.frames.fitting._stages import Input, Sized, Stage
from jaxgmm.runtime import size_class

Labels = Int[np.ndarray, " n"]
_EXPLAINED = 1e-8  # of a term's variation, which the iteration may leave of one that the effects span
_PASSES = 20


def read_absorb(absorb: Any) -> list[Hashable]:
    names = [] if absorb is None else list(absorb) if isinstance(absorb, list | tuple) else [absorb]
    if not all(isinstance(name, Hashable) and np.ndim(getattr(name, "T", 0)) == 0 for name in names):
        raise TypeError("absorb takes the name of a column, or a list of names.")
    return list(dict.fromkeys(names))


def unlabelled(table: Table, names: Sequence[Hashable]) -> list[Exclusion]:
    return [(f"{name} is missing", table.column(name).isna().to_numpy()) for name in names]


def read_levels(table: Table, names: Sequence[Hashable], usable: Bool[np.ndarray, " n"]) -> dict[Hashable, Labels]:
    """Number each column's levels in the usable rows."""
    found = {name: table.codes(name, usable) for name in names}
    for _, labels in found.values():
        warn_of_spellings(labels, "effects")
    return {name: np.maximum(codes, 0) for name, (codes, _) in found.items()}


def fitted_exactly(
    levels: dict[Hashable, Labels],
    usable: Bool[np.ndarray, " n"],
    copied: dict[Hashable, Bool[np.ndarray, " n"]],
    positive: Bool[np.ndarray, " n"] | None = None,
) -> list[Exclusion]:
    """Find, until none is left, the rows that are alone in a level, and levels without a `positive` count.

    `copied` marks, for a set, the rows that frequency weights repeat within their level.
    """
    found: list[Exclusion] = []
    used, before = usable.copy(), None
    while used.sum() != before:
        before = used.sum()
        for name, codes in levels.items():
            faults = {}
            if positive is not None:
                faults[f"every count is zero in its level of {name}"] = np.bincount(codes, used & positive) == 0
            faults[f"it is alone in its level of {name}"] = np.bincount(codes, used * (1 + copied.get(name, 0))) == 1
            for why, at_fault in faults.items():
                if at_fault.any() and (lost := used & at_fault[codes]).any():
                    found.append((why, lost))
                    used &= ~lost
    return list(_merged(found).items())


def _merged(exclusions: list[Exclusion]) -> dict[str, Bool[np.ndarray, " n"]]:
    merged: dict[str, Any] = {}
    for why, where in exclusions:
        merged[why] = merged.get(why, False) | where
    return merged


def _components(first: Labels, second: Labels) -> int:
    """Count the groups of levels that rows connect."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    some, size = first.max() + 1, first.max() + second.max() + 2
    links = coo_array((np.ones(len(first), bool), (first, some + second)), (size, size))
    return connected_components(links, directed=False)[0]


def _rank(sets: Sequence[Labels]) -> int:
    """Exact for two sets. A further one may repeat more levels than are found, which errs on the safe side."""
    repeated = [max((_components(other, own) for other in sets[:at]), default=0) for at, own in enumerate(sets)]
    return sum(int(own.max()) + 1 for own in sets) - sum(repeated)


def _is_nested(levels: Labels, clusters: Labels) -> bool:
    own = np.zeros(levels.max() + 1, int)
    own[levels] = clusters
    return bool((own[levels] == clusters).all())


@dataclass(frozen=True, eq=False)
class Absorbed:
    """Sets of effects on the rows that are used, and the terms to take them out of."""

    levels: dict[Hashable, Labels]
    rows: Rows
    terms: Columns
    weights: Float[np.ndarray, " n"] | None

    @cached_property
    def _used(self) -> Int[np.ndarray, " r"]:
        return np.flatnonzero(self.rows.used)

    @cached_property
    def _sets(self) -> list[Labels]:
        """Numbered afresh, without the levels that have no row left."""
        sets = [codes[self._used] for codes in self.levels.values()]
        return [(np.cumsum(np.bincount(codes) > 0, dtype=np.int32) - 1)[codes] for codes in sets]

    @cached_property
    def rank(self) -> int:
        """The number of independent dummies."""
        return _rank(self._sets)

    def beyond(self, clusters: Sequence[Hashable]) -> int:
        """Count them without the sets that are nested in clusters, but with the constant."""
        free = self._not_nested(clusters)
        return self.rank if len(free) == len(self._sets) else max(_rank(free), 1)

    def beyond_units(self, clusters: Sequence[Hashable]) -> int:
        """Count those that the other sets add to the first, a panel's units, which are the clusters by default."""
        units = self._sets[0]
        free = self._not_nested(clusters) if clusters else [own for own in self._sets if not _is_nested(own, units)]
        return _rank([units, *free]) - _rank([units])

    def is_nested(self, clusters: Sequence[Hashable]) -> bool:
        """Whether every set is."""
        return not self._not_nested(clusters)

    def _not_nested(self, clusters: Sequence[Hashable]) -> list[Labels]:
        ways = [self.rows.table.codes(name, self.rows.used)[0][self._used] for name in clusters]
        return [own for own in self._sets if not any(_is_nested(own, way) for way in ways)]

    @cached_property
    def effects(self) -> Sized:
        counts = [int(own.max()) + 1 for own in self._sets]
        padded = [Sized.rows(own).value for own in self._sets]
        exact = Effects(self._sets, counts)
        return Sized(exact, padded_effects(exact, padded, list(map(size_class, counts))))  # pyright: ignore

    @property
    def shares(self) -> Sized:
        """The weight of each row, and zero in the padding."""
        return Sized.rows(np.ones(len(self._used)) if self.weights is None else self.weights[self._used])

    @cached_property
    def stage(self) -> Stage:
        """The residuals of all terms; in float64, so that the checks are sharp whatever precision the fit has."""
        terms = Input(self.terms, self._used, spare="repeated")
        return Stage("float64", Effects.absorb, self.effects, terms, self.shares, repeats=_PASSES)

    def places(self, columns: Columns) -> tuple[int, ...]:
        return tuple(map(self.terms.names.index, columns.names))

    def net(self, columns: Columns) -> Columns:
        """Return some terms net of the effects, on the rows of the data."""
        found = self.rows.trim_to_used(self.stage.value).T[list(self.places(columns))]
        if len(self._used) == len(self.rows.table):
            return columns._replace(values=found.T)
        values = np.zeros(columns.values.shape[::-1])
        values[:, self._used] = found
        return columns._replace(values=values.T)

    @cached_property
    def explained(self) -> list[str]:
        """The terms of which the effects leave only rounding error."""
        names, left = [], self.rows.trim_to_used(self.stage.value)
        left = np.sqrt(np.einsum("rk,rk->k", left, left) / len(left))
        for name, values, variables, size in zip(*self.terms._replace(values=self.terms.values.T), left, strict=True):
            if np.isnan(size):
                raise EstimationError(
                    f"Absorbing {self} from {name} did not converge. Rescale it, or absorb fewer sets."
                )
            spread, mean = (values := values[self._used]).std(), values.mean()
            if size <= 1e-5 * np.hypot(spread, mean):
                error = rounding(self.rows.table, variables) * np.hypot(spread, mean)
                names += [name] * bool(size <= _EXPLAINED * spread + error)
        return names

    def unexplained(self, columns: Columns, besides: Sequence[str] = ()) -> tuple[Columns, list[str]]:
        """Drop the terms that the effects explain, with a warning unless they are `besides`, or time effects."""
        gone = np.array([name in self.explained for name in columns.names], bool)
        if not gone.any():
            return columns, []
        lost = columns.select(gone)
        told = [name for name, used in zip(lost.names, lost.variables, strict=True) if used and name not in besides]
        note = f"Dropped, as absorbed by the effects of {self}: {', '.join(told)}."
        return columns.select(~gone), noted(*[note] * bool(told))

    def describe(self) -> str:
        sets = (f"{name} ({own.max() + 1:,} levels)" for name, own in zip(self.levels, self._sets, strict=True))
        return f"{', '.join(sets)}, in place of the constant"

    def __str__(self) -> str:
        return " and ".join(map(repr, self.levels))
