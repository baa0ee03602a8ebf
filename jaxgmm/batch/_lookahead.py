"""Trace and compile a grid's next shapes while an earlier one runs."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from pathlib import Path

import jax
from jaxtyping import PyTree

from jaxgmm.batch._design import Design
from jaxgmm.batch._frozen import watch_numpy
from jaxgmm.batch._run import Settings
from jaxgmm.batch._trace import current_trace
from jaxgmm.core import warn
from jaxgmm.runtime import Trace, build_kernel, core_count, in_background, together

_MOST_AHEAD = 4  # programs that wait for their turn. More might push each other out of the cache
_NUMPY_DRAWS = (
    "replicate draws with NumPy. It is traced once, so all replications share those draws. Draw from the key, with "
    "jax.random or jg.random. Make any draws that should stay fixed outside replicate."
)


class Lookahead:
    """Tracing takes place in the caller's thread, whenever that would wait. So a mistake at any point shows soon."""

    def __init__(
        self, replicate: Callable[..., PyTree], points: Sequence[tuple[Design, Path | None]], settings: Settings
    ) -> None:
        shapes: dict[Hashable, tuple[Design, Path | None]] = {}
        for design, folder in points:
            shapes.setdefault(design.signature, (design, folder))
        self._replicate, self._settings, self._has_drawn = replicate, settings, watch_numpy(replicate)
        self._shapes, self._places = list(shapes.values()), {key: at for at, key in enumerate(shapes)}
        self._traces: list[Trace] = []
        self._notes: set[str] = set()
        self._started = self._horizon = 0
        if jax.process_count() > 1:  # each must hear of the others' errors at the same step
            while len(self._traces) < len(shapes):
                self._trace_next()

    def trace_of(self, design: Design) -> Trace:
        """Return it for the design whose turn has come."""
        at = self._places[design.signature]
        self._horizon = max(self._horizon, at + min(max(core_count(), 2), _MOST_AHEAD))
        while len(self._traces) <= at:
            self._trace_next()
        self._started = max(self._started, at + 1)  # its run compiles it
        return self._traces[at]

    def use_wait(self, is_compiling: bool) -> None:
        """While the compiler is awaited, trace only what another core could compile, since both need Python's lock."""
        if len(self._traces) < min(len(self._shapes), self._horizon if is_compiling else len(self._shapes)):
            self._trace_next()
        self._compile_ahead()

    def _trace_next(self) -> None:
        design, platform = self._shapes[len(self._traces)][0], self._settings.hardware.platform
        trace, notes = together(partial(current_trace, self._replicate, design, platform))
        self._traces.append(trace)
        for note in [_NUMPY_DRAWS, *notes] if self._has_drawn() else notes:
            if note not in self._notes:
                self._notes.add(note)
                warn(note)

    def _compile_ahead(self) -> None:
        settings = self._settings
        for at in range(self._started, min(self._horizon, len(self._traces))):
            trace, folder = self._traces[at], self._shapes[at][1]
            # A checkpoint may be finished, or have its own batch size. A program with callbacks is not kept.
            if not (trace.calls_python or (folder is not None and folder.exists())):
                build = partial(build_kernel, trace, settings.hardware, settings.batch_size, settings.replications)
                in_background(build, settings.dtype)
            self._started = at + 1
