"""Run bootstrap draws: a short job as one program, a long one on every device."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, UInt32

from jaxgmm.batch import simulate_unchanging
from jaxgmm.core import LIKELIHOODS, Fit
from jaxgmm.frames.fitting import read_seed
from jaxgmm.inference import BootstrapMethod, Population, draw_footprint, draws_at_once, map_draws, population_of
from jaxgmm.runtime import accelerator, precision, seeded_key, to_host

_LONG_JOB = 2_000_000  # array elements over all draws, from which it pays to compile well and use every core

Statistic = Callable[..., Any]
"""A module-level function of a draw, the true parameters and further arguments."""


@dataclass(frozen=True)
class Resampling:
    """A set of draws. Both ways of running them give draw b the same key."""

    draws: int
    seed: int
    dtype: str
    clusters: int
    method: BootstrapMethod = "pairs"

    def run(self, fit: Fit, statistic: Statistic, *args: Any, checkpoint: str | os.PathLike[str] | None = None) -> Any:
        """Return `statistic` of every draw, stacked."""
        with precision(self.dtype):
            seed, footprint = read_seed(self.seed), draw_footprint(fit)
        clusters = np.arange(fit.model.sizes.size) < self.clusters
        is_short = (
            footprint * self.draws * (1 if fit.model.linear and fit.estimator not in ("cue", *LIKELIHOODS) else 10)
            < _LONG_JOB
        )
        if is_short and checkpoint is None and jax.process_count() == 1:
            return to_host(self.dtype, _in_one_program, fit, statistic, args, seed, clusters, self.draws, self.method)
        population = to_host(self.dtype, population_of, fit, self.method, None, clusters, repeats=self.draws // 10)
        design = {"population": population, "statistic": statistic, "args": list(args)}
        with jax.default_device("cpu"):
            on_cpu = draws_at_once(footprint)
        batch_size = None if accelerator(self.dtype) else on_cpu
        return simulate_unchanging(_one_draw, self.draws, self.seed, design, batch_size, self.dtype, checkpoint).values


def _in_one_program(
    fit: Fit,
    statistic: Statistic,
    args: list,
    seed: UInt32[Array, ""],
    clusters: Bool[Array, " G"],
    draws: int,
    method: BootstrapMethod,
) -> Any:
    population = population_of(fit, method, None, clusters)
    return map_draws(
        lambda key: _one_draw(key, population, statistic, args), seeded_key(seed), draws, draw_footprint(fit)
    )


def _one_draw(key: PRNGKeyArray, population: Population, statistic: Statistic, args: list) -> Any:
    return statistic(population.draw(key), population.truth, *args)
