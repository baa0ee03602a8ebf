"""A chunk as a table. What a front end decides from the whole sample, it has all chunks settle first.

Reading a chunk stops where it would go on from something unsettled. The chunks' findings are then merged, and all are
read again. When nothing is left to settle, the first chunk's reading runs on to the fit, with a model of all of them.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxgmm.core import muted, warn
from jaxgmm.frames.chunks._layout import Layout, Stretch
from jaxgmm.frames.chunks._recipe import Packed
from jaxgmm.frames.data import Merge, Rows, Table, Totals
from jaxgmm.frames.fitting import Settings, Stage, Weights, count_rows


class Stopped(BaseException):
    """Ends the reading of a chunk. It is no error, so nothing that handles errors may catch it."""


@dataclass
class Tag:
    """What the sums need to know of a chunk."""

    number: int
    variance_rows: int
    clusters: pd.Index | None
    places: Int[np.ndarray, " k"] | None = None
    """Of those clusters among all."""


class Finding(NamedTuple):
    value: Any
    merge: Merge


@dataclass
class Visit:
    """One reading of a chunk."""

    findings: dict[Hashable, Finding] = field(default_factory=dict)
    is_provisional: bool = False
    is_empty: bool = False
    model: tuple[Tag, Packed] | None = None


@dataclass(frozen=True)
class Agreement:
    """What all chunks share."""

    layout: Layout
    model_of_all: Callable[[Stage, Totals], Stage]
    inspect: Callable[[], None]
    is_optional: bool
    """Whether the data are in chunks only to save time and memory."""
    settled: dict[Hashable, Any] = field(default_factory=dict)

    def chunk(self, stretch: Stretch, is_first: bool = False, is_inspected: bool = False) -> "Chunk":
        layout, number = self.layout, stretch.number
        labels = layout.labels(number)
        frame = _placeholder(len(labels), tuple(layout.names))
        own = {"agreement": self, "stretch": stretch, "is_first": is_first, "is_inspected": is_inspected}
        return Chunk(frame, labels, layout.matrices(number), **own)


@dataclass(frozen=True, kw_only=True)
class Chunk(Table):
    """Its `frame` has only the names. A column is read when it is first asked for."""

    agreement: Agreement
    stretch: Stretch
    is_first: bool
    is_inspected: bool
    visit: Visit = field(default_factory=Visit)
    is_chunk = True

    def _values(self, name: Hashable) -> pd.Series:
        number, columns = self.stretch
        if name not in columns:
            columns[name] = self.agreement.layout.column(number, name)
        return columns[name]

    def row(self, where: Bool[np.ndarray, " n"]) -> str:
        return self.agreement.layout.row(self.labels[int(np.argmax(where))])  # pyright: ignore[reportArgumentType]

    def settle(self, key: Hashable, find: Callable[[], Any], merge: Merge, binding: bool = True) -> Any:
        if key in self.agreement.settled:
            return self.agreement.settled[key]
        self.visit.is_provisional |= binding
        if key not in self.visit.findings:
            self.visit.findings[key] = Finding(find(), merge)
        return self.visit.findings[key].value

    def wait(self) -> None:
        if self.visit.is_provisional:
            raise Stopped

    def skip(self) -> None:
        self.visit.is_empty = True
        raise Stopped

    def once(self, key: Hashable, find: Callable[[], Any]) -> Any:
        self.wait()
        if key not in self.agreement.settled:
            with muted() as said:
                self.agreement.settled[key] = find(), said
        value, said = self.agreement.settled[key]
        for message in said:
            warn(message)
        return value

    def decide(
        self,
        question: Hashable,
        judge: Callable[[Any], tuple[Any, bool]],
        key: Hashable,
        find: Callable[[], Any],
        merge: Merge,
    ) -> Any:
        """Most often nothing changes. If the first chunk suggests so, read on, and spare a pass unless it was wrong."""
        self.wait()
        settled, guess = self.agreement.settled, ("guess", key, question)
        evidence = self.settle(key, find, merge, binding=False)
        answer, is_plain = self.once((key, question) if key in settled else guess, lambda: judge(evidence))
        if not (is_plain or key in settled):
            self.visit.is_provisional = True
            raise Stopped
        if key in settled and settled.pop(guess, None) and not is_plain:
            settled.pop(Totals, None)
        return answer

    @property
    def totals(self) -> Totals | None:
        return self.agreement.settled.get(Totals)

    @property
    def has_whole(self) -> bool:
        return isinstance(self.agreement.layout.data, Table)

    @property
    def checks_rows(self) -> bool:
        return self.is_inspected

    def inspect(self) -> None:
        self.agreement.inspect()

    def prefer_whole(self) -> None:
        if self.agreement.is_optional:
            raise ValueError("The whole sample is needed.")

    def gathered(
        self, model: Stage, rows: Rows, weights: Weights | None, settings: Settings, behind: np.ndarray | None = None
    ) -> Stage:
        self.wait()
        each = np.ones(rows.owner.max() + 1, int)
        nobs = count_rows(weights, rows, np.bincount(rows.owner[rows.used], minlength=len(each)))
        variance_rows = nobs if behind is None else count_rows(weights, rows, behind)
        index, labels = (None, None) if settings.cluster is None else rows.groups(settings.cluster)

        def totals() -> Totals:
            copies = weights.by_owner(rows) if weights and weights.frequency else each
            sizes = None if index is None else pd.Series(np.bincount(index, copies), labels)
            return Totals(nobs, int(copies.sum()), len(each), variance_rows, sizes)

        found = self.settle(Totals, totals, Totals.merged)
        if self.is_first:
            self.wait()
            return self.agreement.model_of_all(model, found)
        self.visit.model = Tag(self.stretch.number, variance_rows, labels), Packed.of(model, self, len(each), index)
        raise Stopped


@lru_cache(8)
def _placeholder(rows: int, names: tuple[Hashable, ...]) -> pd.DataFrame:
    return pd.DataFrame(np.broadcast_to(False, (rows, len(names))), columns=pd.Index(names), copy=False)
