"""Hwang (2020), section 6: tests in a dynamic panel whose units are dependent along a line.

    y_t = γ y_{t−1} + x_t'β + η + u_t,        x_kt = ρ x_k,t−1 + η + ρ u_{t−1} + e_kt

η, e and u have correlation λ^|i − j| across units; u is skewed and heteroskedastic. Clusters are runs of units.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from scipy.fft import next_fast_len

import jaxgmm as jg
from jaxgmm import core, inference, models

REPLICATIONS = 5000
GAMMA, RHO, LAMBDA, BURN_IN = 0.5, 0.6, 0.6, 50

INSTRUMENTS = {"all": ((1, None), False), "latest": ((1, 1), False), "anderson_hsiao": ((1, 1), True)}

# Table 6's designs are our own: ρ_g = λ_g takes a low value with the given probability, else a high one.
HETEROGENEITY = {"I": (0.55, 0.65, 0.5), "II": (0.40, 0.65, 0.2), "III": (0.55, 0.80, 0.8), "IV": (0.40, 0.80, 0.5)}

Panel = Float[Array, "n T variables"]
"""y_t, then the regressors y_{t−1} and x_t, for t = 1 … T."""


def one_unit(
    gaussian: Float[Array, " g"], skewed: Float[Array, " S"], beta: Float[Array, " k"], rho: Array | float
) -> Float[Array, "T variables"]:
    """The paper's recursion for one unit, from its standardised shocks: η, then e; and u."""
    eta, e = gaussian[0], gaussian[1:].reshape(len(skewed), len(beta))
    u = skewed * (0.5 + 0.1 * jnp.maximum(jnp.arange(len(skewed)) - BURN_IN, 0))

    def advance(last: tuple[Array, Array], shocks: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (last_y, last_x), (e, last_u, u) = last, shocks
        x = rho * last_x + eta + rho * last_u + e
        y = GAMMA * last_y + x @ beta + eta + u
        return (y, x), jnp.hstack([y, last_y, x])

    x = eta / (1 - rho) + e[0] / jnp.sqrt(1 - rho)
    y = (x @ beta + eta + u[0]) / (1 - GAMMA)
    return jax.lax.scan(advance, (y, x), (e[1:], u[:-1], u[1:]))[1][BURN_IN - 1 :]


def loadings(periods: int, beta: Float[Array, " k"], rho: Array | float) -> tuple[Array, Array]:
    """The recursion is linear, so it is two matrices. The Gaussian one shrinks to a square root of its variance."""
    steps = BURN_IN + periods
    shocks = jnp.zeros(1 + steps * len(beta)), jnp.zeros(steps)
    gaussian, skewed = jax.jacfwd(lambda g, s: one_unit(g, s, beta, rho).ravel(), (0, 1))(*shocks)
    return jnp.linalg.qr(gaussian.T, mode="r"), skewed.T


def draw_line(key: PRNGKeyArray, units: int, periods: int, loads: tuple[Array, Array], lam: ArrayLike) -> Panel:
    """Draw independent units, and mix them with the symmetric root of λ^|i − j|, which is a filter."""
    ring: Any = next_fast_len(units + 60, real=True)  # the spare units keep the two ends apart
    gaussian_key, skewed_key, scale_key = jax.random.split(key, 3)
    single = np.float32  # the precision of the normal draws, and twice as fast
    gaussian = loads[0].T.astype(single) @ jg.random.normal(gaussian_key, (len(loads[0]), ring), single)
    skewed = loads[1].T.astype(single) @ (jg.random.normal(skewed_key, (len(loads[1]), ring), single) ** 2 - 1)
    independent = gaussian + jax.random.uniform(scale_key, (ring,), single, 0.5, 1.5) * skewed
    spectrum = (1 - lam**2) / (1 - 2 * lam * jnp.cos(2 * jnp.pi * jnp.fft.rfftfreq(ring)) + lam**2)
    mixed = jnp.fft.irfft(jnp.fft.rfft(independent) * jnp.sqrt(spectrum).astype(single), ring)
    return mixed[:, :units].astype(float).reshape(periods, -1, units).transpose(2, 0, 1)


def arellano_bond(panel: Panel, sizes: Sequence[int], instruments: str) -> core.Model:
    """Difference GMM with two-stage least squares as the first step."""
    y, w = panel[..., 0], panel[..., 1:]
    model = models.DynamicPanel(y, w, [models.GMMBlock(w, *INSTRUMENTS[instruments])], first_weight="identity")
    return core.Clustered(model, np.repeat(np.arange(len(sizes)), sizes))


def wald_tests(fit: core.Fit, value: ArrayLike = 1.0, law: Any = "large_g") -> inference.Test:
    """Test β_1, (β_1, β_2) and all three slopes."""
    slopes, values = jnp.eye(4)[1:], jnp.broadcast_to(value, 3)
    tests = [inference.wald(fit, slopes[:p], values[:p], inference=law) for p in (1, 2, 3)]
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *tests)


