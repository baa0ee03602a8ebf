"""Where the data are cut into chunks, and each chunk's columns."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxgmm.frames.data import Files, Table, plain, show

ROWS, UNITS = 100_000, 10_000
"""In a chunk. Both are size classes, so a complete chunk needs no padding."""


class Stretch(NamedTuple):
    """A chunk, with the columns that have been read so far."""

    number: int
    columns: dict[Hashable, pd.Series]


@dataclass(frozen=True)
class InMemory:
    data: Table
    bounds: Int[np.ndarray, " chunks+1"]
    order: Int[np.ndarray, " n"] | None = None
    """Of the rows, if it takes another to bring each unit's together."""
    _columns: dict[Hashable, pd.Series] = field(default_factory=dict)

    @property
    def names(self) -> pd.Index:
        return self.data.frame.columns

    def stretches(self, numbers: range) -> Iterator[Stretch]:
        return (Stretch(number, {}) for number in numbers)

    def column(self, number: int, name: Hashable) -> pd.Series:
        if (whole := self._columns.get(name)) is None:
            whole = self._columns[name] = self.data.column(name)
        return pd.Series(whole.array[self._rows(number)], dtype=whole.dtype, name=name, copy=False)

    def labels(self, number: int) -> pd.Index:
        return self.data.labels[self._rows(number)]  # pyright: ignore[reportReturnType]

    def matrices(self, number: int) -> dict[Hashable, np.ndarray]:
        return {name: values[self._rows(number)] for name, values in self.data.matrices.items()}

    def row(self, label: Hashable) -> str:
        return f"row {show(label)}"

    def _rows(self, number: int) -> slice | np.ndarray:
        rows = slice(*self.bounds[number : number + 2])
        return rows if self.order is None else self.order[rows]


class OnDisk:
    """It learns from the first chunk which columns are in use, and reads only those."""

    def __init__(self, data: Files, bounds: Int[np.ndarray, " chunks+1"]) -> None:
        self.data, self.bounds, self.names, self._in_use = data, bounds, data.names, {}

    def stretches(self, numbers: range) -> Iterator[Stretch]:
        self.data.check_unchanged()
        if not (numbers and self._in_use):
            return (Stretch(number, {}) for number in numbers)
        return map(Stretch, numbers, self.data.read(self.bounds[numbers.start : numbers.stop + 1], list(self._in_use)))

    def column(self, number: int, name: Hashable) -> pd.Series:
        self._in_use[name] = None
        return next(self.data.read(self.bounds[number : number + 2], [name]))[name]

    def labels(self, number: int) -> pd.Index:
        return pd.RangeIndex(*self.bounds[number : number + 2].tolist())

    def matrices(self, number: int) -> dict[Hashable, np.ndarray]:
        return {}

    def row(self, label: int) -> str:
        return self.data.row(label)


Layout = InMemory | OnDisk


def by_row(data: Table | Files, least: int) -> Layout:
    """Cut into at `least` so many chunks, if there are rows enough."""
    return (InMemory if isinstance(data, Table) else OnDisk)(data, _cut(len(data), ROWS, least))  # pyright: ignore


def by_unit(data: Table | Files, unit: Hashable, least: int) -> Layout:
    """Cut between units, since a lag reads other rows of its own."""
    if isinstance(data, Files):
        starts = _starts_of_units(data, unit)
        return OnDisk(data, starts[_cut(len(starts) - 1, UNITS, least)])
    codes = pd.factorize(data.labels.get_level_values(0) if unit is None else data.column(unit))[0]
    order = None if (codes[1:] >= codes[:-1]).all() else np.argsort(codes, stable=True)
    starts = np.cumsum([0, *np.bincount(codes - codes.min())])
    return InMemory(data, starts[_cut(len(starts) - 1, UNITS, least)], order)


def _cut(count: int, most: int, least: int) -> Int[np.ndarray, " chunks+1"]:
    return np.append(np.arange(0, count, min(most, -(-count // least))), count)


def _starts_of_units(data: Files, unit: Hashable) -> Int[np.ndarray, " units+1"]:
    if unit not in data.names:
        raise ValueError(f"A panel in files needs unit= to name one of its columns, not {unit!r}.")
    bounds, runs = _cut(len(data), 5 * ROWS, 1), []
    for start, columns in zip(bounds, data.read(bounds, [unit]), strict=False):
        units = plain(columns[unit]).set_axis(pd.RangeIndex(start, start + len(columns[unit])))
        if units.hasnans:
            raise ValueError(f"Column {unit!r} is missing in {data.row(units.isna().idxmax())}. Fill it in.")  # pyright: ignore
        runs.append(_firsts(units))
    firsts = _firsts(pd.concat(runs))
    if (again := firsts.duplicated()).any():
        raise ValueError(
            f"A panel in files must have each unit's rows together, but {unit} = {show(firsts[again].iloc[0])} "  # pyright: ignore
            f"appears again in {data.row(again.idxmax())}. Sort the rows by {unit!r}, and do not partition by time."  # pyright: ignore
        )
    return np.append(firsts.index, len(data))


def _firsts(units: Any) -> pd.Series:
    values = units.to_numpy()
    return units[np.append(True, values[1:] != values[:-1])]
