"""A Monte Carlo through `refit`, against the same one written on the pure layers."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.case import Case, Contender, Job, Outcome

UNITS, PERIODS, REPLICATIONS = 200, 6, 10_000


def panel(normals: Any, xp: Any) -> tuple[Any, Any]:
    """Return y and x, units by periods, with either NumPy or JAX as `xp`."""
    effect, shocks, x = normals[0, 0], normals[1], normals[2] + normals[0, 0]
    y = [2 * effect + shocks[0]]
    for period in range(1, PERIODS):
        y.append(0.5 * y[-1] + x[period] + effect + shocks[period])
    return xp.stack(y, axis=1), x.T


def study(through_refit: bool) -> Job:
    import jax.numpy as jnp

    import jaxgmm as jg

    y, x = panel(np.random.default_rng(0).normal(size=(3, PERIODS, UNITS)), np)
    unit, time = np.indices(y.shape)
    data = pd.DataFrame({"id": unit.ravel(), "t": time.ravel(), "y": y.ravel(), "x": x.ravel()})
    fit = jg.dynamic_panel("y ~ lag(y, 1) + x", data, unit="id", time="t")

    def replicate(key: Any) -> Any:
        y, x = panel(jg.random.normal(key, (3, PERIODS, UNITS)), jnp)
        if through_refit:
            draw = fit.refit({"y": y, "x": x})
            return jnp.stack([draw.params["x"], draw.std_errors["x"], draw.j_stat.pval])
        regressors, blocks = jnp.dstack([jnp.roll(y, 1, axis=1), x]), [jg.models.GMMBlock(y), jg.models.IVBlock(x)]
        core = jg.core.estimate(jg.models.DynamicPanel(y, regressors, blocks, presample=1))
        return jnp.stack([core.params[1], core.std_errors[1], jg.inference.j_test(core).pval])

    return Job(lambda: Outcome(jg.simulate(replicate, REPLICATIONS, progress=False).values.mean(axis=0)), REPLICATIONS)


CASES = [
    Case(
        "refit",
        "Difference GMM (N = 200, T = 6) through refit",
        [
            Contender("jaxgmm", partial(study, True)),
            Contender("The pure layers", partial(study, False), target=1 / 1.2),
        ],
    )
]
