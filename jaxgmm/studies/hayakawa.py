"""Hayakawa (2014), sections 5 and 6: the standard and diagonal J tests in a dynamic panel with many moments.

    y_t = α y_{t−1} + β x_t + η + v_t,      x_t = ρ x_{t−1} + τ η + θ v_t + e_t,      v_t = ε_t + φ ε_{t−1}

The moments hold if φ = 0. The variance of ε_t rises over time, and in section 6 has a factor δ for each unit.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

import jaxgmm as jg
from jaxgmm import core, inference, models

REPLICATIONS = 1000
BETA, RHO, TAU, THETA, SIGMA2_E, BURN_IN, START_TERMS = 1.0, 0.5, 0.25, -0.1, 0.16, 50, 11

ESTIMATORS: dict[str, Any] = {"1step": "one_step", "2step": "two_step", "cue": "cue"}
POWER_TESTS = ("2step J", "2step J_diag", "1step J_diag")
SOLVER = core.Solver(max_iterations=100)
KMEANS_STARTS = {0.2: "points", 0.8: "k-means++"}  # by α. The paper does not state them; these match its tables

Panel = Float[Array, "n periods 2"]
"""y_t and x_t for t = 0 … T."""


def loadings(periods: int, alpha: float, sigma2_eta: float, phi: float) -> Float[np.ndarray, "2 k k"]:
    """Return roots of the variance of a unit's k = 2(T + 1) values: the part due to η and e, and that due to ε.

    The recursion is linear, so running it on unit shocks gives their exact law, burn-in and eq. (30) included.
    """
    variances = 0.5 + np.maximum(np.arange(-BURN_IN, periods + 1) - 1, 0) / (periods - 1)
    steps = START_TERMS + len(variances)
    eta, e, epsilon = np.split(np.eye(1 + 2 * steps), [1, 1 + steps])
    epsilon = epsilon * np.sqrt([*[variances.mean()] * START_TERMS, *variances])[:, None]
    v = [*epsilon[:START_TERMS], *(epsilon[START_TERMS + 1 :] + phi * epsilon[START_TERMS:-1])]

    eta = sigma2_eta**0.5 * eta[0]
    x = TAU * eta / (1 - RHO)
    y, path = (BETA * x + eta) / (1 - alpha), []
    for v_t, e_t in zip(v, e[1:], strict=True):
        x = RHO * x + TAU * eta + THETA * v_t + SIGMA2_E**0.5 * e_t
        y = alpha * y + BETA * x + eta + v_t
        path += [y, x]
    kept = np.transpose(path[-2 * (periods + 1) :])
    return np.stack([symmetric_root(part) for part in np.split(kept, [1 + steps])])


def symmetric_root(rows: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "k k"]:
    """Return the symmetric root of A'A. Unlike a triangular one it is unique even if A lacks rank, as here."""
    _, values, vectors = np.linalg.svd(rows, full_matrices=False)
    return vectors.T * values @ vectors


def draw_shocks(key: PRNGKeyArray, units: int, width: int) -> Float[Array, "n 2 k"]:
    """Draw the normal shocks that `loadings` maps to data. Those of ε have the unit's variance δ."""
    normal_key, scale_key = jax.random.split(key)
    delta = jax.random.uniform(scale_key, (units,), minval=0.5, maxval=1.5)
    scales = jnp.stack([jnp.ones(units), jnp.sqrt(delta)], axis=1)
    return scales[..., None] * jax.random.normal(normal_key, (units, 2, width), jnp.float32).astype(float)


def to_panel(shocks: Float[Array, "n 2 k"], loads: Float[Array, "2 k k"]) -> Panel:
    return jnp.tensordot(shocks, loads).reshape(len(shocks), -1, 2)


def panel_model(panel: Panel, system: bool, lags: int | None, collapse: bool, transform: Any = "fod") -> core.Model:
    """Instrument with so many `lags` of y and x. The first step ignores the link between a system's two halves."""
    y, x = panel[..., 0], panel[..., 1]
    regressors = jnp.stack([jnp.roll(y, 1, axis=1), x], axis=2)  # period 0 only supplies instruments
    block = models.GMMBlock(panel, (2, None if lags is None else lags + 1), collapse)
    options = {"transform": transform, "system": system, "first_weight": "block", "presample": 1}
    return models.DynamicPanel(y, regressors, [block], **options)


class Affine(core.Model):
    """A linear model's moments as a table. Evaluating them often is then cheap to compile and to run."""

    start: Float[Array, " d"]
    sizes: Float[Array, " n"]
    levels: Float[Array, "n m"]
    slopes: Float[Array, "d n m"]
    first: Float[Array, "m m"]

    def __init__(self, model: core.Model):
        self.start, self.sizes, self.first = model.start, model.sizes, model.first_covariance(model.sizes)
        self.levels, slope = jax.linearize(model.cluster_sums, 0 * model.start)
        self.slopes = jax.vmap(slope)(jnp.eye(model.start.size))

    @property
    def linear(self) -> bool:
        return True

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "n m"]:
        return self.levels + sum(value * slope for value, slope in zip(theta, self.slopes, strict=True))

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " n"]) -> Float[Array, " m"]:
        return weights @ self.levels + theta @ (weights @ self.slopes)

    def first_covariance(self, weights: Float[Array, " n"]) -> Float[Array, "m m"]:
        return self.first


