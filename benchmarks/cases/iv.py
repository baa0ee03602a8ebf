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
