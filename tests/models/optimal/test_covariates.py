"""The working models with covariates and with moving clusters, against dense NumPy."""

import jax
import numpy as np
import pytest
from numpy.linalg import inv, lstsq, solve
from numpy.testing import assert_allclose

from jaxgmm import inference
from jaxgmm.models import ClusteredPanel, MovingClusters, estimate_optimal
from jaxgmm.models.optimal._members import Covariances, Members
from jaxgmm.models.optimal._state_process import (
    Clippable,
    StateProcess,
    forecast_deviations,
    predict_effects,
    spectral_radius,
)

CLUSTER = np.repeat(np.arange(4), [1, 2, 3, 5])
N, T, K = len(CLUSTER), 5, 2


@pytest.fixture(scope="module")
def process():
    rng = np.random.default_rng(0)

    def covariances(size):
        shared, own = (root @ root.T for root in rng.normal(size=(2, size, size)))
        return Covariances(shared + own, shared)

    moments = Clippable(0.5, covariances(K), covariances(2 * K))
    drift, surprises = rng.normal(size=(2, N, T, K))
    return StateProcess(0.4 * rng.normal(size=(K, K)), drift, rng.normal(size=(N, 1, K)), surprises, moments, moments)


def test_effects_are_predicted_as_by_conditioning_the_clusters_normal_law(process):
    present = np.ones((N, T), bool)
    predicted = jax.jit(lambda: predict_effects(process, present, Members(CLUSTER, 4, present, float)))()
    for members in (np.flatnonzero(g == CLUSTER) for g in range(4)):
        same = np.eye(len(members))
        for t in range(T):
            loads = np.vstack([np.eye(K, 2 * K), *[np.eye(K, 2 * K, K)] * t])
            noise = np.diag(np.r_[0, np.ones(t)])
            parts = list(zip((same, 1 - same), process.used.units, process.used.shocks, strict=True))
            variance = sum(np.kron(pairs, loads @ a @ loads.T + np.kron(noise, b)) for pairs, a, b in parts)
            cross = sum(np.kron(pairs, a[K:] @ loads.T) for pairs, a, _ in parts)
            signals = np.hstack([process.initial[members], process.surprises[members, :t]]).ravel()
            assert_allclose(predicted[members, t].ravel(), cross @ solve(variance, signals), atol=1e-6)


def test_the_backward_pass_equals_running_the_var_forward(process):
    rng = np.random.default_rng(1)
    (state, effects), complete, endogenous = rng.normal(size=(2, N, T, K)), rng.random((N, T)) < 0.8, np.arange(K) == 1
    forecast = jax.jit(forecast_deviations)(process, state, effects, endogenous, complete)
    for i, t in np.argwhere(complete):
        path = [state[i, t]]
        for s in range(t, T):
            path.append(process.transition @ path[-1] + effects[i, t] + process.drift[i, s])
        now, *later = np.where(endogenous, path[1:], path[:-1])[complete[i, t:]]
        if later:
            assert_allclose(forecast[i, t], (len(later) / (len(later) + 1)) ** 0.5 * (now - np.mean(later, axis=0)))


def test_spectral_radius():
    matrices = np.array([[[0.5, 100], [0, 0.5]], [[0, -1.2], [1.2, 0]], [[0, 1], [0, 0]], [[0.3, 0.4], [1, -0.8]]])
    expected = np.abs(np.linalg.eigvals(matrices)).max(axis=1)
    assert_allclose(jax.jit(jax.vmap(spectral_radius))(matrices), expected, rtol=1e-4, atol=1e-12)


def test_a_large_sample_recovers_the_var():
    rng, cluster = np.random.default_rng(2), np.arange(20_000) // 5

    def shocks(variance, tau):
        return variance**0.5 * ((1 - tau) ** 0.5 * rng.normal(size=20_000) + tau**0.5 * rng.normal(size=4000)[cluster])

    w, effect = rng.normal(size=(20_000, 6)), shocks(2.0, 0.6)
    x = [5 + effect + shocks(1.0, 0.6)]
    for t in range(1, 6):
        x.append(0.6 * x[-1] + w[:, t] - 0.5 * w[:, t - 1] + effect + shocks(3.0, 0.3))
    x = np.dstack([np.column_stack(x), w])
    y = x.sum(axis=2) + effect[:, None] + np.column_stack([shocks(0.5, 0.4) for _ in range(6)])

    def nuisance(y, x):
        working = ClusteredPanel(y, x, ["predetermined", "exogenous"], cluster)
        return working.clipped(working.nuisance(np.ones(2)))

    found = {name: np.asarray(value).item() for name, value in jax.jit(nuisance)(y, x).items()}
    truth = {"root": 0.6, "sigma2_u": 0.5, "tau_u": 0.4, "sigma2_eps": 3, "tau_eps": 0.3}
    assert found == pytest.approx(truth | {"sigma2_d": 2, "tau_d": 0.6, "sigma2_q": 3, "tau_q": 0.6}, rel=0.1)


