"""Verdier (2014), section 1.5: optimal instruments against Arellano and Bond's, in a panel of small clusters.

    y_t = ρ y_{t−1} + c + u_t,        y_0 stationary,        1 + Poisson(3) units in each of G clusters

Within a cluster c and u have correlation 0.5 in scenario 1 and none in scenario 2. Scenario 3 is the first with
exp(c) for c. One run of a design serves all three tables that describe it.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

import jaxgmm as jg
from jaxgmm import core, models

REPLICATIONS = 1000
EXTRA_MEMBERS, CRITICAL_VALUE = 3, 1.959963984540054

SCENARIOS = {1: (0.5, False), 2: (0.0, False), 3: (0.5, True)}
"""The correlation within clusters, and whether c is lognormal."""


def draw_panel(
    key: PRNGKeyArray, clusters: int, periods: int, rho: ArrayLike, tau: ArrayLike, lognormal: ArrayLike
) -> tuple[Float[Array, "N T+1"], Int[Array, " N"]]:
    """Return y and each unit's cluster. The number of units is random, so spare rows hold NaN."""
    size_key, own_key, shared_key = jax.random.split(key, 3)
    sizes = 1 + jax.random.poisson(size_key, EXTRA_MEMBERS, (clusters,))
    rows = int((1 + EXTRA_MEMBERS) * clusters + 6 * (EXTRA_MEMBERS * clusters) ** 0.5)
    cluster = jnp.repeat(jnp.arange(clusters), sizes, total_repeat_length=rows)
    own = jax.random.normal(own_key, (periods + 2, rows), jnp.float32).astype(float)
    shared = jax.random.normal(shared_key, (periods + 2, clusters), jnp.float32).astype(float)
    draws = jnp.sqrt(1 - tau) * own + jnp.sqrt(tau) * shared[:, cluster]
    effect = jnp.where(lognormal, jnp.exp(draws[0]), draws[0])
    initial = effect / (1 - rho) + draws[1] / jnp.sqrt(1 - rho**2)

    def advance(last: Float[Array, " N"], u: Float[Array, " N"]) -> tuple[Array, Array]:
        y = last * rho + effect + u
        return y, y

    _, later = jax.lax.scan(advance, initial, draws[2:])
    exists = (jnp.arange(rows) < sizes.sum()) & (sizes.sum() <= rows)  # too many units: one draw in 10⁸ fails
    return jnp.where(exists, jnp.vstack([initial, later]), jnp.nan).T, cluster


def true_nuisance(rho: ArrayLike, tau: ArrayLike, lognormal: ArrayLike) -> dict[str, ArrayLike]:
    """The design's own means and covariances, which give the best instrument that is linear in the past."""
    return {
        "rho": rho,
        "sigma2_u": 1.0,
        "tau_u": tau,
        "mu_c": jnp.where(lognormal, np.exp(0.5), 0.0),
        "sigma2_c": jnp.where(lognormal, np.e * (np.e - 1), 1.0),
        "tau_c": jnp.where(lognormal, jnp.expm1(tau) / (np.e - 1), tau),
    }


def arellano_bond(y: Float[Array, "N T+1"], cluster: Int[Array, " N"], clusters: int) -> tuple[Array, Array, Array]:
    """Return the two-step estimate, weighted as for independent units, and two clustered standard errors.

    With ψ₁ and ψ₂ each step's influence, they are from Σ_g ψ₂² and, after Windmeijer, Σ_g (ψ₂ + ψ₁ dρ₂/dρ₁)².
    """
    fit = core.estimate(models.DynamicPanel(y, jnp.roll(y, 1, axis=1)[..., None], [models.GMMBlock(y)], presample=1))
    plain, corrected = (jax.ops.segment_sum(fit.influence(corrected=c), cluster, clusters) for c in (False, True))
    return fit.params[0], jnp.linalg.norm(plain), jnp.linalg.norm(corrected)


