"""Effects on long graphs, against dummies."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxgmm.core import Effects
from jaxgmm.core.sampling._elimination import plan_elimination

RNG, ROW = np.random.default_rng(0), np.arange(1200)
CHAIN = [ROW // 2, ROW // 4 + ROW % 2]
GRAPHS = {
    "chain": CHAIN,
    "band": [ROW // 4, ROW // 8 + RNG.integers(3, size=1200)],
    "two chains and years": [CHAIN[0], CHAIN[1] + ROW // 600, RNG.integers(3, size=1200)],
    "chain on a core": [ROW // 2, np.where(ROW < 400, CHAIN[1], RNG.integers(100, 130, size=1200))],
}


@pytest.mark.parametrize("name", GRAPHS)
def test_residuals_are_those_on_dummies(name):
    """Zero weights cut the graph in places that the order of elimination does not know."""
    labels, rng = GRAPHS[name], np.random.default_rng(1)
    assert plan_elimination(labels[1], labels[0]) is not None
    effects = Effects(labels, [int(own.max()) + 3 for own in labels])
    dummies = np.hstack([np.eye(own.max() + 1)[own] for own in labels])
    values = rng.normal(size=(1200, 3)) * [1, 1, 0] + dummies @ rng.normal(size=(dummies.shape[1], 3)) + [0, 1e3, 0]
    weights = np.exp(2 * rng.normal(size=(2, 1200))) * (rng.random((2, 1200)) > [[0], [0.02]])
    with jax.enable_x64():
        found = np.asarray(jax.jit(jax.vmap(lambda w: effects.absorb(values, w)))(weights))
    for residuals, roots in zip(found, np.sqrt(weights)[..., None], strict=True):
        fitted = dummies @ np.linalg.lstsq(roots * dummies, roots * values)[0]
        assert_allclose(roots * residuals, roots * (values - fitted), atol=1e-8)


def test_a_chain_is_solved_at_once():
    workers, firms = CHAIN
    d, f = np.eye(600)[workers], np.eye(301)[firms]
    normal = f.T @ (f - d @ d.T @ f / 2)
    totals = normal @ RNG.normal(size=(301, 2))
    with jax.enable_x64():
        solved = jax.jit(lambda w: plan_elimination(firms, workers).inverse(w)(totals))(np.ones(1200))
    assert_allclose(normal @ np.asarray(solved), totals, atol=1e-10)


def test_well_connected_levels_get_no_plan():
    assert plan_elimination(RNG.integers(100, size=1200), ROW // 4) is None
    assert plan_elimination(ROW % 10, ROW // 10) is None
