"""Verdier (2014), section 3.3: Poisson fixed effects against optimal instruments, estimated and known.

    y_t ~ Poisson(c exp(β x_t) u_t),        u_t = exp(e_t) + δ exp(e_{t−1}),        log c = λ x̄ + v

x and v are uniform on (−a, a). e is uniform too, such that u has mean 1, variance θ and autocovariance γ.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from scipy.optimize import brentq

import jaxgmm as jg
from jaxgmm import core
from jaxgmm.models import Dispersion, EfficientPoissonFE, PoissonFE

REPLICATIONS = 1000  # the dissertation does not give its number
BETA = 1.0


def shock_design(theta: float, gamma: float) -> dict[str, float]:
    """Return θ and γ, with the δ and the bounds of e that produce them. The stated moments are those of exp(e)."""
    delta = low = width = 0.0
    if theta:
        delta = 2 * gamma / (theta + (theta**2 - 4 * gamma**2) ** 0.5)  # δ / (1 + δ²) = γ / θ
        ratio = 1 + theta * (1 + delta) ** 2 / (1 + delta**2)  # E exp(2e) / (E exp(e))²
        width = float(np.asarray(brentq(lambda width: width / 2 / np.tanh(width / 2) - ratio, 1e-9, 2 * ratio + 1)))
        low = float(np.log(width / (1 + delta) / np.expm1(width)))
    return {"theta": float(theta), "gamma": float(gamma), "delta": delta, "low": low, "high": low + width}


def draw_panel(
    key: PRNGKeyArray, units: int, periods: int, a: ArrayLike, lam: ArrayLike, shock: dict[str, Any]
) -> tuple[Float[Array, "N T"], Float[Array, "N T"]]:
    """Return y and x."""
    x_key, effect_key, shock_key, count_key = jax.random.split(key, 4)
    x = jax.random.uniform(x_key, (units, periods), minval=-1) * a
    log_effect = lam * x.mean(axis=1, keepdims=True) + a * jax.random.uniform(effect_key, (units, 1), minval=-1)
    parts = jnp.exp(jax.random.uniform(shock_key, (units, periods + 1), minval=shock["low"], maxval=shock["high"]))
    u = parts[:, 1:] + shock["delta"] * parts[:, :-1]
    return jax.random.poisson(count_key, jnp.exp(log_effect + BETA * x) * u).astype(x.dtype), x


def true_dispersion(x: Float[Array, "N T"], a: ArrayLike, lam: ArrayLike, shock: dict[str, Any]) -> Dispersion:
    mean, square = (jnp.exp(k * lam * x.mean(axis=1)) * jnp.sinh(k * a) / (k * a) for k in (1, 2))
    return Dispersion(shock["theta"], shock["gamma"], mean, square - mean**2)


def experiment(
    key: PRNGKeyArray,
    units: int,
    periods: int,
    a: ArrayLike,
    lam: ArrayLike,
    shock: dict[str, Any],
    clip: bool = False,
) -> dict[str, Float[Array, ""]]:
    """Return the three estimates of β. The published alternative does not `clip`."""
    y, x = draw_panel(key, units, periods, a, lam, shock)
    model = PoissonFE(y, x[..., None])
    first = core.estimate(model, estimator="one_step").params
    alternatives = {
        "feasible_alternative": EfficientPoissonFE(model, first, Dispersion.estimate(model, first, clip=clip)),
        "unfeasible_optimal": EfficientPoissonFE(model, jnp.array([BETA]), true_dispersion(x, a, lam, shock)),
    }
    return {"poisson_fe": first[0]} | {
        name: core.estimate(alternative, estimator="one_step").params[0] for name, alternative in alternatives.items()
    }


def simulate_cells(cells: pd.DataFrame, simulate: Callable[..., jg.Simulation]) -> Iterator[tuple[Hashable, Any]]:
    for _, rows in cells.groupby(["N", "T", "theta", "gamma", "lambda", "a"]):
        cell = rows.iloc[0]
        design = {"a": float(cell["a"]), "lam": float(cell["lambda"]), "shock": shock_design(cell.theta, cell.gamma)}
        run = simulate(experiment, units=int(cell["N"]), periods=int(cell["T"]), **design)
        for label, row in rows.iterrows():
            own = run.select(str(row["estimator"]))
            summaries = {"bias": own.bias(truth=BETA), "sd": own.sd(), "rmse": own.rmse(truth=BETA)}
            yield label, summaries[str(row["measure"])]