def size_model(key: PRNGKeyArray, sizes: tuple[int, ...], instruments: str, local_shift: ArrayLike = 0.0) -> core.Model:
    """Draw one sample of `size_experiment`."""
    beta = jnp.ones(3).at[0].add(local_shift / sum(sizes) ** 0.5)
    return arellano_bond(draw_line(key, sum(sizes), 4, loadings(4, beta, RHO), LAMBDA), sizes, instruments)


def size_experiment(
    key: PRNGKeyArray,
    sizes: tuple[int, ...],
    instruments: str,
    estimators: tuple[str, ...] = ("two_step",),
    draws: int = 0,
    local_shift: ArrayLike = 0.0,
) -> dict[str, Array]:
    """Return p-values by "estimator test critical_value", when β_1 = 1 + `local_shift` / √n."""
    data_key, bootstrap_key = jax.random.split(key)
    model = size_model(data_key, sizes, instruments, local_shift)

    first, uncentred = core.estimate(model, estimator="one_step"), core.estimate(model)
    pvalues = {
        "first_step F1 chi2": wald_tests(first).pval,
        "first_step F1_modified F": wald_tests(first, law="fixed_g").pval,
        "two_step_uncentered J chi2": inference.j_test(uncentred).pval,
        "two_step_uncentered J_modified beta": inference.j_test(uncentred, inference="fixed_g").pval,
    }
    for name in estimators:
        estimator: Any = {"cu_gee": "iterated", "cu_gmm": "cue"}.get(name, name)
        fit = core.estimate(model, estimator=estimator, covariance="uncorrected", center=True)
        pvalues[f"{name} F2 chi2"] = wald_tests(fit).pval
        pvalues[f"{name} F2_modified F"] = wald_tests(fit, law="fixed_g").pval
        pvalues[f"{name} F2_modified_corrected F"] = wald_tests(fit.with_covariance("corrected"), law="fixed_g").pval

    fit = core.estimate(model, covariance="uncorrected", center=True)
    j = inference.j_test(fit, at_estimate=True)
    pvalues["two_step Jc chi2"] = j.pval
    pvalues["two_step Jc_modified F"] = inference.j_test(fit, inference="fixed_g").pval
    if draws:

        def statistics(draw: core.Fit) -> tuple[Array, Array]:
            return wald_tests(draw, fit.params[1:]).stat, inference.j_test(draw, at_estimate=True).stat

        wald_draws, j_draws = inference.bootstrap(fit, statistics, bootstrap_key, draws=draws, center=False)
        pvalues["two_step F2 hh_bootstrap"] = inference.bootstrap_test(wald_tests(fit).stat, wald_draws).pval
        pvalues["two_step Jc hh_bootstrap"] = inference.bootstrap_test(j.stat, j_draws).pval
    return pvalues