def experiment(
    key: PRNGKeyArray,
    clusters: int,
    periods: int,
    rho: ArrayLike,
    tau: ArrayLike,
    lognormal: ArrayLike,
    clip: bool = False,
) -> dict[str, Any]:
    """Return each estimator's estimate and standard error, and whether all exist. The paper does not `clip`."""
    y, cluster = draw_panel(key, clusters, periods, rho, tau, lognormal)
    start, plain_error, corrected_error = arellano_bond(y, cluster, clusters)
    working = models.ClusteredAutoregression(y, cluster, clusters, clip=clip)

    def iterated(correlated: Array) -> Float[Array, " 2"]:
        variant = eqx.tree_at(lambda working: working.cluster_correlation, working, correlated)  # shares the set-up
        fit = models.estimate_optimal(variant, estimator="iterated", start=start).fit
        return jnp.hstack([fit.params, fit.std_errors])

    unfeasible = core.estimate(working.model(true_nuisance(rho, tau, lognormal)), estimator="one_step")
    with_peers, without_peers = jax.lax.map(iterated, jnp.array([True, False]))
    fits = {
        "unfeasible_optimal": jnp.hstack([unfeasible.params, unfeasible.std_errors]),
        "ab": jnp.hstack([start, plain_error]),
        "ab_windmeijer": jnp.hstack([start, corrected_error]),
        "estimator_1": with_peers,
        "estimator_2": without_peers,
    }
    return {
        "converged": jnp.isfinite(jnp.stack(list(fits.values()))).all(),
        "fits": {name: _record(*fit) for name, fit in fits.items()},
    }


def _record(estimate: Array, std_error: Array) -> dict[str, Array]:
    margin = CRITICAL_VALUE * std_error
    return {"estimate": estimate, "length": 2 * margin, "interval": jnp.hstack([estimate - margin, estimate + margin])}


def error_ratio(run: jg.Simulation, name: str) -> tuple[float, float]:
    """Return the mean standard error over the standard deviation, and its Monte Carlo error by the delta method."""
    estimates, lengths = (run.values[name][entry][run.ok] for entry in ("estimate", "length"))
    if len(estimates) < 2:
        return np.nan, np.nan
    ratio = lengths.mean() / (2 * CRITICAL_VALUE) / estimates.std(ddof=1)
    influence = lengths / lengths.mean() - (estimates - estimates.mean()) ** 2 / (2 * estimates.var())
    return ratio, ratio * influence.std(ddof=1) / len(estimates) ** 0.5


def summarise(run: jg.Simulation, name: str, measure: str, rho: float) -> Any:
    """Compute a cell. As in the paper, it describes the replications in which every estimator converged."""
    fits = run.select("fits")
    summaries = {
        "converged": lambda: run.select("converged").mean(),
        "bias": lambda: fits.bias(f"{name}.estimate", truth=rho),
        "sd": lambda: fits.sd(f"{name}.estimate"),
        "rmse": lambda: fits.rmse(f"{name}.estimate", truth=rho),
        "se_over_sd": lambda: error_ratio(fits, name),
        "coverage": lambda: fits.coverage(f"{name}.interval", truth=rho),
        "ci_length": lambda: fits.mean(f"{name}.length"),
    }
    return summaries[measure]()


def simulate_cells(cells: pd.DataFrame, simulate: Callable[..., jg.Simulation]) -> Iterator[tuple[Hashable, Any]]:
    for _, rows in cells.groupby(["T", "G", "rho", "scenario"]):
        cell = rows.iloc[0]
        rho, (tau, lognormal) = float(cell.rho), SCENARIOS[cell.scenario]
        shape = {"clusters": int(cell.G), "periods": int(cell["T"])}
        run = simulate(experiment, rho=rho, tau=tau, lognormal=np.array(lognormal), **shape)  # one program a shape
        for label, row in rows.iterrows():
            yield label, summarise(run, str(row["estimator"]), str(row["measure"]), rho)
