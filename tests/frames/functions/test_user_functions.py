"""A user's function computes what it would on paper, or is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.frames.data import Table
from jaxgmm.frames.functions._jumps import may_jump
from jaxgmm.frames.functions._traced import trace_on_table
from jaxgmm.runtime import precision

ROW = np.arange(6)
DATA = pd.DataFrame({"a": ROW % 2 == 0, "b": ROW < 3, "k": ROW % 3, "big": 10**9 + ROW, "huge": 2**60 + ROW})
DATA = DATA.assign(holed=DATA.k.astype("Int64").mask(ROW == 5), year=2000 + DATA.k, small=np.int8(100 + ROW))
TABLE = np.array([1.0, 10.0, 100.0])


def look_up(index):
    return jnp.array(TABLE.tolist())[index]


def evaluate(function, dtype="float64", whole=False):
    with precision(dtype):
        traced, columns = trace_on_table("moment", function, np.zeros(2), Table.of(DATA), whole)
        return np.asarray(traced(jnp.zeros(2), jax.tree.map(jnp.asarray, columns)))


RIGHT = {
    "cube": (lambda t, o: o["big"] ** 3, DATA.big.astype(float) ** 3),
    "bytes": (lambda t, o: o["small"] * o["small"], (100 + ROW) ** 2),
    "sum of flags": (lambda t, o: o["a"] + o["b"], 1 * DATA.a + DATA.b),
    "difference": (lambda t, o: o["a"] - o["b"], 1 * DATA.a - DATA.b),
    "logic": (lambda t, o: ~o["a"] & o["b"], ~DATA.a & DATA.b),
    "logic and a sum": (lambda t, o: (o["a"] | o["b"]) + o["a"] + o["b"], 1 * (DATA.a | DATA.b) + DATA.a + DATA.b),
    "index and square": (lambda t, o: look_up(o["k"]) * o["big"] ** 3, TABLE[DATA.k] * DATA.big.astype(float) ** 3),
    "flag as index": (lambda t, o: look_up(o["a"] + o["b"]), TABLE[1 * DATA.a + DATA.b]),
    "long codes": (lambda t, o: o["big"] % 2, ROW % 2),
    "guarded": (lambda t, o: jnp.where(o["k"] < 2, look_up(o["k"] + 1), 0), np.array([10, 100, 0] * 2)),
    "clipped": (lambda t, o: jnp.array(TABLE.tolist()).at[o["k"] + 1].get(mode="clip"), np.array([10, 100, 100] * 2)),
}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("case", RIGHT)
def test_integers_and_booleans(case, dtype):
    function, expected = RIGHT[case]
    assert_allclose(evaluate(function, dtype), np.asarray(expected, float), rtol=1e-6)


def test_a_column_with_a_missing_value_still_indexes():
    assert_allclose(evaluate(lambda t, o: look_up(o["holed"]))[:5], TABLE[DATA.k][:5])


def test_the_slope_of_an_integer_power_at_zero_is_finite():
    with precision("float64"):
        traced, _ = trace_on_table("moment", lambda t, o: t ** o["k"], np.zeros(()), Table.of(DATA))
        assert jax.grad(traced)(0.0, {"k": jnp.zeros(())}) == 0


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, o: t[2] * o["k"], r"past the end.*\(2,\)"),
        (lambda t, o: t[-3] + o["k"], "past the end.*every row"),
        (lambda t, o: t[0] * look_up(o["k"] + 1), r"past the end.*\(3,\), in row 2"),
        (lambda t, o: jax.jit(lambda k: jnp.ones((2, 2))[k, 0])(o["k"]), "past the end"),
        (lambda t, o: jax.lax.fori_loop(0, 3, lambda i, s: s + t[i], 1.0 * o["k"]), "past the end"),
        (lambda t, o: jnp.take(jnp.array([1, 2]), o["k"]), "past the end"),
        (lambda t, o: look_up(o["year"] - 2000) * o["year"] ** 6, "overflows.*'year'"),
        (lambda t, o: ~o["a"] + ~o["b"], "'a', 'b' both with ~ and in a sum"),
    ],
)
def test_refusals(function, message, whole):
    with pytest.raises(ValueError, match=message):
        evaluate(function, whole=whole)


Y = {"y": np.random.default_rng(0).normal(size=500)}


def with_mean(second):
    return lambda theta, obs: jnp.array([obs["y"] - theta[0], second(obs["y"] - theta[0]) - theta[1]])


def test_a_jump_is_warned_of():
    with pytest.warns(jg.EstimationWarning, match=r"Moment 1 .* jumps as theta\[0\] moves.*sigmoid"):
        jg.gmm(with_mean(lambda e: e > 0), Y, [0.0, 0.5])


def test_kinks_and_smoothed_jumps_pass():
    fit = jg.gmm(with_mean(lambda e: jnp.where(e > 0, e, 0) + jax.nn.sigmoid(e / 0.01)), Y, [0.0, 0.5])
    assert not fit.notes


def test_a_step_function_is_not_just_called_unidentified():
    with pytest.raises(jg.EstimationError, match="not smooth"):
        jg.gmm(lambda theta, obs: (obs["y"] <= theta) - 0.5, {"y": 1e4 * (5 + Y["y"])}, 0.0)


def test_nor_is_a_threshold_in_a_poisson_mean():
    unit, t = np.divmod(np.arange(500), 5)
    data = {"id": unit, "t": t, "x": Y["y"], "c": np.random.default_rng(1).poisson(3 + 2 * (Y["y"] > 0))}

    def mean(theta, obs):
        return jnp.exp(theta[0] * (obs["x"] > theta[1]))

    with pytest.raises(jg.EstimationError, match=r"jumps as theta\[1\] moves"):
        jg.poisson_fe("c ~ x", data, unit="id", time="t", mean=mean, start=[0.5, 0.0])


@pytest.mark.parametrize(("limit", "expected"), [(1e-12, False), (0.5, True)])
def test_a_loop_that_stops_at_a_tolerance_is_not_searched_for_jumps(limit, expected):
    def halved(theta, obs):
        return jax.lax.while_loop(lambda x: (x[0] > limit) & (x[1] < 99), lambda x: (x[0] / 2, x[1] + 1), (theta, 0))[0]

    assert may_jump(jax.make_jaxpr(halved)(1.0, 1.0), 1) == expected