def j_tests(
    model: core.Model, periods: np.ndarray | None, key: PRNGKeyArray, init: Any = "k-means++"
) -> dict[str, Array]:
    """Return p-values by "estimator test", and the agreement of the two groupings by "estimator rand"."""
    fits = {
        name: core.estimate(model, estimator=estimator, covariance="uncorrected", center=True, solver=SOLVER)
        for name, estimator in ESTIMATORS.items()
    }
    results = {f"{name} J": inference.j_test(fits[name]).pval for name in ("2step", "cue")}
    if periods is None:
        return results
    options = {"n_groups": len(set(periods)), "max_size": len(periods), "restarts": 5, "init": init}
    for number, (name, fit) in enumerate(fits.items()):
        found = inference.kmeans_groups(fit, jax.random.fold_in(key, number), **options)
        both = jax.vmap(inference.diagonal_j, (None, 0))(fit, jnp.stack([periods, found]))
        results[f"{name} J_diag_seq"], results[f"{name} J_diag_kmeans"] = both.pval
        results[f"{name} rand"] = jnp.where(fit.ok, inference.adjusted_rand_index(periods, found), jnp.nan)
    return results


def experiment(
    key: PRNGKeyArray,
    loads: Float[Array, "points 2 k k"],
    units: int,
    system: bool,
    lags: int,
    collapse: bool,
    init: str = "k-means++",
) -> dict[str, Array]:
    """Return results by "point estimator test", for the several parameter values that `loads` stands for."""
    data_key, start_key = jax.random.split(key)
    shocks = draw_shocks(data_key, units, loads.shape[-1])

    @jax.custom_batching.sequential_vmap  # in a batch, every CU fit would wait for the slowest
    def analyse(panel: Panel, key: PRNGKeyArray) -> dict[str, Array]:
        model = panel_model(panel, system, lags, collapse)
        return j_tests(Affine(model), None if collapse else models.period_groups(model), key, init)

    results = jax.lax.map(lambda loads: analyse(to_panel(shocks, loads), start_key), loads)
    return {f"{point} {name}": values[point] for name, values in results.items() for point in range(len(loads))}


def limiting_power(roots: Float[Array, "2 k k"], truth: Float[Array, " 2"], shifts: Array, **model: Any) -> Array:
    """Return the local power of the three `POWER_TESTS`. `roots` are those of the data's variance at φ = 0 and 1.

    Moments are quadratic in normal data, so the rows of a root, and their pairs, give exact expectations.
    """

    def on_rows(rows: Float[Array, "... k"]) -> core.Model:
        return panel_model(rows.reshape(-1, rows.shape[-1] // 2, 2), lags=None, collapse=False, **model)

    null, ones = on_rows(roots[0]), jnp.ones(len(roots[0]))
    sums, differences = (on_rows(roots[0][:, None] + sign * roots[0]).cluster_sums(truth) for sign in (1, -1))
    covariance = (sums - differences).T @ (sums - differences) / 8
    drifts = shifts[:, None] * on_rows(roots[1]).total(truth, ones)  # the moments' mean is proportional to φ
    power = partial(inference.local_power, jax.jacfwd(null.total)(truth, ones), covariance, drifts)
    periods, first_weight = models.period_groups(null), jnp.linalg.inv(null.first_covariance(ones))
    return jnp.stack([power(), power(periods), power(periods, weight=first_weight)])


def power_curves(
    periods: int,
    alpha: float,
    sigma2_eta: float = 1.0,
    shifts: Sequence[float] = tuple(range(0, 25, 2)),
    *,
    transform: str = "fod",
    system: bool = False,
) -> pd.DataFrame:
    """Return the limiting power of 5% tests against φ = c / √N, a row for each c, as in Figures 2 to 5."""
    roots = [symmetric_root(np.vstack(list(loadings(periods, alpha, sigma2_eta, phi)))) for phi in (0, 1)]
    with jax.enable_x64(True):
        curves = jax.jit(limiting_power, static_argnames=("transform", "system"))(
            np.stack(roots), np.array([alpha, BETA]), np.array(shifts, float), transform=transform, system=system
        )
    return pd.DataFrame(np.asarray(curves).T, pd.Index(shifts, name="c"), pd.Index(POWER_TESTS))


def simulate_cells(cells: pd.DataFrame, simulate: Callable[..., jg.Simulation]) -> Iterator[tuple[Hashable, Any]]:
    def lags(row: Any) -> int:
        rule = {
            "all": row["T"],
            "sargan": models.sargan_lags(row["N"], 2),
            "collapsed": 2 if row["model"] == "FOD" else 1,
        }
        return min(rule[row["instruments"]], row["T"] - 1)

    cells = cells.assign(lags=cells.apply(lags, axis=1), collapse=cells["instruments"] == "collapsed")
    for _, rows in cells.groupby(["T", "N", "model", "lags", "collapse"]):
        cell: Any = rows.iloc[0]
        points = rows.groupby(["alpha", "sigma2_eta", "phi"])
        loads = np.stack([loadings(cell["T"], *point) for point, _ in points])  # pyright: ignore
        design = {"units": int(cell["N"]), "system": cell["model"] == "FOD_LEV", "collapse": bool(cell["collapse"])}
        run = simulate(experiment, loads=loads, lags=int(cell["lags"]), init=KMEANS_STARTS[cell["alpha"]], **design)
        for (label, row), point in zip(rows.to_dict("index").items(), points.ngroup(), strict=True):
            rand = row["measure"] == "adjusted_rand_index"
            own = run.select(f"{point} {row['estimator']} {'rand' if rand else row['test']}")
            yield label, own.mean() if rand else own.rejection_rate()
