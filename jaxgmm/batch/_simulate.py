"""`simulate` and `simulate_grid`."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from jaxgmm.batch._checkpoint import check_grid_folder
from jaxgmm.batch._design import Design, Grid, check_design, grid_points
from jaxgmm.batch._grid import SimulationGrid
from jaxgmm.batch._identity import point_folder
from jaxgmm.batch._lookahead import Lookahead
from jaxgmm.batch._run import Run, Settings
from jaxgmm.batch._simulation import Simulation
from jaxgmm.batch._trace import is_constant, kept_traces, reads_key, trace_replication
from jaxgmm.core import in_lanes, warn
from jaxgmm.runtime import TPU_ADVICE, DeviceChoice, float_name, precision, select_hardware, together


def simulate(
    replicate: Callable[..., PyTree],
    replications: int = 1000,
    seed: int = 0,
    *,
    design: Mapping[str, Any] | None = None,
    batch_size: int | None = None,
    device: DeviceChoice = None,
    dtype: DTypeLike = "float64",
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Run `replicate(key, **design)` many times, compiled and in batches, on every device or core.

    Replication r gets the key `jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), r)`.
    It fails if it returns a NaN or an infinity, or a dict whose entry "ok" is False. Failures are counted,
    warned about once, and left out of the summaries.

    Args:
        replicate: A pure JAX function that returns an array or a pytree of arrays.
        replications: How many to run.
        seed: From 0 to 2**32 - 1.
        design: Keyword arguments. Floats and arrays are traced, so new values need no compilation.
            Ints, strings, booleans and tuples are static, and can set shapes.
        batch_size: Replications that one device runs at once. By default it follows from their memory.
        device: "cpu", "gpu", "tpu", or JAX devices. By default JAX's default device if you have set one, else
            the accelerators, else the CPU. A TPU takes float32 only.
        dtype: "float64" or "float32", the default float inside `replicate`.
        checkpoint: A folder that keeps finished replications. The same call resumes from it.
        progress: Whether to show a bar. By default on long runs, in a terminal or a notebook.
    """
    settings = together(lambda: read_settings(replications, seed, batch_size, device, dtype, progress))
    return _run_points(replicate, [check_design(design)], [_folder(checkpoint)], settings)[0]


def simulate_grid(
    replicate: Callable[..., PyTree],
    grid: Grid,
    replications: int = 1000,
    seed: int = 0,
    *,
    design: Mapping[str, Any] | None = None,
    batch_size: int | None = None,
    device: DeviceChoice = None,
    dtype: DTypeLike = "float64",
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> SimulationGrid:
    """Run `simulate` at each point of a grid, with the same keys at all of them.

    `grid` is a dict of lists, whose product is run with the last name varying fastest, or a list of dicts.
    `design` holds the arguments that do not vary. Points that differ only in traced values share one
    compiled program. Each point has its own folder inside `checkpoint`.
    """
    settings = together(lambda: read_settings(replications, seed, batch_size, device, dtype, progress))
    points = grid_points(grid, check_design(design))
    root = _folder(checkpoint)
    if root is None:
        return _run_points(replicate, points, [None] * len(points), settings)
    folders: list[Path | None] = [root / point_folder(point) for point in points]
    if len(set(folders)) < len(folders):
        raise ValueError(
            "Two points of the grid would share a checkpoint. Remove repeated points, and tell functions "
            "and other objects apart by their names or by a string parameter."
        )
    together(lambda: check_grid_folder(root) if jax.process_index() == 0 else None)
    return _run_points(replicate, points, folders, settings)


def simulate_unchanging(
    replicate: Callable[..., PyTree],
    replications: int,
    seed: int,
    design: Mapping[str, Any],
    batch_size: int | None,
    dtype: str,
    checkpoint: str | os.PathLike[str] | None,
) -> Simulation:
    """`simulate` for many small fits, by a function that reads only its arguments, so that its trace can be kept.

    The design is taken to be computed, so a checkpoint knows it by the replications that it gives.
    """
    settings = together(lambda: read_settings(replications, seed, batch_size, None, dtype, None))
    with precision(dtype), settings.hardware.as_default():
        arguments = Design(design, computed=True)
        traces = kept_traces(replicate, dtype, settings.hardware.platform, arguments.signature)
        if not traces:
            traces.append(replace(together(partial(trace_replication, replicate, arguments)), batched=in_lanes))
        return together(partial(Run, traces[0], arguments, settings, _folder(checkpoint))).finish("")


def _run_points(
    replicate: Callable[..., PyTree],
    points: list[dict[str, Any]],
    folders: list[Path | None],
    settings: Settings,
) -> SimulationGrid:
    check_replicate(replicate)
    if settings.hardware.left_tpu:
        warn(TPU_ADVICE)
    runs, ignores_key = SimulationGrid(), False
    with precision(settings.dtype), settings.hardware.as_default():
        places = list(zip(map(Design, points), folders, strict=True))
        ahead = Lookahead(replicate, places, settings)
        for number, (design, folder) in enumerate(places, start=1):
            trace = ahead.trace_of(design)
            run = together(partial(Run, trace, design, settings, folder, ahead.use_wait))
            runs.append(run.finish(f"Point {number} of {len(points)}, " if len(points) > 1 else ""))
            ignores_key |= is_constant(runs[-1].values) and not reads_key(trace)
    if ignores_key:
        warn(
            "Every replication gives the same result, because replicate does not use its key. It is traced once, so "
            "NumPy's draws and those from a fixed key are constants. Draw from the key, with jax.random or jg.random."
        )
    _warn_of_failures(runs)
    return runs


def _warn_of_failures(runs: list[Simulation]) -> None:
    if counts := [run.n_failed for run in runs if run.n_failed]:
        where = f", at {len(counts)} of {len(runs)} grid points" if len(runs) > 1 else ""
        warn(
            f"{sum(counts):,} of {sum(run.replications for run in runs):,} replications failed{where}: they "
            "returned a NaN, an infinity or ok=False. Summaries leave them out; `.ok` shows which they are."
        )


def check_replicate(replicate: Any) -> None:
    if not callable(replicate):
        raise TypeError(f"replicate must be a function of a random key, not {type(replicate).__name__}.")


def read_settings(
    replications: int,
    seed: int,
    batch_size: int | None,
    device: DeviceChoice,
    dtype: DTypeLike,
    progress: bool | None,
) -> Settings:
    if progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, not {progress!r}.")
    return Settings(
        replications=_integer("replications", replications, 1, 2**31),
        seed=_integer("seed", seed, 0, 2**32 - 1),
        batch_size=None if batch_size is None else _integer("batch_size", batch_size, 1, 2**24),
        dtype=float_name(dtype),
        hardware=select_hardware(device, float_name(dtype)),
        progress=progress,
    )


def _integer(name: str, value: Any, lowest: int, highest: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an int, not {value!r}.")
    if not lowest <= value <= highest:
        raise ValueError(f"{name} must be from {lowest} to {highest:,}, not {value}.")
    return int(value)


def _folder(checkpoint: Any) -> Path | None:
    if checkpoint is None:
        return None
    if not isinstance(checkpoint, str | os.PathLike) or checkpoint == "":
        raise TypeError(f"checkpoint must be the path of a folder, not {checkpoint!r}.")
    return Path(checkpoint).expanduser().absolute()
