"""Run bootstrap draws: a short job as one program, a long one on every device."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
from jaxtyping import Array, PRNGKeyArray, UInt32

from jaxgmm import inference
from jaxgmm.batch import simulate
from jaxgmm.core._errors import EstimationWarning
from jaxgmm.core._estimate import Fit
from jaxgmm.core._precision import precision
from jaxgmm.frames._compiled import on_device, read_seed, seeded_key, to_host
from jaxgmm.inference._bootstrap import Population, draw_footprint

_LONG_JOB = 500_000_000  # array elements over all draws: seconds of work, worth tracing and compiling afresh

Statistic = Callable[..., Any]
"""A module-level function of a draw, the true parameters and further arguments."""


@dataclass(frozen=True)
class Resampling:
    """A set of draws. Both ways of running them give draw b the same key."""

    draws: int
    seed: int
    dtype: str

    def run(self, fit: Fit, statistic: Statistic, *args: Any, checkpoint: str | os.PathLike[str] | None = None) -> Any:
        """Return `statistic` of every draw, stacked."""
        with precision(self.dtype):
            seed, work = read_seed(self.seed), draw_footprint(fit) * self.draws
        is_short = work * (1 if fit.model.linear and fit.estimator != "cue" else 10) < _LONG_JOB
        if is_short and checkpoint is None and jax.process_count() == 1:
            return to_host(
                self.dtype, _in_one_program, fit, statistic, args, seed, self.draws, repeats=self.draws // 10
            )
        population = jax.device_get(on_device(self.dtype, Population, fit))
        design = {"population": population, "statistic": statistic, "args": list(args)}
        with warnings.catch_warnings(action="ignore", category=EstimationWarning):  # the caller reports failures
            return simulate(
                _one_draw, self.draws, self.seed, design=design, dtype=self.dtype, checkpoint=checkpoint
            ).values


def _in_one_program(fit: Fit, statistic: Statistic, args: tuple, seed: UInt32[Array, ""], draws: int) -> Any:
    return inference.bootstrap(fit, lambda draw: statistic(draw, fit.params, *args), seeded_key(seed), draws=draws)


def _one_draw(key: PRNGKeyArray, population: Population, statistic: Statistic, args: list) -> Any:
    return statistic(population.draw(key), population.truth, *args)