def dense_moving(y, x, z, clusters, endogenous_moves, correlated, rounds):
    used = ~np.isnan(y.sum(axis=1) + z.sum(axis=1))
    dy, dx, z = np.diff(y[used])[:, 0], np.diff(x[used], axis=1)[:, 0], z[used]
    shares = [(labels[:, None] == labels).astype(float) for labels in clusters[used].T]
    design = np.column_stack([np.ones(len(z)), z, correlated * shares[0] @ z / shares[0].sum(axis=1)[:, None]])
    forecast = design @ lstsq(design, dx)[0]
    together = (2 * shares[0] if endogenous_moves else shares[1] + shares[2]) - 2 * np.eye(len(z))
    theta = solve(forecast.T @ dx, forecast.T @ dy)
    for _ in range(rounds):
        m = dy - dx @ theta
        a, b = np.mean(m**2), correlated * (m @ together @ m) / np.sum(together**2)
        instruments = solve(a * np.eye(len(z)) + b * together, forecast)
        theta = solve(instruments.T @ dx, instruments.T @ dy)
    influence = (instruments * (dy - dx @ theta)[:, None]) @ inv(dx.T @ instruments)
    visited = [set(labels) for labels in clusters[used, 1:].tolist()]
    linked = np.array([[bool(mine & theirs) for theirs in visited] for mine in visited])  # eq. (1.6.36)
    return theta, influence.T @ linked @ influence, 2 * b / a


@pytest.fixture(scope="module")
def movers():
    rng = np.random.default_rng(3)
    clusters = np.where(rng.random((300, 3)) < 0.3, rng.integers(40, size=(300, 3)), rng.integers(40, size=(300, 1)))
    clusters[-5:, 1:] = [[1, 2], [2, 1], [1, 2], [1, 1], [2, 3]]  # the same move, its reverse, a stayer and a chain
    z = rng.normal(size=(300, 2)) + rng.normal(size=(40, 2))[clusters[:, 0]]
    u = rng.normal(size=(300, 2)) + rng.normal(size=(40, 2))[clusters[:, 1:], [0, 1]]
    x = np.dstack([z[:, :1] * [1, 2] + z[:, 1:] * [0, 1] + u, np.tile([0.0, 1.0], (300, 1))])
    y = x @ [0.5, 1] + u
    y[:10, 0], z[10:20, 1] = np.nan, np.nan
    return y, x, z, 1000 * clusters - 7


@pytest.mark.parametrize(("estimator", "endogenous_moves"), [("two_step", True), ("iterated", False)])
def test_moving_clusters_equal_the_dense_formulas(movers, estimator, endogenous_moves):
    @jax.jit
    def fit(correlated):
        working = MovingClusters(*movers, endogenous_moves=endogenous_moves, cluster_correlation=correlated)
        return estimate_optimal(working, estimator=estimator)

    for correlated in (True, False):
        result = fit(correlated)
        expected = dense_moving(*movers, endogenous_moves, correlated, 1 if estimator == "two_step" else 20)
        for found, dense in zip((result.fit.params, result.fit.cov, result.nuisance["tau_m"]), expected, strict=True):
            assert_allclose(found, dense, rtol=1e-7)
    if estimator == "two_step":  # resampling units would ignore the clusters, so it must not give standard errors
        draws = jax.jit(lambda fit: inference.bootstrap(fit, lambda draw: draw.params, jax.random.key(0), draws=2))
        assert np.isnan(draws(result.fit)).all()


def test_bad_arguments(movers):
    y, x, z, clusters = movers
    with pytest.raises(ValueError, match="need shapes"):
        MovingClusters(y, x, z, clusters[:, 1:])
    with pytest.raises(ValueError, match="integer labels"):
        MovingClusters(y, x, z, clusters / 2)
    with pytest.raises(ValueError, match="a regressor for each"):
        ClusteredPanel(y, x, ["exogenous"], np.arange(300))
    with pytest.raises(ValueError, match="each of kinds must be"):
        ClusteredPanel(y, x, ["exogenous", "lagged"], np.arange(300))
