"""Run a range of replications on the devices of this process, with a thread for each."""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxgmm.runtime._background import POLL_SECONDS
from jaxgmm.runtime._cpu import single_threaded_blas
from jaxgmm.runtime._devices import Hardware
from jaxgmm.runtime._kernel import Kernel
from jaxgmm.runtime._settings import precision
from jaxgmm.runtime._trace import Columns, Trace

_DISPATCH_SECONDS = 0.2  # long enough to hide the wait for Python, which may be tracing; short enough to stop promptly


class Workers:
    """Threads that each take the next few batches when their device is free."""

    def __init__(
        self, trace: Trace, kernel: Kernel, hardware: Hardware, traced: Sequence[Any], seed: int, dtype: str
    ) -> None:
        self.batch_size = kernel.batch_size
        count = len(hardware.devices)
        if trace.calls_python:  # callbacks need not be thread-safe, and cannot move between runtimes
            count = 1
        elif hardware.is_cpu:
            count = max(1, hardware.memory // max(kernel.memory, 1))
        self.hardware = replace(hardware, devices=hardware.devices[:count])
        self._trace, self._kernel, self._dtype = trace, kernel, dtype
        self._arguments = (np.uint32(seed), *traced)

    def fill(self, columns: Columns, start: int, stop: int, report: Callable[[int], Any]) -> None:
        """Compute rows `start` to `stop` of `columns`, and `report` how many more are done as they finish."""
        if start >= stop:
            return
        queue = _Queue(start, stop, self.batch_size, len(self.hardware.devices))
        devices = self.hardware.devices[: queue.remaining]
        pool = ThreadPoolExecutor(len(devices), thread_name_prefix="jaxgmm")
        try:
            with single_threaded_blas() if self.hardware.is_cpu else nullcontext():
                running = {pool.submit(self._work, device, queue, columns) for device in devices}
                while running:
                    finished, running = wait(running, POLL_SECONDS, FIRST_EXCEPTION)
                    for future in finished:
                        future.result()
                    report(queue.collect_done())
        finally:  # after Ctrl-C or an error, the threads end with the dispatch that they are in
            queue.cancel()
            pool.shutdown(wait=False)

    def _work(self, device: Any, queue: "_Queue", columns: Columns) -> None:
        with precision(self._dtype):
            program = self._kernel.on(device, self._trace)
            seed, *traced = jax.device_put(self._arguments, device)
            wanted = 1
            while batches := queue.take(wanted):
                began = time.perf_counter()
                buffers = program(seed, np.uint32(batches.start), np.uint32(len(batches)), *traced)
                offset = batches.start * self.batch_size
                start, stop = max(offset, queue.start), min(batches.stop * self.batch_size, queue.stop)
                for column, buffer in zip(columns, buffers, strict=True):
                    rows = np.asarray(buffer).reshape(len(buffer) * self.batch_size, *column.shape[1:])
                    column[start:stop] = rows[start - offset : stop - offset]  # the rest is padding
                queue.add_done(stop - start)
                in_time = int(len(batches) * _DISPATCH_SECONDS / (time.perf_counter() - began))
                wanted = max(1, min(in_time, self._kernel.capacity))


class _Queue:
    """The batches that cover replications `start` to `stop`, handed out in order."""

    def __init__(self, start: int, stop: int, batch_size: int, workers: int) -> None:
        self.start, self.stop = start, stop
        self._next, self._end = start // batch_size, -(-stop // batch_size)
        self._workers, self._done, self._lock = workers, 0, threading.Lock()

    @property
    def remaining(self) -> int:
        return self._end - self._next

    def take(self, wanted: int) -> range:
        with self._lock:
            first = self._next
            self._next += min(wanted, -(-self.remaining // self._workers))
            return range(first, self._next)

    def cancel(self) -> None:
        with self._lock:
            self._next = self._end

    def add_done(self, replications: int) -> None:
        with self._lock:
            self._done += replications

    def collect_done(self) -> int:
        with self._lock:
            done, self._done = self._done, 0
            return done
