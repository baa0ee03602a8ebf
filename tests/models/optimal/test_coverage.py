"""Recovery and coverage of the optimal-instrument estimators that the paper does not simulate.

Every panel is unbalanced. Results are arrays by (cluster_correlation on and off, two-step and iterated, parameter).
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgmm as jg
from jaxgmm.models import ClusteredAutoregression, ClusteredPanel, MovingClusters, estimate_optimal

G = 150
CLUSTER = np.repeat(np.arange(G), np.tile([1, 3, 8], G // 3))
KINDS = ("predetermined", "predetermined", "endogenous", "exogenous")


def correlated_normals(key, cluster, *shape):
    """Standard normals with correlation 0.5 within clusters; `cluster` may differ along the last axis of `shape`."""
    own, shared = (
        jax.random.normal(key, (*shape, size), jnp.float32).astype(float)
        for key, size in zip(jax.random.split(key), (cluster.shape[-1], cluster.shape[-1] // 4), strict=True)
    )
    return (own + jnp.take_along_axis(shared, jnp.broadcast_to(cluster, own.shape), -1)) / 2**0.5


def with_gaps(key, values):
    gaps = jax.random.uniform(key, values.shape[:2], jnp.float32) < 0.1
    return jnp.where(gaps.reshape(*gaps.shape, *[1] * (values.ndim - 2)), jnp.nan, values)


def all_variants(key, design, **options):
    build = design(key, **options)

    def both_estimators(correlated):
        working = build(correlated)
        fits = [estimate_optimal(working, estimator=estimator).fit for estimator in ("two_step", "iterated")]
        return {"estimate": jnp.stack([f.params for f in fits]), "error": jnp.stack([f.std_errors for f in fits])}

    return jax.lax.map(both_estimators, jnp.array([True, False]))


def autoregression(key):
    """Neither stationary nor homoskedastic, against the working model."""
    shock_key, gap_key = jax.random.split(key)
    effect, *shocks = correlated_normals(shock_key, CLUSTER, 9)
    y = [3 + effect + 2 * shocks[0]]
    for u in shocks[1:]:
        y.append(0.5 * y[-1] + effect + u * (0.5 + 0.5 * abs(effect)))
    y = with_gaps(gap_key, jnp.stack(y, axis=1))
    return lambda correlated: ClusteredAutoregression(y, CLUSTER, cluster_correlation=correlated)


def covariates(key):
    """y on its lag, a predetermined x, an endogenous v and a strictly exogenous w."""
    effect_key, shock_key, gap_key = jax.random.split(key, 3)
    effect, start = correlated_normals(effect_key, CLUSTER, 2)

    def advance(last, shocks):
        (y, x, v, w, last_u), (u, to_x, to_v, to_w) = last, shocks
        w = 0.5 * w + 0.3 * effect + to_w
        x = 0.5 * x + 0.3 * last_u + 0.2 * w + 0.3 * effect + to_x
        v = 0.5 * v + 0.5 * u + 0.3 * effect + to_v
        row = jnp.stack([0.5 * (y + x + v + w) + effect + u, y, x, v, w], axis=1)
        return (row[:, 0], x, v, w, u), row

    rows = jax.lax.scan(advance, (effect + start,) * 5, correlated_normals(shock_key, CLUSTER, 9, 4))[1]
    panel = with_gaps(gap_key, rows[2:].swapaxes(0, 1))
    y, x = panel[..., 0], panel[..., 1:]
    return lambda correlated: ClusteredPanel(y, x, KINDS, CLUSTER, cluster_correlation=correlated)


def movers(key, units=800, endogenous_moves=False, error=0.0):
    """A fifth of the units move each period. With `error` in y, another measure of y_0 is the instrument."""
    move_key, shock_key, noise_key, gap_key = jax.random.split(key, 4)
    first = jnp.arange(units) // 4
    draws = jax.random.uniform(move_key, (2, 2, units), jnp.float32)
    own, shared = jnp.split(
        jax.random.normal(shock_key, (4, units * 5 // 4), jnp.float32).astype(float) / 2**0.5, [units], 1
    )
    effect = own[0] + shared[0, first]
    clusters, y = [first], [effect + 2 * (own[1] + shared[1, first])]
    for t in (0, 1):
        moves = own[2 + t] > 0.6 if endogenous_moves else draws[0, t] < 0.2
        clusters.append(jnp.where(moves, (units // 4 * draws[1, t]).astype(first.dtype), clusters[-1]))
        y.append(0.5 * y[-1] + 0.5 * t + effect + own[2 + t] + shared[2 + t, clusters[-1]])
    noisy = jnp.stack([*y, y[0]], axis=1) + error * jax.random.normal(noise_key, (units, 4), jnp.float32).astype(float)
    noisy = noisy.at[:, 2:3].set(with_gaps(gap_key, noisy[:, 2:3]))
    x = jnp.dstack([noisy[:, :2], jnp.broadcast_to(jnp.arange(2.0), (units, 2))])
    data = (noisy[:, 1:3], x, noisy[:, 3:], jnp.stack(clusters, axis=1))
    return lambda on: MovingClusters(*data, endogenous_moves=endogenous_moves, cluster_correlation=on)


DESIGNS = {
    "autoregression": {"design": autoregression},
    "covariates": {"design": covariates},
    "random moves, measurement error": {"design": movers, "error": 0.5},
    "endogenous moves": {"design": movers, "endogenous_moves": True},
}


@pytest.mark.parametrize("name", DESIGNS)
def test_recovery_coverage_and_the_gain_from_clusters(name):
    replications = 120
    run = jg.simulate(all_variants, replications, seed=0, design=DESIGNS[name])
    errors, std_errors = run.values["estimate"] - 0.5, run.values["error"]  # every coefficient is 0.5
    ratios = errors / std_errors  # nearly normal, whereas exactly identified estimates have heavy tails
    assert (abs(ratios.mean(axis=0)) < 4 / replications**0.5).all()
    assert (abs(ratios.std(axis=0) - 1) < 4 / (2 * replications) ** 0.5).all()
    assert ((abs(ratios) < 1.96).mean(axis=0) > 0.95 - 4 * (0.95 * 0.05 / replications) ** 0.5).all()
    with_clusters, without = np.median(std_errors[..., 0], axis=0)
    assert (with_clusters < 0.97 * without).all()
    assert (without < 0.15).all()


@pytest.mark.parametrize("design", [autoregression, covariates, movers])
def test_float32_lowers_for_accelerators(design):
    def replicate(key):
        return estimate_optimal(design(key)(True), estimator="iterated").fit.std_errors

    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(replicate), platforms=["cuda", "tpu"])(jax.random.key(0))
    assert exported.out_avals[0].dtype == np.float32
    assert "callback" not in exported.mlir_module()
    assert "lapack" not in exported.mlir_module()
