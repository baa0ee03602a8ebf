"""The method of simulated moments."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

from jaxgmm.core import check_limit
from jaxgmm.frames.data import Rows, Table
from jaxgmm.frames.families.own._design import Missing, OwnDesign, name_of, read_weight
from jaxgmm.frames.families.own._result import OwnResult
from jaxgmm.frames.fitting import (
    Bounds,
    CommonOptions,
    Fixed,
    Settings,
    Stage,
    Starts,
    front_ends,
    read_count,
    read_seed,
)
from jaxgmm.frames.functions import Frozen, runnable
from jaxgmm.frames.results import recorded
from jaxgmm.models.own import Shortfall, SimulatedMoments
from jaxgmm.runtime import seeded_key

_USUAL = 200  # simulations, which a sample of any size may have


@recorded
def simulated_moments(
    simulate: Callable[[Any, PRNGKeyArray, Any], Mapping[Any, Any]],
    statistics: Callable[[Any], Any],
    data: Any,
    start: Any,
    simulations: int = 20,
    seed: int = 0,
    *,
    weight: Float[ArrayLike, "m m"] | None = None,
    missing: Missing = "raise",
    fixed: Fixed = None,
    bounds: Bounds = None,
    starts: Starts = None,
    **options: Unpack[CommonOptions],
) -> OwnResult:
    """Match the mean of `statistics` in the data to its mean in simulations. Errors include the simulation noise.

    Args:
        simulate: `simulate(theta, key, obs)` draws one observation with `jax.random`, and returns a dict of the
            columns that it replaces. Keys stay the same at every `theta`. If the draws jump as it moves, as
            discrete choices do, give `derivatives="numerical"`.
        statistics: `statistics(obs)` returns a vector for one observation, real or simulated.
        simulations: draws for each observation. They raise the variance by a share of 1 / `simulations`.
        seed: for the draws, and for `starts`.
        weight: the first-step W. Default: one over each statistic's variance in the data.
        data, start, missing, fixed, bounds, starts, **options: as in `gmm`.
    """
    settings = Settings.read(
        front_ends.SIMULATED_MOMENTS, options, fixed=fixed, bounds=bounds, starts=starts, seed=seed
    )
    simulations = read_count("simulations", simulations, 1)
    user, *parts = read_simulator(simulate, statistics, _one_simulation, data, start, missing, False, settings)
    rows = user.rows(user.exclusions(), settings)
    check_size(simulations, rows)
    functions = map(user.part, parts)
    choices = {"simulations": simulations, "weight": read_weight(weight), "masked": missing == "keep"}
    stage = Stage(settings.dtype, _seeded, *functions, user.obs(rows), user.start, seed=read_seed(seed), **choices)
    conventions = {
        "Simulations": f"{simulations:,} for each observation, with seed {seed}; the errors include their noise",
        "First weight": "one over each statistic's variance" if weight is None else "given by the user",
    }
    return OwnResult(user.fit("Simulated moments", stage, rows, settings, conventions))


def read_simulator(
    simulate: Any,
    statistics: Any,
    shortfall: Callable[..., Array],
    data: Any,
    start: Any,
    missing: Missing,
    whole: bool,
    settings: Settings,
) -> tuple[OwnDesign, Frozen, Frozen]:
    """Read both functions through `shortfall`, which calls them on one observation or on the `whole` sample."""
    if not (callable(simulate) and callable(statistics)):
        last = "data" if whole else "obs"
        raise TypeError(f"simulate must be a function of (theta, key, {last}), and statistics a function of {last}.")
    table, subject = Table.of(data), name_of(simulate, "simulate")
    if settings.is_numerical:
        layout = {"whole": whole, "sees_missing": missing == "keep"}
        simulate = runnable("simulate", simulate, start, table, takes_key=True, **layout)
        statistics = runnable("statistics", statistics, None, table, **layout)
    parts = Frozen(simulate), Frozen(statistics)
    user = OwnDesign.of("simulation", partial(shortfall, *parts), table, start, missing, whole, settings.dtype)
    return replace(user, subject=subject), *parts


def check_size(simulations: int, rows: Rows) -> None:
    if simulations > _USUAL:
        check_limit("simulated observations", simulations * int(rows.used.sum()), "simulations times the rows")


def _one_simulation(simulate: Frozen, statistics: Frozen, theta: Any, obs: Any) -> Float[Array, " m"]:
    return Shortfall(simulate, statistics, 1)(theta, (obs, np.zeros(2, np.uint32)))  # pyright: ignore


def _seeded(*arguments: Any, seed: UInt32[Array, ""], **choices: Any) -> SimulatedMoments:
    return SimulatedMoments(*arguments, key=seeded_key(seed), **choices)  # pyright: ignore[reportCallIssue]
