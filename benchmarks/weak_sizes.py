"""The size of 5% tests at no, weak and strong identification: python -m benchmarks.weak_sizes [REPLICATIONS]"""

import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxgmm as jg
from jaxgmm import core, inference, models

REPLICATIONS = 4000


def pvalues(fit: core.Fit, at: int, truth: Any, law: Any = "large_g", **options: Any) -> dict[str, Any]:
    tests: Any = ("s", "k", "clr") if law == "large_g" else ("s", "k")
    robust = {name: inference.robust_test(fit, {at: truth}, test=name, inference=law, **options).pval for name in tests}
    return {"t": inference.t_test(fit, truth, inference=law).pval[at], **robust}


def instrumented(key: Any, rows: int, concentration: Any) -> tuple[Any, Any, Any]:
    """Four instruments and a constant; the error is heteroskedastic, and correlated 0.8 with the first stage's."""
    noise = jg.random.normal(key, (6, rows))
    z, v = noise[:4], noise[4]
    error = (0.8 * v + 0.6 * noise[5]) * jnp.sqrt(0.5 + 0.5 * z[0] ** 2)
    return error, jnp.sqrt(concentration / (4 * rows)) * z.sum(axis=0) + v, jnp.vstack([jnp.ones(rows), z]).T


def linear(key: Any, strength: Any, clusters: int | None = None) -> dict[str, Any]:
    error, x, z = instrumented(key, 500, strength)
    model = models.LinearIV(error, jnp.column_stack([z[:, 0], x]), z)
    if clusters is None:
        return pvalues(core.estimate(model), 1, 0.0, exogenous=[0])
    fit = core.estimate(core.Clustered(model, np.arange(500) * clusters // 500), center=True)
    return pvalues(fit, 1, 0.0, "fixed_g", exogenous=[0])


def _exponential(theta: Any, obs: Any) -> Any:
    return obs["z"] * (obs["y"] - theta[0] - jnp.exp(theta[1] * obs["x"]))


def nonlinear(key: Any, strength: Any) -> dict[str, Any]:
    """y = a + exp(b x) + u with b = 0.2. The search over a is part of each test."""
    error, x, z = instrumented(key, 500, strength)
    data = {"y": jnp.exp(0.2 * x) + error, "x": x, "z": z}
    return pvalues(core.estimate(models.MomentFunction(_exponential, data, jnp.array([0.0, 0.2]))), 1, 0.2)


def panel(
    key: Any, strength: Any, units: int, periods: int, center: bool = False, law: str = "large_g"
) -> dict[str, Any]:
    """Difference GMM with every lag. y is a unit's effect plus an AR(1) whose root is `strength`."""
    noise = jg.random.normal(key, (periods + 1, units))
    deviations = jax.lax.scan(lambda last, shock: 2 * (strength * last + shock,), jnp.zeros(units), noise[1:])[1]
    y = (noise[0] + deviations).T
    lag = jnp.pad(y[:, :-1], ((0, 0), (1, 0)), constant_values=jnp.nan)
    model = models.DynamicPanel(y, lag[..., None], [models.GMMBlock(y, lags=(2, None))], presample=1)
    return pvalues(core.estimate(model, center=center), 0, strength, law)


CONCENTRATIONS, ROOTS = (0.0, 8.0, 400.0), (1.0, 0.9, 0.3)
DESIGNS = {
    "Linear IV, 500 rows, 4 instruments": (linear, CONCENTRATIONS, {}),
    "The same in 10 clusters, fixed-G": (linear, CONCENTRATIONS, {"clusters": 10}),
    "Exponential mean, one parameter of two": (nonlinear, CONCENTRATIONS, {}),
    "Difference GMM, 200 units, 10 moments": (panel, ROOTS, {"units": 200, "periods": 6}),
    "Difference GMM, 100 units, 36 moments": (panel, ROOTS, {"units": 100, "periods": 10}),
    "The same, centred": (panel, ROOTS, {"units": 100, "periods": 10, "center": True}),
    "The same, fixed-G": (panel, ROOTS, {"units": 100, "periods": 10, "center": True, "law": "fixed_g"}),
}


def rate(values: Any) -> str:
    """A test that failed is left out, and counted."""
    failed = np.isnan(values).sum()
    return f"{100 * np.sum(values < 0.05) / (len(values) - failed):.1f}" + f" ({failed} failed)" * bool(failed)


def main(replications: int = REPLICATIONS) -> None:
    print("| Design | t | S | K | CLR |\n|---|---|---|---|---|")
    for name, (replicate, strengths, design) in DESIGNS.items():
        designs = (design | {"strength": np.array(strength)} for strength in strengths)
        runs = [jg.simulate(replicate, replications, seed=0, design=each).values for each in designs]
        cells = (" / ".join(rate(run[test]) for run in runs if test in run) for test in ("t", "s", "k", "clr"))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    print(f"\n{replications:,} replications, {time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
