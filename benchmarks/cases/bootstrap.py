"""999 Hall-Horowitz draws of one sample of Hwang's design. Each has two steps, the corrected variance, and J."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.case import Case, Contender, Job, Outcome
from benchmarks.cases.hwang import CLUSTERS, SIZE, UNITS, cluster_tables, fixed_sample, two_step
from benchmarks.monte_carlo import on_every_core

DRAWS, BATCH = 999, 50
REGRESSORS = ["last_y", "x1", "x2", "x3"]


def with_jaxgmm() -> Job:
    import jaxgmm as jg

    unit = np.repeat(np.arange(UNITS), 4)
    data = pd.DataFrame(fixed_sample()[0].reshape(-1, 5), columns=["y", *REGRESSORS])
    fit = jg.dynamic_panel(
        f"y ~ {' + '.join(REGRESSORS)}",
        data.assign(unit=unit, t=np.tile(range(4), UNITS), cluster=unit // SIZE),
        unit="unit",
        time="t",
        instruments=[jg.GMMStyle(*REGRESSORS, lags=(1, None))],
        first_weight="identity",
        cluster="cluster",
    )
    return Job(lambda: Outcome(fit.bootstrap(DRAWS).draws["x1"]), on_fixed_sample=lambda: fit.params["x1"])


def refit_each_draw(panel: np.ndarray, shift: np.ndarray, rng: np.random.Generator, draws: int) -> list[float]:
    slopes = []
    for picks in rng.integers(CLUSTERS, size=(draws, CLUSTERS)):
        tables, grams = cluster_tables(panel.reshape(CLUSTERS, -1)[picks])
        slopes.append(two_step(tables - shift, grams.sum(axis=0), np.ones(CLUSTERS))[0])
    return slopes


def batch_cluster_sums(panel: np.ndarray, shift: np.ndarray, rng: np.random.Generator, draws: int) -> np.ndarray:
    tables, grams = cluster_tables(panel)
    counts = rng.multinomial(CLUSTERS, np.full(CLUSTERS, 1 / CLUSTERS), draws).astype(float)
    batches = np.array_split(counts, -(-draws // BATCH))
    return np.concatenate([two_step(tables - shift, np.tensordot(batch, grams, 1), batch)[:, 0] for batch in batches])


def with_numpy(method: Callable[..., np.ndarray | list[float]]) -> Job:
    panel = np.ascontiguousarray(fixed_sample()[0])
    tables, grams = cluster_tables(panel)
    mean = tables.mean(axis=0)

    def estimate(covariance: np.ndarray) -> np.ndarray:
        weighted = np.linalg.solve(covariance, mean[:, 1:]).T
        return np.linalg.solve(weighted @ mean[:, 1:], weighted @ mean[:, 0])

    theta = estimate(np.cov((tables @ np.append(1, -estimate(grams.sum(axis=0)))).T))
    shift = np.outer(mean @ np.append(1, -theta), np.eye(5)[0])  # so that the moments hold at the estimate
    run = on_every_core(partial(method, panel, shift), DRAWS)
    return Job(
        lambda: Outcome(run()), on_fixed_sample=lambda: two_step(tables, grams.sum(axis=0), np.ones(CLUSTERS))[0]
    )


CASES = [
    Case(
        "bootstrap",
        "999 bootstrap draws of that fit, through the front end",
        [
            Contender("jaxgmm", with_jaxgmm),
            Contender("NumPy refits", partial(with_numpy, refit_each_draw), target=40),
            Contender("NumPy, batched on cluster sums", partial(with_numpy, batch_cluster_sums), target=1.5),
        ],
    )
]
