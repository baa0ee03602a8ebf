"""Poisson fixed effects for 100,000 units and 10 periods, with three regressors and errors clustered by unit."""

import numpy as np
import pandas as pd

from benchmarks.case import Case, Contender, Job, Outcome


def counts(units: int = 100_000, periods: int = 10) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    unit, effect = np.repeat(np.arange(units), periods), np.repeat(rng.normal(0, 0.5, units), periods)
    x = rng.normal(size=(len(unit), 3)) + 0.5 * effect[:, None]
    y = rng.poisson(np.exp(effect + x @ [0.3, -0.2, 0.1]) * rng.gamma(2, 0.5, len(unit)))
    return pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(y=y, id=unit, t=np.tile(np.arange(periods), units))


def with_jaxgmm() -> Job:
    from jaxgmm import poisson_fe

    data = counts()

    def run() -> Outcome:
        table = poisson_fe("y ~ x1 + x2 + x3", data, unit="id", time="t").tidy()
        return Outcome(table.iloc[:, :2])

    return Job(run)


def with_pyfixest() -> Job:
    import pyfixest

    data, plain = counts(), pyfixest.ssc(k_adj=False, G_adj=False)
    options = {"vcov": {"CRV1": "id"}, "ssc": plain, "copy_data": False, "store_data": False, "lean": True}
    return Job(lambda: Outcome(pyfixest.fepois("y ~ x1 + x2 + x3 | id", data, **options).tidy().iloc[:, :2]))


CASES = [
    Case(
        "poisson",
        "Poisson fixed effects, a million rows",
        [Contender("jaxgmm", with_jaxgmm), Contender("pyfixest", with_pyfixest, "pyfixest", 2)],
        tolerance=1e-4,
    )
]
