import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxgmm import core, inference, models
from jaxgmm.core._factorisations import _cyclic_reduction, thin_qr

RNG = np.random.default_rng(0)


def test_a_tall_qr_has_the_values_and_derivatives_of_jaxs():
    matrix, change = RNG.normal(size=(2, 130, 3))
    found, expected = (jax.jit(lambda qr=qr: jax.jvp(qr, (matrix,), (change,)))() for qr in (thin_qr, jnp.linalg.qr))
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, atol=1e-13)


def test_its_basis_stays_orthonormal_when_columns_are_dependent_or_zero():
    x = RNG.normal(size=130)
    matrix = np.column_stack([x, 0 * x, 2 * x])
    basis, triangle = jax.jit(thin_qr)(matrix)
    assert_allclose(basis.T @ basis, np.eye(3), atol=1e-14)
    assert_allclose(basis @ triangle, matrix, atol=1e-13)


@pytest.mark.parametrize("reach", [1, 5, 20])
def test_cyclic_reduction_solves_a_tridiagonal_system(reach):
    below, above = RNG.uniform(-1, 1, (2, 20))
    below[::reach] = above[reach - 1 :: reach] = 0
    diagonal, right = RNG.uniform(2, 3, 20), RNG.normal(size=(20, 2))
    dense = np.diag(diagonal) + np.diag(below[1:], -1) + np.diag(above[:-1], 1)
    found = jax.jit(_cyclic_reduction, static_argnums=4)(below, diagonal, above, right, reach)
    assert_allclose(found, np.linalg.solve(dense, right), rtol=1e-12)


def test_replications_hold_no_call_that_cuda_takes_one_by_one():
    def replicate(z, y, x):
        fit = core.estimate(models.LinearIV(z[:, 0], z[:, 1:3], z[:, 1:]), estimator="one_step")
        effects = inference.average_effects(fit, lambda theta: z[:, None, 1:3] * theta, jnp.ones((200, 1), bool))
        return effects, models.EfficientPoissonFE(models.PoissonFE(y, x), jnp.zeros(1)).instruments

    shapes = (jax.ShapeDtypeStruct((2, *shape), "float32") for shape in [(200, 131), (30, 5), (30, 5, 1)])
    text = jax.export.export(jax.jit(jax.vmap(replicate)), platforms=["cuda"])(*shapes).mlir_module()
    assert "geqrf" in text
    assert not re.findall(r"gesvd|gtsv|orgqr.*tensor<2x13\dx", text)
