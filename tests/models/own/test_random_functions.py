"""Random moment functions: the shortcuts must be as right, and as accurate, as plain vmap and jacfwd.

The truth comes from NumPy in extended precision, with complex steps for the slopes.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxgmm import core, models
from jaxgmm.core.tracing import prepared, value_above_slopes

N, T = 1000, 4
LEVELS = {"float32": 500.0, "float64": 1e7}  # of the columns with a large mean
CONTRASTS = np.array([[1, -1, 0, 0], [1, 1, -1, -1], [0, 1, -2, 1], [3, -1, -1, -1]], "float32")
# As the labelled calls compile. By default jaxlib 0.10.2 gets some float32 sums of broadcast products wrong.
compiled = partial(
    jax.jit, compiler_options={"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
)

# Each takes the array module, θ and a row. All are of order one, most of them after large numbers cancel.
SCALARS = [
    lambda xp, t, o: o["y"] - t[0],
    lambda xp, t, o: -t[0] + o["y"] - t[1] * o["x"],
    lambda xp, t, o: o["p"] * o["y"] - o["p"] * t[0],
    lambda xp, t, o: o["ys"].mean() - t[0],
    lambda xp, t, o: xp.array([o["y"], -t[0], t[2]]).sum(),
    lambda xp, t, o: CONTRASTS[1] @ (o["ys"] - t[1] * o["xs"]),
    lambda xp, t, o: xp.where(xp.isnan(o["gap"]), 0, o["gap"] - t[0]),
    lambda xp, t, o: xp.where(o["p"].real > 0, t[1] * xp.log(o["p"]), 0),
    lambda xp, t, o: xp.exp(o["xs"][:2] @ t[1:]),
    lambda xp, t, o: o["p"],
    lambda xp, t, o: t[2],
]
VECTORS = [
    lambda xp, t, o: o["ys"] - t[0],
    lambda xp, t, o: CONTRASTS @ (o["ys"] + t[2] * o["xs"]),
    lambda xp, t, o: (CONTRASTS * (o["ys"] - t[1])).sum(axis=1),
    lambda xp, t, o: o["xs"] * o["y"] - o["xs"] * t[0],
    lambda xp, t, o: xp.array([1, o["x"], o["p"], o["x"] ** 2]),
    lambda xp, t, o: o["xs"],
]
OPERATIONS = [
    lambda xp, a, b: a + b,
    lambda xp, a, b: a - b,
    lambda xp, a, b: a * b,
    lambda xp, a, b: -(b * a),
    lambda xp, a, b: a / (2 + xp.sin(b)),
    lambda xp, a, b: a**2 - b,
    lambda xp, a, b: xp.tanh(a) * xp.sqrt(1 + b * b),
]
ASSEMBLIES = [
    lambda xp, s, u, v: xp.concatenate([s * u, v]),
    lambda xp, s, u, v: xp.array([s, s * u[0], s * u[1], u @ v]),
    lambda xp, s, u, v: xp.append(xp.outer(u, v[:2]).T.ravel(), s),
    lambda xp, s, u, v: xp.stack([u * s / 3, -v]).reshape(-1),
    lambda xp, s, u, v: xp.hstack([s, xp.cumsum(u), (u * v)[::2]]),
]


def random_function(rng):
    def expression(leaves, depth):
        if not depth:
            return rng.choice(leaves)
        operation, left = rng.choice(OPERATIONS), expression(leaves, rng.integers(depth))
        right = expression(SCALARS if rng.random() < 0.5 else leaves, rng.integers(depth))
        return lambda xp, t, o: operation(xp, left(xp, t, o), right(xp, t, o))

    assemble = rng.choice(ASSEMBLIES)
    parts = [expression(leaves, rng.integers(3)) for leaves in (SCALARS, VECTORS, VECTORS)]
    return lambda xp, t, o: assemble(xp, *(part(xp, t, o) for part in parts))


def sample(rng, dtype):
    level = LEVELS[dtype]
    data = {"y": level + rng.normal(size=N), "ys": level + rng.normal(size=(N, T)), "xs": rng.normal(size=(N, T))}
    data |= {"x": rng.normal(size=N), "p": rng.poisson(1, N)}
    data["gap"] = np.where(rng.random(N) < 0.2, np.nan, level + rng.normal(size=N))
    return {name: values.astype(dtype) for name, values in data.items()}, np.array([level + 0.1, 0.3, -0.2], dtype)


def exact_rows(function, theta, data):
    """Return each row's value above its slopes."""
    step, points = np.longdouble(1e-40), np.array(theta, np.clongdouble) + 1e-40j * np.eye(3)
    columns = {name: values.astype(np.longdouble) for name, values in data.items()}
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    with np.errstate(all="ignore"):
        values = np.array([[function(np, point, row) for point in points] for row in rows], np.clongdouble)
    return np.concatenate([values[:, :1].real, values.imag / step], axis=1)


