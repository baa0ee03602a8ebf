"""Compiled programs, and the one bounded cache that holds them in memory.

They are compiled ahead of time, from functions that are then dropped. `jax.jit` would keep each for ever, and with it
so many memory maps that the system ends a long session.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeVar

from jax.stages import Compiled, Traced

from jaxgmm.core.tracing import internals, primitives
from jaxgmm.runtime._collector import collector_paused
from jaxgmm.runtime._compiler import ACCELERATOR_OPTIONS, Effort, cpu_options
from jaxgmm.runtime._cpu import has_one_thread
from jaxgmm.runtime._devices import stand_in_of
from jaxgmm.runtime._disk import entry_for, jax_has_a_cache, read_entry, write_entry
from jaxgmm.runtime._fingerprint import calls_python

Value = TypeVar("Value")

MOST_TEXT = 8_000_000
"""The length of the lowered programs that are kept. Their code takes about half of the maps that Linux allows."""
_LEAST_TEXT = 10_000  # what the smallest entry counts for

_kept: OrderedDict[Hashable, Future] = OrderedDict()
_lock = threading.Lock()


class Executable:
    """A program for JAX's default device, from the disk or else from the compiler."""

    is_brief = False
    """Whether its last run ended too soon for anyone to want to interrupt it."""

    @collector_paused()
    def __init__(self, traced: Traced, effort: Effort | None, device: Any) -> None:
        self.length, self.code, self._on_target = 0, None, None
        self.is_open_ended = "while" in primitives(traced.jaxpr)  # then a brief run says nothing of the next
        standing = stand_in_of(device)
        if standing and standing.target:
            self.compiled = self._on_target = standing.target.compile(traced.jaxpr)
            standing.needs.append(self.memory)
            if not standing.runs:
                return
            effort = "hasty"  # its results only steer the host to the next program
        lowered, options = traced.lower(), cpu_options(effort) if effort else ACCELERATOR_OPTIONS.get(device.platform)
        text, self._trees = lowered.as_text(), (lowered.in_tree, lowered.out_tree)
        self.length = len(text)
        if calls_python(traced.jaxpr, depth=0) or jax_has_a_cache():
            self.compiled = lowered.compile(options)
            return
        runtime = device.client.platform_version, device.device_kind, device.id, has_one_thread(device)
        entry = entry_for(*runtime, options, traced.jaxpr.in_avals, internals.arguments_read(traced.jaxpr), text)
        self.code = entry and read_entry(entry)
        if self.code:
            with suppress(Exception):  # whatever keeps it from loading, compiling replaces it
                self.compiled = self.load(device)
                return
        self.compiled = lowered.compile(options)
        self.code = internals.machine_code(self.compiled)  # at once, since XLA cannot once the program has run a sort
        if entry and self.code:
            write_entry(entry, self.code)

    @cached_property
    def memory(self) -> int:
        """Bytes that one run needs, according to the compiler."""
        analysis = (self._on_target or self.compiled).memory_analysis()
        return sum(getattr(analysis, f"{part}_size_in_bytes", 0) for part in ("temp", "argument", "output"))

    def load(self, device: Any) -> Compiled:
        """Load the `code` into a runtime whose device has the same number."""
        return internals.load_machine_code(self.code, *self._trees, device)


def kept(key: Hashable, build: Callable[[], Value]) -> Value:
    """Return what `build` gave for this key, or build it. A second thread that asks meanwhile waits for the first."""
    with _lock:
        is_new = key not in _kept
        _kept[key] = future = _kept.pop(key, None) or Future()
    if is_new:
        try:
            future.set_result(build())
        except BaseException as error:
            with _lock:
                _kept.pop(key, None)
            future.set_exception(error)
        _forget_oldest()
    return future.result()


def _forget_oldest() -> None:
    with _lock:
        built = [(key, future.result()) for key, future in _kept.items() if future.done()]
        total = 0
        for number, (key, value) in enumerate(reversed(built)):
            total += max(getattr(value, "length", 0), _LEAST_TEXT)
            if total > MOST_TEXT and number:
                del _kept[key]
