"""Verdier (2014), section 2.5: sixteen estimators of γ in the linear feedback model.

    y_t ~ Poisson(γ y_{t−1} + exp(β x_t + η)),        x_t = ρ x_{t−1} + τ η + ε_t

As published, they have no constant instrument, start from the identity weight and report uncorrected errors.
"""

import itertools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, PRNGKeyArray

import jaxgmm as jg
from jaxgmm import core, inference, models

REPLICATIONS = 1000
GAMMA, BETA, RHO, TAU, VARIANCE = 0.5, 0.5, 0.5, 0.1, 0.5

# Whether each set of moments has all lags, the moments of the initial conditions, and the serial ones.
MOMENTS = {
    f"{extra} {lags}": (lags == "all", extra in ("initial", "both"), extra in ("serial", "both"))
    for extra, lags in itertools.product(("none", "initial", "serial", "both"), ("all", "one"))
}
SOLVER = core.Solver(tolerance=1e-3, max_rounds=400)  # a thousandth of a standard error; the paper's cap


def draw(key: PRNGKeyArray, units: int, periods: int) -> tuple[Float[Array, "N T"], Float[Array, "N T 2"]]:
    """Return y_t and the regressors (y_{t−1}, x_t) for t = 1 … T."""
    normal_key, count_key = jax.random.split(key)
    normal = VARIANCE**0.5 * jax.random.normal(normal_key, (periods + 2, units))
    eta, shocks, keys = normal[0], normal[1:], jax.random.split(count_key, periods + 1)

    def advance(last: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (last_y, last_x), (shock, key) = last, now
        x = RHO * last_x + TAU * eta + shock
        y = jax.random.poisson(key, GAMMA * last_y + jnp.exp(BETA * x + eta)).astype(x.dtype)
        return (y, x), (y, jnp.stack([last_y, x], axis=1))

    x = TAU * eta / (1 - RHO) + shocks[0] / (1 - RHO**2) ** 0.5
    y = jax.random.poisson(keys[0], jnp.exp(BETA * x + eta) / (1 - GAMMA)).astype(x.dtype)
    outcome, regressors = jax.lax.scan(advance, (y, x), (shocks[1:], keys[1:]))[1]
    return outcome.T, regressors.swapaxes(0, 1)


def linear_feedback(y: Float[Array, "N T"], w: Float[Array, "N T 2"], switches: Bool[Array, " 3"]) -> core.Model:
    """Build one set of moments. Missing instruments switch moments off, so that one program serves all eight."""
    all_lags, initial, serial = switches
    blocks = [models.GMMBlock(w, (1, 1)), models.GMMBlock(jnp.where(all_lags, w, jnp.nan), (2, None))]
    model = models.CountPanel(y, w, blocks, feedback=1, constant=False, first_weight="unweighted")
    model = models.StationaryInstruments(model, jnp.where(initial, w, jnp.nan), demean=False)
    model = models.AhnSchmidt(model, start=model.start)
    return eqx.tree_at(lambda model: model.in_use, model, model.in_use & serial)


def experiment(key: PRNGKeyArray, units: int, periods: int, estimators: tuple[str, ...]) -> dict[str, dict[str, Array]]:
    """Return the estimate of γ, its standard error and its interval by "estimator extra_moments lags"."""
    y, w = draw(key, units, periods)

    def fit_all(switches: Bool[Array, " 3"]) -> dict[Any, Array]:
        model, names = linear_feedback(y, w, switches), list[Any](estimators)
        fits = {name: core.estimate(model, estimator=name, covariance="uncorrected", solver=SOLVER) for name in names}
        return {name: jnp.stack([f.params, f.std_errors, *inference.conf_int(f)])[:, 0] for name, f in fits.items()}

    results = jax.lax.map(fit_all, jnp.array(list(MOMENTS.values())))
    return {
        f"{name} {moments}": {"estimate": row[0], "std_error": row[1], "interval": row[2:]}
        for name, rows in results.items()
        for moments, row in zip(MOMENTS, rows, strict=True)
    }


def error_over_sd(run: jg.Simulation) -> tuple[float, float]:
    """Return the mean standard error over the estimates' sd, and by the delta method its Monte Carlo error."""
    estimates, errors = (run.values[name][run.ok] for name in ("estimate", "std_error"))
    squares = (estimates - estimates.mean()) ** 2
    ratio = errors.mean() / estimates.std(ddof=1)
    influence = ratio * (errors / errors.mean() - squares / squares.mean() / 2)
    return ratio, influence.std(ddof=1) / np.sqrt(len(influence))


MEASURES: dict[str, Callable[[jg.Simulation], Any]] = {
    "bias": lambda run: run.bias("estimate", truth=GAMMA),
    "rmse": lambda run: run.rmse("estimate", truth=GAMMA),
    "se_over_sd": error_over_sd,
    "coverage": lambda run: run.coverage("interval", truth=GAMMA),
}


def simulate_cells(cells: pd.DataFrame, simulate: Callable[..., jg.Simulation]) -> Iterator[tuple[Hashable, Any]]:
    for _, rows in cells.groupby(["T", "N"]):
        cell, estimators = rows.iloc[0], tuple(sorted(set(rows["estimator"])))
        run = simulate(experiment, units=int(cell["N"]), periods=int(cell["T"]), estimators=estimators)
        for label, row in rows.to_dict("index").items():
            own = run.select(f"{row['estimator']} {row['extra_moments']} {row['lags']}")
            yield label, MEASURES[row["measure"]](own)
