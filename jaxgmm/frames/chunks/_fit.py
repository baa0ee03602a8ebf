"""Which calls run in chunks, and the way from there to a result."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxgmm.core import ESTIMATORS, Chunked, EstimationError, Handle, Model, independent_columns, muted, register, warn
from jaxgmm.frames.chunks._chunk import Agreement, Chunk
from jaxgmm.frames.chunks._layout import Stretch, by_row, by_unit
from jaxgmm.frames.chunks._passes import Passes, stopping
from jaxgmm.frames.data import Files, Table, Totals, no_row_left
from jaxgmm.frames.fitting import Stage, front_ends
from jaxgmm.models.linear import DynamicPanel
from jaxgmm.runtime import Shards, chunk_runner, float_name, to_host

LEAST_ROWS = 1_000_000
"""From which a table in memory is fitted in chunks."""


@dataclass(frozen=True)
class Uncut(Table):
    """The whole table, for a fit that was made in chunks. It has the user's function as that fit saw it."""

    function: Any = None

    @staticmethod
    def behind(chunk: Any) -> "Uncut":
        whole, settled = chunk.agreement.layout.data, chunk.agreement.settled
        return Uncut(whole.frame, whole.labels, whole.matrices, function=settled.get("function", [None])[0])

    def once(self, key: Hashable, find: Callable[[], Any]) -> Any:
        return self.function if key == "function" else find()


def fit_in_chunks(
    name: str, read: Callable[[Table], Any], data: Table | Files, arguments: Mapping[str, Any], device: Any
) -> tuple[Any, Table] | None:
    """Return the result of the front end's `read` with its first chunk, or None if it should get the whole table."""
    front_end = front_ends.IN_CHUNKS.get(name)
    if isinstance(data, Files) or device is not None:
        if front_end is None:
            raise front_ends.Refusal(
                f"{name} needs its data in memory, on one device: only {', '.join(front_ends.IN_CHUNKS)} work in "
                "chunks. Read the columns in use with dataset.to_table(columns=[...]).to_pandas()."
            )
        return _fit(front_end, read, data, arguments, device, is_optional=False)
    if front_end is not None and len(data) >= LEAST_ROWS and not isinstance(data, Uncut):
        with suppress(TypeError, ValueError):  # the whole table can do more, or else names the fault best
            return _fit(front_end, read, data, arguments, device, is_optional=True)
    return None


def whole_of(table: Table) -> Table | Files:
    """Return the data of which a result's table may be the first chunk."""
    return table.agreement.layout.data if isinstance(table, Chunk) else table


def _fit(
    front_end: front_ends.FrontEnd,
    read: Callable[[Table], Any],
    data: Table | Files,
    arguments: Mapping[str, Any],
    device: Any,
    is_optional: bool,
) -> tuple[Any, Table]:
    for feature in _needing_all_rows(front_end, arguments):
        front_end.check(feature)
    if not len(data):
        raise ValueError("data has no rows.")
    runner = chunk_runner(device, float_name(arguments.get("dtype", "float64")))
    passes = Passes(read, runner, is_shared=isinstance(data, Files) and jax.process_count() > 1)
    least = (runner.mesh.size if isinstance(runner, Shards) else 1) * (jax.process_count() if passes.is_shared else 1)
    layout = by_unit(data, arguments.get("unit"), least) if front_end.is_panel else by_row(data, least)
    handle = register(passes)

    def model_of_all(first: Stage, totals: Totals) -> Stage:
        return Stage(first.dtype, _chunked, first, handle, totals.rows, compiled=False)

    passes.agreement = Agreement(layout, model_of_all, passes.inspect, is_optional)
    first = Stretch(0, {})
    while first.number < len(layout.bounds) - 1:
        chunk, result = passes.agreement.chunk(first, is_first=True), None
        with muted() as said, stopping(chunk):
            result = read(chunk)
        if result is not None:
            if passes.is_shared:  # while all take part
                result.summary()
            passes.work_alone()
            for message in said:
                warn(message)
            return result, chunk
        if chunk.visit.is_empty:
            first = Stretch(first.number + 1, {})
        else:
            passes.settle()
    passes.settle()
    raise EstimationError(no_row_left(passes.agreement.chunk(Stretch(0, {}))))


def _needing_all_rows(front_end: front_ends.FrontEnd, arguments: Mapping[str, Any]) -> Iterator[str]:
    """Name what the call asks for of `front_ends.OPTIONS_ON_ROWS`."""
    get, covariance = arguments.get, arguments.get("covariance")
    method = ESTIMATORS.get(get("estimator")) if isinstance(get("estimator"), str) else None  # pyright: ignore
    asked = {
        "empirical likelihood": method and method.likelihood,
        "covariance='doubly_corrected'": covariance == "doubly_corrected",
        "jackknife": covariance == "jackknife",
        "several clusters": isinstance(get("cluster"), list) and len(arguments["cluster"]) > 1,
        "hac": get("hac") is not None,
        "hac_lags": get("hac_lags"),
        "inference without cluster": get("inference") in ("fixed_g", "simulated") and get("cluster") is None,
        "derivatives='numerical'": get("derivatives") == "numerical",
        "time": get("time") is not None and not front_end.is_panel,
        **{name: get(name) is not None for name in ("absorb", "subset")},
        **{name: get(name) for name in ("vectorized", "xtabond2", "ahn_schmidt")},
    }
    return (feature for feature in front_ends.OPTIONS_ON_ROWS if asked[feature])


def _chunked(first: Model, handle: Handle, size: int) -> Chunked:
    dtype = first.start.dtype
    example = to_host(dtype.name, _two_rows, first)
    sizes: Any = np.array([size], dtype)
    model = Chunked(handle=handle, example=example, start=first.start, sizes=sizes)
    return replace(model, in_use=to_host(dtype.name, _independent, model)) if isinstance(first, DynamicPanel) else model


def _two_rows(model: Model) -> Model | None:
    return model.take(jax.numpy.arange(2))


def _independent(model: Model) -> Any:
    return independent_columns(model.sample_covariance)
