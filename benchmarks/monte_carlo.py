"""One Monte Carlo study as a job for `simulate`, or for a Python loop on every core."""

import multiprocessing
import os
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from numpy.typing import ArrayLike

from benchmarks.case import Contender, Job, Outcome

Draw = Callable[..., tuple[Any, ...]]
Analyse = Callable[..., ArrayLike]

ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def batched(draw: Draw, analyse: Analyse, replications: int, sample: tuple[Any, ...], **design: Any) -> Job:
    """`draw(key, **design)` makes the arguments of `analyse`. Every run traces the replication anew."""
    import jaxgmm as jg

    def replicate(key: Any, **design: Any) -> ArrayLike:
        return analyse(*draw(key, **design))

    def on_fixed_sample() -> ArrayLike:
        return jg.simulate(lambda _, data: analyse(*data), 1, design={"data": list(sample)}, batch_size=1).values[0]

    return Job(
        lambda: Outcome(jg.simulate(replicate, replications, design=design).values), replications, on_fixed_sample
    )


def draws_alone(draw: Draw, replications: int, **design: Any) -> Contender:
    """The floor under a Monte Carlo's time: its samples, drawn and only summed."""

    def prepare() -> Job:
        import jax

        import jaxgmm as jg

        def replicate(key: Any, **design: Any) -> Any:
            return sum(column.sum() for column in jax.tree.leaves(draw(key, **design)))

        return Job(lambda: Outcome(jg.simulate(replicate, replications, design=design).values[:1]), replications)

    return Contender("jaxgmm's draws alone", prepare, same_work=False)


def looped(draw: Draw, analyse: Analyse, replications: int, sample: tuple[Any, ...]) -> Job:
    """`draw(rng)` makes the arguments of `analyse`. The processes start before the clock does."""
    run = on_every_core(partial(_replicate, draw, analyse), replications)
    return Job(lambda: Outcome(run()), replications, lambda: analyse(*sample))


def on_every_core(task: Callable[[np.random.Generator, int], ArrayLike], count: int) -> Callable[[], np.ndarray]:
    """Return a function that shares `count` rows of `task(rng, rows)` among single-threaded processes."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with mock.patch.dict(os.environ, ONE_THREAD):
        pool = multiprocessing.get_context("spawn").Pool(cores)
    streams = np.random.default_rng(1).spawn(cores)
    shares = [len(share) for share in np.array_split(np.arange(count), cores)]
    pool.starmap(task, [(stream, 1) for stream in streams])
    return lambda: np.concatenate(pool.starmap(task, zip(streams, shares, strict=True)))


def _replicate(draw: Draw, analyse: Analyse, rng: np.random.Generator, count: int) -> ArrayLike:
    return [analyse(*draw(rng)) for _ in range(count)]
