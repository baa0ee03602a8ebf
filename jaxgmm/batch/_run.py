"""One study from start to end, in rounds. After a round, results are shared among processes and stored."""

import itertools
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import jax

from jaxgmm.batch._checkpoint import Checkpoint
from jaxgmm.batch._design import Design
from jaxgmm.batch._encoding import Json, pack, unpack
from jaxgmm.batch._identity import Another, check_same, digest, identify
from jaxgmm.batch._progress import Bar, progress_bar
from jaxgmm.batch._simulation import Simulation
from jaxgmm.core import warn
from jaxgmm.runtime import (
    Columns,
    Hardware,
    Trace,
    Workers,
    awaited,
    build_kernel,
    exchange,
    host_memory,
    in_background,
    together,
)

# A round lasts a tenth of the time spent so far, within these limits. A crash loses one round at most.
ROUND_SECONDS = (1.0, 60.0)


@dataclass(frozen=True)
class Settings:
    """The checked options of `simulate`, common to the points of a grid."""

    replications: int
    seed: int
    batch_size: int | None
    hardware: Hardware
    dtype: str
    progress: bool | None


def _check_memory(trace: Trace, settings: Settings) -> None:
    size = trace.result_bytes * settings.replications
    if size > host_memory():
        raise MemoryError(
            f"The results of {settings.replications:,} replications need {size / 1e9:,.0f} GB, more than this machine "
            "has. Ask for fewer replications, or return less from each."
        )
    size = max(trace.working_bytes, trace.result_bytes) * (settings.batch_size or 0)
    if size > 4 * settings.hardware.memory:  # twice all that there is, since the guess is rough
        raise MemoryError(
            f"batch_size={settings.batch_size:,} needs about {size / 1e9:,.0f} GB, more than a device has. Choose a "
            "smaller one, or leave it out."
        )


