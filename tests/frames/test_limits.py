"""Each limit refuses before the work starts, and what lies within it is answered."""

import itertools
import re
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.core import LIMITS
from jaxgmm.inference import read_hypothesis

KEYS = {"unit": "i", "time": "t"}
ROW, RNG = np.arange(60_000), np.random.default_rng(0)
LARGE = pd.DataFrame({"i": ROW // 5, "t": ROW % 5, "g": ROW % 6001, "h": ROW % 4501, "a": ROW % 80, "b": ROW % 81})
LARGE = LARGE.assign(x=RNG.normal(size=len(ROW)), y=RNG.poisson(3, len(ROW)), text=LARGE["g"].map("k{}k".format))
SMALL, SWAPPED = LARGE[:200], {"unit": "t", "time": "i"}


def stata(terms):
    return jg.from_stata(f"xtabond2 y {terms}, gmm(L.y)", SMALL, **KEYS)


def mean(**options):
    return jg.gmm(lambda theta, obs: obs["x"] - theta, SMALL, np.zeros(1), **options)


def simulated(count):
    def draw(theta, key, obs):
        return {"x": theta[0] + jax.random.normal(key)}

    return jg.simulated_moments(draw, lambda obs: [obs["x"]], LARGE, np.zeros(1), count)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: jg.iv("y ~ x + C(g)", LARGE), r"C\(g\) has 6,001 levels.*absorb"),
        (lambda: jg.iv("y ~ [x ~ text]", LARGE), "text has 6,001 levels"),
        (lambda: jg.iv("y ~ C(a):C(b)", LARGE), "has 6,480 levels"),
        (lambda: jg.static_panel("y ~ x + C(h)", LARGE, **KEYS), "with 60,000 rows"),
        (lambda: jg.poisson_fe("y ~ x + C(g)", LARGE, **KEYS), "6,001 levels"),
        (lambda: jg.dynamic_panel("y ~ x", LARGE, **KEYS, instruments=[jg.IVStyle("C(g)")]), "6,001 levels"),
        (lambda: jg.iv("y ~ C(a, levels=range(10**6))", SMALL), "levels is 1,000,000"),
        (lambda: jg.iv("y ~ poly(x, 10**9)", SMALL), "degree is"),
        (lambda: jg.iv("y ~ bs(x, df=10**9)", SMALL), "df is"),
        (lambda: jg.iv("y ~ I(x * 9**9**9)", SMALL), "the power"),
        (lambda: jg.iv("y ~ (x + a + b)**30", SMALL), "products"),
        (lambda: jg.iv("y ~ (x + a)**1000000000", SMALL), "A power"),
        (lambda: jg.iv("y ~ " + "*".join(f"I(x + {at})" for at in range(40)), SMALL), "number of terms"),
        (lambda: jg.iv(f"y ~ {'(' * 5000}x{')' * 5000}", SMALL), "brackets"),
        (lambda: jg.iv(f"y ~ I({'x + ' * 400}1)", SMALL), "depth"),
        (lambda: jg.iv(f"y ~ I({'x + ' * 20_000}1)", SMALL), "depth"),
        (lambda: jg.static_panel("y ~ lag(x, 1:1000000000)", SMALL, **KEYS), "number of lags"),
        (lambda: stata("L(1/1000000000).y"), "number of lags"),
        (lambda: stata("L(1/900)F(1/900)L(1/900).y"), "variables and lags"),
        (lambda: stata("D1000000000.x"), "order of the difference"),
        (lambda: stata("L." * 5000 + "x"), "depth"),
        (lambda: mean(starts=10**9), "starts is"),
        (lambda: mean(max_iterations=10**10), "max_iterations is"),
        (lambda: simulated(10**6), "simulations is"),
        (lambda: simulated(10**4), "simulations times"),
        (lambda: jg.strict_exogeneity("y ~ x", SMALL, **KEYS, draws=10**9), "draws is"),
        (lambda: jg.strict_exogeneity("y ~ x", SMALL, **KEYS, shifts=range(1, 10**7)), "shifts is"),
        (lambda: jg.strict_exogeneity("y ~ x", LARGE, **SWAPPED), "shifts is"),
        (lambda: jg.poisson_fe("y ~ x", LARGE, **SWAPPED, time_effects=True), "time effects is"),
        (lambda: jg.dynamic_panel("y ~ lag(y, 1)", LARGE, **SWAPPED, collapse=True, max_lags=2), "swapped"),
        (lambda: jg.clustered_panel("y ~ lag(y, 1)", LARGE, **SWAPPED, cluster="t"), "swapped"),
        (lambda: jg.gmm(lambda theta, obs: obs["x"] - theta, SMALL, np.zeros(20_000)), "size of start"),
        (lambda: jg.iv("y ~ x", SMALL).profile("x", np.zeros(10**6)), "number of values"),
        (lambda: jg.simulate_grid(print, dict.fromkeys("abc", range(100))), "grid's points"),
        (lambda: jg.simulate_grid(print, {"a": itertools.count()}), r"grid\['a'\]"),
        (lambda: read_hypothesis(" + ".join(["x"] * 10_000), None, ["x"], None), "operations"),
    ],
)
def test_refused_before_allocating(call, named):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=named) as refusal:
            call()
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    assert "past the limit" in str(refusal.value)


def test_long_formulas_within_the_limits():
    expected = jg.iv("y ~ x", SMALL).params["x"]
    assert_allclose(jg.iv(f"y ~ I({' + '.join(['x'] * 290)})", SMALL).params.iloc[1], expected / 290)
    assert_allclose(jg.iv(f"y ~ {'I(x) + ' * 1500}a - a", SMALL).params.iloc[1], expected)


def test_the_manual_lists_every_limit():
    page = (Path(__file__).parents[2] / "docs" / "limits.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| [^|]+ \| ([\d,]+) \|", page, re.MULTILINE)
    assert {int(number.replace(",", "")) for number in listed} == {limit.most for limit in LIMITS.values()}


def test_what_cannot_fit_in_memory_is_named():
    with pytest.raises(MemoryError, match="fewer replications"):
        jg.simulate(lambda key: jg.random.normal(key, 10_000), 2 * 10**9)
    with pytest.raises(MemoryError, match="batch_size"):
        jg.simulate(lambda key: jg.random.normal(key, 10**6).mean(), 10, batch_size=2**24)
    with pytest.raises(ValueError, match="number of moments is 20,001"):
        jg.gmm(lambda theta, obs: (obs["y"] - theta[0]) * np.arange(20_001), {"y": np.arange(1e5)}, np.zeros(1))