@pytest.mark.parametrize("dtype", LEVELS)
@pytest.mark.parametrize("seed", range(12))
def test_totals_and_jacobians_are_as_accurate_as_the_plain_sum(seed, dtype):
    rng = np.random.default_rng(seed)
    function, (data, theta), weights = random_function(rng), sample(rng, dtype), rng.poisson(1, N).astype(dtype)

    def moments(theta, obs):
        return function(jnp, theta, obs)

    @compiled
    def tables(theta, data, weights):
        sums = core.Moments(models.MomentFunction(moments, data, theta), core.Independent(), weights)
        in_the_search = prepared(lambda theta: value_above_slopes(sums.total, theta, 0), theta)[0](theta)
        plain = jax.vmap(lambda obs: jnp.vstack([moments(theta, obs), jax.jacfwd(moments)(theta, obs).T]))(data)
        return plain, in_the_search, jnp.vstack([sums.total(theta), sums.jacobian(theta).T])

    with jax.enable_x64(dtype == "float64"):
        plain, *shortcuts = map(np.asarray, tables(theta, data, weights))
    exact, weights = exact_rows(function, theta, data), weights[:, None, None]
    row_errors, truth = weights * (plain - exact), (weights * exact).sum(axis=0)
    # What the rows' own rounding adds up to, and the rounding of any sum of N numbers.
    allowed = np.abs(row_errors.sum(axis=0)) + 4 * np.linalg.norm(row_errors, axis=0)
    allowed += N**0.5 * np.finfo(dtype).eps * np.abs(weights * exact).sum(axis=0)
    for table in shortcuts:
        assert table.dtype == dtype
        assert (np.abs(table - truth) <= allowed).all()


@compiled
def one_step(model):
    return core.estimate(model, estimator="one_step")


class Plain(core.Model):
    function: object = eqx.field(static=True)
    data: dict
    start: jax.Array
    sizes: jax.Array

    def cluster_sums(self, theta):
        return jax.vmap(self.function, (None, 0))(theta, self.data)


@pytest.mark.parametrize("dtype", LEVELS)
@pytest.mark.parametrize("seed", range(2))
def test_fits_are_those_of_the_plain_sum(seed, dtype):
    rng = np.random.default_rng(seed)
    function, (data, theta) = random_function(rng), sample(rng, dtype)
    mean = exact_rows(function, theta, data)[:, 0].mean(axis=0).astype(dtype)

    def moments(theta, obs):  # the first three identify θ, whatever was drawn
        error = obs["y"] - theta[0]
        known = jnp.array([error, error**2 - 0.7 - theta[1], obs["x"] - 0.2 - theta[2]])
        return jnp.concatenate([known, function(jnp, theta, obs) - mean])

    with jax.enable_x64(dtype == "float64"):
        both = models.MomentFunction(moments, data, theta), Plain(moments, data, theta, jnp.ones(N, dtype))
        fit, plain = jax.device_get([one_step(model) for model in both])
        assert fit.ok
        assert plain.ok
        assert (np.abs(fit.params - plain.params) <= 10 * np.finfo(dtype).eps ** 0.5 * plain.std_errors).all()
        assert_allclose(fit.std_errors, plain.std_errors, rtol=10 * np.finfo(dtype).eps ** 0.5)


@pytest.mark.parametrize(("dtype", "level"), [("float32", 3), ("float32", 10), ("float64", 1e6)])
def test_a_mean_and_a_variance_converge_whatever_the_level(dtype, level):
    y = (level + np.random.default_rng(0).normal(size=20_000)).astype(dtype)
    with jax.enable_x64(dtype == "float64"):
        model = models.MomentFunction(lambda t, y: [y - t[0], (y - t[0]) ** 2 - t[1]], y, np.array([level + 0.3, 1.5]))
        params = eqx.filter_jit(core.estimate)(model).params
    assert_allclose(params, [y.mean(dtype=float), y.var(dtype=float)], rtol=0, atol=0.005 / np.sqrt(20_000))