def heterogeneity_experiment(
    key: PRNGKeyArray, clusters: int, size: int, instruments: str, mixture: Float[Array, " 3"]
) -> dict[str, dict[str, Array]]:
    """Return the estimate of β_1 and its p-value for three t tests, in independent clusters of two kinds."""
    kind_key, data_key = jax.random.split(key)
    kinds = (jax.random.uniform(kind_key, (clusters,)) > mixture[2]).astype(int)
    both = jax.vmap(lambda rho: loadings(3, jnp.ones(2), rho))(mixture[:2])

    def draw_cluster(key: PRNGKeyArray, kind: Array) -> Panel:
        return draw_line(key, size, 3, (both[0][kind], both[1][kind]), mixture[kind])

    panel = jnp.concatenate(jax.vmap(draw_cluster)(jax.random.split(data_key, clusters), kinds))
    model = arellano_bond(panel, [size] * clusters, instruments)
    fits = {"t_BCH": core.estimate(model, estimator="one_step"), "t_Hwang": core.estimate(model, center=True)}
    results = {
        name: {"estimate": fit.params[1], "pval": inference.t_test(fit, 1.0, inference="fixed_g").pval[1]}
        for name, fit in fits.items()
    }
    separate = inference.by_group(fits["t_BCH"]).params[:, 1]
    return results | {"t_IM": {"estimate": separate.mean(), "pval": inference.ibragimov_muller(separate, 1.0).pval}}


def power_curves(
    clusters: int, instruments: str, shifts: Sequence[float] = (0, 3, 6, 9, 12, 15), *, size: int = 50, **options: Any
) -> pd.DataFrame:
    """Return the size-adjusted power against β_1 = 1 + c / √n. `options` go to simulate.

    A cluster has `size` units: 50 in Figures 1 and 2, and 100 in Figures B.1 to B.4.
    """
    if not isinstance(size, int | np.integer) or size < 1:
        raise ValueError(f"size counts the units in a cluster, so it must be a whole number from 1 up, not {size!r}.")
    design = {"sizes": (int(size),) * clusters, "instruments": instruments}
    grid = {"local_shift": sorted({0.0, *map(float, shifts)})}
    runs = jg.simulate_grid(size_experiment, grid, design=design, **options)
    tests = ["first_step F1 chi2", *(name for name in runs[0].values if name.startswith("two_step F2"))]
    rows = [
        (run.design["local_shift"], test, *(part[0] for part in _power(run, runs[0], test)))
        for run in runs
        for test in tests
    ]
    return pd.DataFrame(rows, columns=["c", "test", "power", "std_error"])


def _power(run: jg.Simulation, null: jg.Simulation, test: str) -> Any:
    return run.select(test).size_adjusted_power(null=null.select(test))


def simulate_cells(cells: pd.DataFrame, simulate: Callable[..., jg.Simulation]) -> Iterator[tuple[Hashable, Any]]:
    for _, rows in cells.groupby(["design", "G", "L", "m"]):
        cell = rows.iloc[0]
        instruments = {1: "anderson_hsiao", cell["T"] - 1: "latest"}.get(cell.m // cell.d, "all")
        if cell.design.startswith("heterogeneous"):
            mixture = np.array(HETEROGENEITY[cell.design.partition("_")[2]])
            design = {"clusters": int(cell.G), "size": int(cell.L), "mixture": mixture}
            run = simulate(heterogeneity_experiment, instruments=instruments, **design)
            for label, row in rows.to_dict("index").items():
                own = run.select(row["test"])
                summaries = {"bias": own.bias, "rmse": own.rmse}
                size = row["measure"] == "size"
                yield label, own.rejection_rate("pval") if size else summaries[row["measure"]]("estimate", truth=1.0)
            continue
        blocks = [block.split("x") for block in (cell.L if "x" in cell.L else f"{cell.G}x{cell.L}").split("+")]
        sizes = tuple(int(size) for count, size in blocks for _ in range(int(count)))
        estimators = tuple(name for name in ("two_step", "cu_gee", "cu_gmm") if name in set(rows["estimator"]))
        run = simulate(size_experiment, sizes=sizes, instruments=instruments, estimators=estimators, draws=999)
        for label, row in rows.to_dict("index").items():
            rate = run.select(f"{row['estimator']} {row['test']} {row['critical_value']}").rejection_rate()
            yield label, rate if np.isnan(row["p"]) else np.array(rate)[:, int(row["p"]) - 1]