class Run:
    """The replications of one design, as this process sees them."""

    def __init__(
        self,
        trace: Trace,
        design: Design,
        settings: Settings,
        folder: Path | None,
        use_wait: Callable[[bool], None] = lambda _: None,
    ) -> None:
        """`use_wait` is called now and then while the compiler (True) or the workers (False) are awaited."""
        self.use_wait = use_wait
        self.trace, self.design, self.settings = trace, design, settings
        self.checkpoint = Checkpoint(folder) if folder and jax.process_index() == 0 else None
        _check_memory(trace, settings)
        self.columns = trace.allocate(settings.replications)
        self.done = 0
        self.batch_size = settings.batch_size
        self.earlier_batch_size: int | None = None
        self.study: Json = None  # as the checkpoint describes it
        self.bar = Bar()

    @cached_property
    def identity(self) -> Json:
        return identify(self.trace, self.design, self.settings.seed, self.settings.dtype)

    @cached_property
    def workers(self) -> Workers:
        """Compiled on first use, so that a finished checkpoint opens without compiling."""
        settings = self.settings
        left = settings.replications - self.done or settings.replications
        build = partial(build_kernel, self.trace, settings.hardware, self.batch_size, left, self.earlier_batch_size)
        kernel = awaited(in_background(build, settings.dtype), self._while_compiling)
        self.batch_size = kernel.batch_size
        return Workers(self.trace, kernel, settings.hardware, self.design.traced, settings.seed, settings.dtype)

    def finish(self, label: str) -> Simulation:
        """Compute whatever the checkpoint lacks, and return all the replications."""
        total, device = self.settings.replications, str(self.settings.hardware)
        with ExitStack() as stack:
            self.bar = stack.enter_context(progress_bar(self.settings.progress, total, label + device))
            self._agree(stack)
            if self.done < total:
                device = str(together(lambda: self.workers).hardware)
                self.bar.start(self.done, label + device)
                self._run_rounds(self._while_running)
            elif self.study:
                device, self.batch_size = self.study["device"], self.study["batch_size"]
        return Simulation(
            values=jax.tree.structure(self.trace.result).unflatten(self.columns),
            design=self.design.values,
            seed=self.settings.seed,
            dtype=self.settings.dtype,
            device=device,
            batch_size=self.batch_size or self.workers.batch_size,
        )

    def _open(self, stack: ExitStack) -> None:
        """Lock the checkpoint and take what it has. Process 0 alone does this."""
        if self.checkpoint is None:
            return
        stack.enter_context(self.checkpoint.writing())
        study, hardware = self.checkpoint.read_study(), self.settings.hardware
        stored = self.checkpoint.read_columns(study) if study else []
        if not stored:
            self.study = self.identity | {"device": str(self.workers.hardware), "batch_size": self.workers.batch_size}
            return
        self.study, self.done = study, min(len(stored[0]), self.settings.replications)
        same_platform = study["device"].startswith(hardware.platform)
        if same_platform and hardware.is_cpu:  # the same batches round the same way
            self.earlier_batch_size = study["batch_size"]
        try:
            caution = check_same(
                study,
                self.identity,
                stored,
                self._recompute,
                same_platform,
                self.design.computed,
                self.trace.calls_python,
            )
        except Another as reason:
            raise ValueError(
                f"{self.checkpoint.folder} holds another study: {reason}. Nothing was changed. "
                "Use a new folder, or open this one with `read_checkpoint`."
            ) from None
        if caution:
            warn(f"{self.checkpoint.folder}: {caution}")
        self._place(0, [column[: self.done] for column in stored])

    def _recompute(self, count: int) -> Columns:
        columns = self.trace.allocate(count)
        self.workers.fill(columns, 0, count, lambda _: None)
        return columns

    def _agree(self, stack: ExitStack) -> None:
        """Check that all processes run one study, and adopt the starting point of process 0."""
        if jax.process_count() == 1:
            self._open(stack)
            return
        if len(set(exchange(lambda: digest([self.identity, self.settings.replications]).encode()))) > 1:
            raise ValueError(
                "The processes are running different studies. Give each the same software, function, data, "
                "design, seed, dtype and number of replications."
            )

        def starting_point() -> bytes:
            if jax.process_index() > 0:
                return b""
            self._open(stack)
            is_finished = self.done == self.settings.replications
            size = self.study["batch_size"] if is_finished else self.workers.batch_size
            return b"%d\n" % size + pack(self._rows(0, self.done))

        batch_size, _, stored = exchange(starting_point)[0].partition(b"\n")
        self.batch_size, self.done = int(batch_size), self._place(0, unpack(stored))

    def _while_compiling(self) -> None:
        self.bar.compiling()
        self.use_wait(True)

    def _while_running(self, done: int) -> None:
        self.bar.advance(done)
        self.use_wait(False)

    def _run_rounds(self, advance: Callable[[int], Any]) -> None:
        total, began = self.settings.replications, time.perf_counter()
        if self.checkpoint is None and jax.process_count() == 1:
            self.workers.fill(self.columns, 0, total, advance)
            return
        quotas = exchange(lambda: b"%d" % len(self.workers.hardware.devices))
        while self.done < total:
            seconds = min(max((time.perf_counter() - began) / 10, ROUND_SECONDS[0]), ROUND_SECONDS[1])
            quotas = self._run_round([int(quota) for quota in quotas], seconds, advance)

    def _run_round(self, quotas: list[int], seconds: float, advance: Callable[[int], Any]) -> list[bytes]:
        """Give each process its quota of batches. Return how many each can do in `seconds`."""
        me, size, first = jax.process_index(), self.workers.batch_size, self.done
        edges = _shard_edges(first, self.settings.replications, size, quotas)
        start, stop = edges[me : me + 2]
        quota = quotas[me]

        def compute() -> bytes:
            nonlocal quota
            began, devices = time.perf_counter(), len(self.workers.hardware.devices)
            self.workers.fill(self.columns, start, stop, advance)
            in_time = (stop - start) / size * seconds / (time.perf_counter() - began)
            quota = devices * max(1, round(in_time / devices))
            return pack(self._rows(start, stop)) if len(quotas) > 1 else b""

        def store() -> bytes:
            if self.checkpoint:
                self.checkpoint.append(self.study, first, self._rows(first, self.done))
            return b"%d" % quota

        for rank, shard in enumerate(exchange(compute)):
            if rank != me:
                advance(self._place(edges[rank], unpack(shard)))
        self.done = edges[-1]
        return exchange(store)

    def _rows(self, start: int, stop: int) -> Columns:
        return [column[start:stop] for column in self.columns]

    def _place(self, start: int, rows: Columns) -> int:
        """Copy rows into the results, and return their number."""
        for column, piece in zip(self.columns, rows, strict=True):
            column[start : start + len(piece)] = piece
        return len(rows[0])


def _shard_edges(done: int, total: int, batch_size: int, quotas: list[int]) -> list[int]:
    """Cut the next round between batches, in proportion to the quotas."""
    first = done // batch_size
    count = min(sum(quotas), -(-total // batch_size) - first)
    cuts = (first + count * share // sum(quotas) for share in itertools.accumulate(quotas, initial=0))
    return [min(max(cut * batch_size, done), total) for cut in cuts]
