"""Passes over the chunks of this process, and their merging with those of the others."""

import hashlib
import itertools
import pickle
import time
import weakref
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any

import jax
import numpy as np

from jaxgmm.batch import DELAY_SECONDS, progress_bar
from jaxgmm.core import ByCluster, Pooled, Task, is_marked, muted
from jaxgmm.frames.chunks._chunk import Agreement, Chunk, Finding, Stopped, Tag, Visit
from jaxgmm.frames.chunks._recipe import combined, run_task
from jaxgmm.frames.data import Table, Totals
from jaxgmm.runtime import Cores, Held, Waited, exchange, in_turn

_REMEMBERED = 200_000_000  # bytes of sums, which several tests ask for again
_UNLIKE = "The chunks of the data give different terms. Give each column in use one type throughout."
_keeping: weakref.WeakSet["Passes"] = weakref.WeakSet()


class Passes(Waited):
    """The source of a model's partial sums."""

    agreement: Agreement

    def __init__(self, read: Callable[[Table], Any], runner: Cores, is_shared: bool) -> None:
        super().__init__()
        self.read, self.runner, self.is_shared = read, runner, is_shared
        self._kept: list[Held] = []
        self._sums: OrderedDict[Hashable, Any] = OrderedDict()
        self._passes, self._began = itertools.count(1), time.perf_counter()

    def work_alone(self) -> None:
        """From now on read every chunk here, so that a method needs no other process to call it too."""
        if self.is_shared:
            self.is_shared, self._kept = False, []

    def settle(self) -> None:
        """Read every chunk as far as it goes, and settle what all of them have found."""
        merged, votes = _Merged(), Counter()
        for earlier in [self, *_keeping]:  # so that many results take no more memory than one
            earlier._kept = []
        _keeping.add(self)

        def models(visits: Iterable[Visit]) -> Iterator[tuple[Tag, Any]]:
            for visit in visits:
                merged.add(visit.findings)
                votes.update(() if visit.is_empty else [None, *visit.findings])
                yield from filter(None, [visit.model])

        def read_own() -> tuple[dict[Hashable, Finding], Counter]:
            with self._progress() as advance:
                self._keep(self.runner.hold(models(map(advance, self._visits(self._own)))))
            return merged.result(), votes

        findings, counts = zip(*self._from_all("reading", read_own), strict=True)
        everyone = sum(counts, Counter())
        # A finding must wait for the next pass if some chunk stopped before it.
        found = {key: one.value for key, one in reduce(_merge, findings).items() if everyone[key] == everyone[None]}
        if not found:
            raise ValueError(_UNLIKE)
        self.agreement.settled.update(found)

    def inspect(self) -> None:
        """Have each chunk make the checks that name a row."""
        self._from_all("inspecting", lambda: all(self._visits(self._own, is_inspected=True)))

    def sum(self, task: Task, arrays: Sequence[np.ndarray], shapes: Any) -> Any:
        digest = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
        key = task, digest, *(array.shape for array in arrays)
        with self.answering():
            if key not in self._sums:
                shares = self._from_all(digest, lambda: self._sum_own(task, arrays, shapes))
                total = reduce(combined, shares)
                self._sums[key] = jax.tree.map(lambda x, shape: np.asarray(x, shape.dtype), total, shapes)
                while sum(x.nbytes for x in jax.tree.leaves(list(self._sums.values())[:-1])) > _REMEMBERED:
                    self._sums.popitem(last=False)
            return self._sums[key]
        return jax.tree.map(lambda shape: np.full(shape.shape, np.nan, shape.dtype), shapes)  # the caller will raise

    def _sum_own(self, task: Task, arrays: Sequence[np.ndarray], shapes: Any) -> Any:
        totals: Totals = self.agreement.settled[Totals]

        def add(total: Any, own: Any, tag: Tag) -> Any:
            if isinstance(total, ByCluster):
                assert totals.clusters is not None
                assert tag.clusters is not None
                tag.places = totals.clusters.index.get_indexer(tag.clusters) if tag.places is None else tag.places
                total.value[tag.places] += own.value[: len(tag.places)]
                return total
            if isinstance(total, Pooled):
                own = Pooled(tag.variance_rows / totals.variance_rows * own.value if tag.variance_rows else 0)
            return combined(total, own)

        kept = self._kept
        unkept = range(kept[-1].tags[-1].number + 1 if kept else self._own.start, self._own.stop)
        later = self.runner.hold(_model_of(visit) for visit in self._visits(unkept) if not visit.is_empty)
        total = jax.tree.map(lambda shape: np.zeros(shape.shape), shapes)
        with self._progress() as advance, np.errstate(all="ignore"):
            results = self.runner.run(run_task, itertools.chain(kept, later), self.runner.platform, task, *arrays)
            for tag, own in map(advance, results):
                total = jax.tree.map(lambda total, own, tag=tag: add(total, own, tag), total, own, is_leaf=is_marked)
                self.check_wanted()
        return total

    @property
    def _own(self) -> range:
        """This process's chunks, which are consecutive, and so lie in its own files."""
        count = len(self.agreement.layout.bounds) - 1
        rank, ranks = (jax.process_index(), jax.process_count()) if self.is_shared else (0, 1)
        return range(count * rank // ranks, count * (rank + 1) // ranks)

    def _visits(self, numbers: range, is_inspected: bool = False) -> Iterator[Visit]:
        def visit(chunk: Chunk) -> Visit:
            with muted(), stopping(chunk):
                self.read(chunk)
            return chunk.visit

        stretches = self.agreement.layout.stretches(numbers)
        return in_turn(visit, (self.agreement.chunk(stretch, is_inspected=is_inspected) for stretch in stretches))

    def _keep(self, chunks: Iterable[Held]) -> None:
        """Keep the leading chunks for later passes, while there is room."""
        kept, room, is_resident = [], self.runner.room, isinstance(self.agreement.layout.data, Table)
        for held in chunks:
            arrays = {id(x): x for x in jax.tree.leaves(held.arrays) if hasattr(x, "nbytes")}.values()
            room -= sum(x.nbytes for x in arrays if not (is_resident and _is_view(x)))
            if room >= 0:
                kept.append(held)
        self._kept = kept

    def _from_all(self, subject: str, work: Callable[[], Any]) -> list[Any]:
        if not self.is_shared:
            return [work()]
        subjects, found = zip(*map(pickle.loads, exchange(lambda: pickle.dumps((subject, work())))), strict=True)
        if len(set(subjects)) > 1:
            raise RuntimeError("The processes are out of step. All must make the same call, on one kind of processor.")
        return list(found)

    @contextmanager
    def _progress(self) -> Iterator[Callable[[Any], Any]]:
        """Yield a function that counts a chunk. The bar appears once the fit as a whole has taken long."""
        delay = max(DELAY_SECONDS - (time.perf_counter() - self._began), 0.2)
        with progress_bar(None, len(self._own), f"Pass {next(self._passes)} over the data", "chunk", delay) as bar:
            yield lambda chunk: bar.advance(1) or chunk


@contextmanager
def stopping(chunk: Chunk) -> Iterator[None]:
    """Let a reading stop. An error that may be due to something unsettled stops it too."""
    try:
        yield
    except Stopped:
        pass
    except ValueError:
        if not chunk.visit.is_provisional:
            raise


class _Merged:
    """Merges in pairs, since a finding such as the clusters grows."""

    def __init__(self) -> None:
        self._stack: list[tuple[int, dict[Hashable, Finding]]] = []

    def add(self, findings: dict[Hashable, Finding], count: int = 1) -> None:
        if self._stack and self._stack[-1][0] == count:
            self.add(_merge(self._stack.pop()[1], findings), 2 * count)
        else:
            self._stack.append((count, findings))

    def result(self) -> dict[Hashable, Finding]:
        return reduce(_merge, (findings for _, findings in self._stack), {})


def _merge(first: dict[Hashable, Finding], second: dict[Hashable, Finding]) -> dict[Hashable, Finding]:
    both = {
        key: Finding(merge(first[key].value, value), merge) for key, (value, merge) in second.items() if key in first
    }
    return first | second | both


def _model_of(visit: Visit) -> tuple[Tag, Any]:
    if visit.model is None:
        raise ValueError(_UNLIKE)
    return visit.model


def _is_view(array: Any) -> bool:
    """Whether an array is a small part of another, as a stretch of the user's column is."""
    base = getattr(array, "base", None)
    return isinstance(base, np.ndarray) and (base.nbytes > 4 * array.nbytes or _is_view(base))
