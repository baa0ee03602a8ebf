import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxgmm.core import Program
from jaxgmm.core.tracing import value_above_slopes
from jaxgmm.models import MomentFunction

RNG = np.random.default_rng(0)
N, M, D = 130, 7, 3
DATA = {"x": RNG.normal(size=(N, D)), "z": RNG.normal(size=(N, M)), "Z": RNG.normal(size=(N, D, M))}
DATA |= {"y": RNG.poisson(3, N), "w": RNG.uniform(1, 2, N)}
THETA, WEIGHTS = RNG.normal(size=D) / 3, RNG.uniform(size=N)


def error(t, o):
    return o["y"] - jnp.exp(o["x"] @ t)


PRODUCTS = {
    "error times instruments": lambda t, o: error(t, o) * o["z"],
    "a chain": lambda t, o: o["z"] * error(t, o) / jnp.cosh(t[0]) * o["w"] / o["w"] ** 2,
    "a list of scalars": lambda t, o: [(e := error(t, o)), *(e * z for z in o["z"])],
    "two equations": lambda t, o: jnp.concatenate([error(t, o) * o["z"], -(o["w"] - t[0]) * o["z"][1:]]),
    "an outer product": lambda t, o: jnp.outer(jnp.sin(t * o["x"]), o["z"]).ravel(),
    "compiled": jax.jit(lambda t, o: error(t, o) * o["z"]),
    "an error of length one": lambda t, o: error(t, o)[None] * o["z"],
}
OTHERS = {
    "a matrix of instruments": lambda t, o: o["Z"].T @ jnp.sin(t * o["x"]),
    "a sum over periods": lambda t, o: (o["Z"] * jnp.sin(t * o["x"])[:, None]).sum(axis=0),
    "a difference": lambda t, o: o["z"] * o["y"] - o["z"] * jnp.exp(o["x"] @ t),
    "a score": lambda t, o: error(t, o) * jax.grad(error)(t, o),
    "masked": lambda t, o: jnp.where(o["y"] > 2, error(t, o) * o["z"], 0),
    "powers": lambda t, o: error(t, o) ** jnp.arange(1, 4) - t,
    "constants": lambda t, o: jnp.array([t[0] - 1, 2.0, o["w"], o["y"] * o["y"], o["w"] / error(t, o)]),
    "a square": lambda t, o: (v := t * o["x"]) * v / (1 + v * v),
    "an inverse": lambda t, o: error(t, o) / (o["z"] * t[0]),
    "a repeated term": lambda t, o: jnp.concatenate([(g := error(t, o) * o["z"]), g + g, g[:2] * g[2:4]]),
    "single precision": lambda t, o: (o["x"] * t).astype(jnp.float32) * np.float32(2),
    "only data": lambda t, o: o["z"],
    "only parameters": lambda t, o: t,
    "a fixed combination": lambda t, o: (np.linspace(1, 2, len(t)) @ t - o["y"]) ** jnp.array([1, 3]),
    "a scalar product": lambda t, o: o["x"] @ t,
}


@pytest.mark.parametrize("function", (PRODUCTS | OTHERS).values(), ids=PRODUCTS | OTHERS)
def test_the_total_and_its_jacobian_are_those_of_the_rows(function):
    def by_rows(theta):
        return WEIGHTS @ jax.vmap(lambda obs: jnp.hstack([*jnp.atleast_1d(jnp.asarray(function(theta, obs)))]))(DATA)

    model, expected = MomentFunction(function, DATA, THETA), jax.jit(jax.jacfwd(by_rows))(THETA).T
    table = jax.jit(lambda theta: value_above_slopes(lambda t: model.total(t, WEIGHTS), theta, 0))(THETA)
    assert_allclose(table, np.vstack([by_rows(THETA), expected]), rtol=1e-11, atol=1e-11)
    assert_allclose(WEIGHTS @ model.cluster_sums(THETA), by_rows(THETA), rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("function", PRODUCTS.values(), ids=PRODUCTS)
def test_a_product_needs_no_array_of_rows_by_moments_by_parameters(function):
    model = MomentFunction(function, DATA, THETA)
    program = Program.of(jax.jacfwd(lambda theta: model.total(theta, WEIGHTS)), THETA)
    assert max(math.prod(x.shape) for step in program.operations for x in step.outputs if x.varies) < N * M * D
