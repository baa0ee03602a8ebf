"""How far float32 results lie from float64 ones, and when the fit is refused.

Usage: python benchmarks/float32.py
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import jaxgmm as jg


def linear(n: int, mean: float = 0.0, noise: float = 1.0) -> Callable[..., jg.Result]:
    w, z1, z2, v, u = np.random.default_rng(0).normal(size=(5, n))
    x = z1 + z2 + v
    data = {"y": 1 + w + x + noise * (v + u), "w": w + mean, "x": x, "z1": z1, "z2": z2}
    return partial(jg.iv, "y ~ w + [x ~ z1 + z2]", data)


def panel(**options: object) -> Callable[..., jg.Result]:
    formula = "n ~ lag(n, 1:2) + lag(w, 0:1) + k + lag(ys, 0:1)"
    return partial(jg.dynamic_panel, formula, jg.load_arellano_bond(), unit="id", time="year", **options)


CASES = {
    "IV, n = 1,000": linear(1000),
    "IV, n = 1,000,000": linear(1_000_000),
    "a regressor's mean is 10 sd": linear(1000, mean=10),
    "a regressor's mean is 100 sd": linear(1000, mean=100),
    "errors are 1e-2 of the outcome": linear(1000, noise=1e-2),
    "errors are 1e-5 of the outcome": linear(1000, noise=1e-5),
    "Arellano-Bond, Table 4 (b)": panel(time_effects=True),
    "the same, collapsed": panel(time_effects=True, collapse=True),
}


def compare(fit: Callable[..., jg.Result]) -> dict[str, object]:
    double = fit()
    try:
        single = fit(dtype="float32")
    except jg.EstimationError as error:
        return {"refused": str(error)[:60]}
    return {
        "estimates, in standard errors": (abs(single.params - double.params) / double.std_errors).max(),
        "standard errors, relative": abs(single.std_errors / double.std_errors - 1).max(),
    }


if __name__ == "__main__":
    table = pd.DataFrame.from_dict({name: compare(fit) for name, fit in CASES.items()}, orient="index")
    print(table.to_string(float_format="{:.0e}".format, na_rep=""))
