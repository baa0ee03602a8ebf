"""The accelerators' forms of small algebra give what JAX's own operations do."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxgmm.core import for_platform
from jaxgmm.core.sampling._bandwidth import circle_for
from jaxgmm.core.tracing import equations, primitives

RNG = np.random.default_rng(0)


def rewritten(platform, function, *arrays):
    """Check the values, and return the new program."""
    program = jax.jit(for_platform(platform, function))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-11), program(*arrays), jax.jit(function)(*arrays))
    return program.trace(*arrays).jaxpr


@pytest.mark.parametrize("subscripts", ["ij,jk->ik", "i,i->", "i,j->ij", "ibj,klbj->bikl", "jbki,ijb->bk", "ijb,b->ij"])
def test_thin_products_are_plain_arithmetic(subscripts):
    sizes = {"i": 2, "j": 3, "k": 4, "l": 1, "b": 9}
    factors = [RNG.normal(size=[sizes[axis] for axis in axes]) for axes in subscripts.split("->")[0].split(",")]
    assert "dot_general" not in primitives(rewritten("gpu", lambda a, b: jnp.einsum(subscripts, a, b), *factors))


def test_wide_and_whole_products_and_all_on_a_cpu_are_left_alone():
    assert "dot_general" in primitives(rewritten("gpu", jnp.matmul, *RNG.normal(size=(2, 40, 40))))
    assert "dot_general" in primitives(rewritten("tpu", jnp.matmul, *np.full((2, 3, 3), 9, np.int8)))
    assert for_platform("cpu", jnp.matmul) is jnp.matmul


def test_loops_and_branches_are_rewritten_inside_and_short_loops_written_out():
    def function(matrix):
        short = jax.lax.scan(lambda v, row: (matrix @ v + row, v), matrix[0], matrix, reverse=True)
        long = jax.lax.fori_loop(0, 500, lambda _, v: jnp.tanh(matrix @ v), matrix[1])
        grown = jax.lax.while_loop(lambda v: v @ v < 99, lambda v: 2 * v, matrix[2])
        return short, long, jax.lax.cond(grown[0] > 0, lambda: matrix @ grown, lambda: grown @ matrix)

    program = rewritten("gpu", function, RNG.normal(size=(3, 3)) / 4)
    assert "dot_general" not in primitives(program)
    loops = [equation.params for equation in equations(program) if equation.primitive.name == "scan"]
    assert {loop["length"]: loop["unroll"] for loop in loops} == {3: 3, 500: 1}


@pytest.mark.parametrize("batch", [(), (2, 3)])
def test_small_factorisations_on_a_tpu(batch):
    def function(tall, square):
        solutions = [
            jax.lax.linalg.triangular_solve(square, tall.mT if left else tall, left_side=left, lower=low, transpose_a=t)
            for left, low, t in itertools.product([False, True], repeat=3)
        ]
        return jnp.linalg.qr(tall), jnp.linalg.cholesky(tall.mT @ tall), jnp.linalg.cholesky(-tall.mT @ tall), solutions

    arrays = RNG.normal(size=(*batch, 7, 4)), RNG.normal(size=(*batch, 4, 4)) + 4 * np.eye(4)
    assert not {"qr", "cholesky", "triangular_solve"} & primitives(rewritten("tpu", function, *arrays))


def test_a_circle_holds_a_series_twice_and_a_long_one_is_whole_blocks():
    periods = np.arange(1, 5000)
    circles = np.array([circle_for(int(count)) for count in periods])
    assert (2 * periods <= circles).all()
    assert (circles < 2.7 * periods).all()
    assert not (circles[periods > 256] % 128).any()
