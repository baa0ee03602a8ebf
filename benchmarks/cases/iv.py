"""Two-step linear GMM from a frame, with 4 parameters and 10 instruments."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.case import Case, Contender, Job, Outcome

EXCLUDED = [f"z{number}" for number in range(7)]
FORMULA = f"y ~ 1 + a + b + [x ~ {' + '.join(EXCLUDED)}]"


def cross_section(rows: int) -> pd.DataFrame:
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 11)), columns=["a", "b", "v", "e", *EXCLUDED])
    x = 0.3 * data[EXCLUDED].sum(axis=1) + data["v"]
    return data.assign(x=x, y=1 + data["a"] + data["b"] + x + (data["v"] + data["e"]) * (1 + data["a"].abs()))


def with_jaxgmm(rows: int) -> Job:
    from jaxgmm import iv

    data = cross_section(rows)
    return Job(lambda: Outcome(iv(FORMULA, data, covariance="sandwich").tidy().loc["x", ["estimate", "std_error"]]))


def with_linearmodels(rows: int) -> Job:
    from linearmodels import IVGMM

    data = cross_section(rows)

    def run() -> Outcome:
        fit = IVGMM.from_formula(FORMULA, data).fit()
        return Outcome([fit.params["x"], fit.std_errors["x"]])

    return Job(run)


def two_way_panel(rows: int) -> pd.DataFrame:
    """Workers seen about ten times, each in a random one of a thousandth as many firms as rows."""
    rng, data = np.random.default_rng(1), cross_section(rows)
    worker, firm = rng.integers(rows // 10, size=rows), rng.integers(rows // 1000, size=rows)
    effects = rng.normal(size=rows // 10)[worker] + rng.normal(size=rows // 1000)[firm]
    return data.assign(worker=worker, firm=firm, x=data["x"] + effects, y=data["y"] + 2 * effects)


def absorbed_with_jaxgmm(rows: int) -> Job:
    from jaxgmm import iv

    data = two_way_panel(rows)
    options = {"absorb": ["worker", "firm"], "cluster": "worker", "estimator": "one_step", "inference": "large_g"}

    def run() -> Outcome:
        return Outcome(iv("y ~ a + b + [x ~ z0 + z1]", data, **options).tidy().loc["x", ["estimate", "std_error"]])

    return Job(run)


def absorbed_with_pyfixest(rows: int) -> Job:
    from pyfixest import feols, ssc

    data, no_factor = two_way_panel(rows), ssc(k_adj=False, G_adj=False)

    def run() -> Outcome:
        fit = feols("y ~ a + b | worker + firm | x ~ z0 + z1", data, vcov={"CRV1": "worker"}, ssc=no_factor)
        return Outcome([fit.coef()["x"], fit.se()["x"]])

    return Job(run)


CASES = [
    Case(
        name,
        f"Linear IV-GMM, {rows:,} rows",
        [
            Contender("jaxgmm", partial(with_jaxgmm, rows)),
            Contender("linearmodels", partial(with_linearmodels, rows), "linearmodels"),
        ],
    )
    for name, rows in (("small_iv", 1000), ("large_iv", 1_000_000))
]
CASES.append(
    Case(
        "absorbed_iv",
        "2SLS with 100,000 and 1,000 absorbed effects, 1,000,000 rows",
        [
            Contender("jaxgmm", partial(absorbed_with_jaxgmm, 1_000_000)),
            Contender("pyfixest", partial(absorbed_with_pyfixest, 1_000_000), "pyfixest", target=1),
        ],
    )
)
