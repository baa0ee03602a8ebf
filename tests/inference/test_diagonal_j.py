import functools
from itertools import product
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import comb

import jaxgmm as jg
from jaxgmm import core, inference, models
from jaxgmm.core import WeightedChi2
from jaxgmm.inference import adjusted_rand_index, diagonal_j, hansen_jagannathan, kmeans_groups, local_power

from support import DenseIV, iv_data, iv_model, jit

GROUPS = np.array([7, 2, 2, 7, -3])
KEY = jax.random.key(0)


def dense_test(dense, theta, weight, estimator_weight):
    """The statistic and the eigenvalues of Hayakawa's eq. (9)."""
    root = (np.eye(5) - dense.gamma @ dense.projection(estimator_weight)) @ np.linalg.cholesky(dense.omega(theta))
    return dense.total(theta) @ weight @ dense.total(theta), np.linalg.eigvalsh(root.T @ weight @ root)


def assert_matches(test, stat, weights):
    assert_allclose(test.stat, stat, rtol=1e-8)
    assert_allclose(test.weights, weights, rtol=1e-8, atol=1e-12)
    angles = np.linspace(0, np.pi, 200, endpoint=False)  # two weights: a χ²(2) radius and a uniform angle
    tail = np.exp(-stat / 2 / (weights[-1] * np.cos(angles) ** 2 + weights[-2] * np.sin(angles) ** 2)).mean()
    assert_allclose(test.pval, tail, rtol=1e-7)
    assert test.df == (2,)


@pytest.mark.parametrize(
    ("clustered", "options"),
    [
        (True, {"estimator": "one_step"}),
        (True, {"estimator": "cue", "covariance": "uncorrected", "center": True}),
        (False, {"estimator": "two_step", "hac_lags": 3}),
        (False, {"covariance": "homoskedastic"}),
    ],
)
def test_both_tests_match_dense_formulas(clustered, options):
    def run(model):
        fit = core.estimate(model, **options)
        return fit.params, diagonal_j(fit, GROUPS), hansen_jagannathan(fit)

    data = iv_data(invalid=0.1)
    theta, diagonal, distance = jit(run, iv_model(data, clustered))
    dense, theta = DenseIV(data, clustered, center=True, lags=options.get("hac_lags", 0)), np.asarray(theta)
    omega, first = dense.omega(theta), dense.first_weight
    efficient = options.get("estimator") in ("two_step", "cue")
    blocks = inv(omega * (GROUPS[:, None] == GROUPS))
    assert_matches(diagonal, *dense_test(dense, theta, blocks, inv(omega) if efficient else first))
    assert_matches(distance, *dense_test(dense, dense.solve(first), first, first))


@jax.jit
def iv_tests(y, x, z, groups):
    fit = core.estimate(models.LinearIV(y, x, z), center=True, covariance="uncorrected")
    return diagonal_j(fit, groups), inference.j_test(fit, at_estimate=True), diagonal_j(fit, groups, key=KEY)


def test_one_group_gives_hansens_test():
    data = iv_data(invalid=0.1)
    diagonal, hansen, _ = iv_tests(data.y, data.X, data.Z, np.zeros(5, int))
    assert_allclose([diagonal.stat, diagonal.pval], [hansen.stat, hansen.pval], rtol=1e-9)


def test_order_units_and_mixing_within_groups_do_not_matter():
    data, order = iv_data(invalid=0.1), np.array([3, 0, 4, 2, 1])
    mixing = (np.eye(5) + 0.3 * (GROUPS[:, None] == GROUPS)) * np.array([1e-8, 1, 1e6, 3, 1e9])
    plain = iv_tests(data.y, data.X, data.Z, GROUPS)[0]
    changed = iv_tests(1e5 * data.y, data.X, (data.Z @ mixing)[:, order], GROUPS[order])[0]
    assert_allclose([changed.stat, changed.pval], [plain.stat, plain.pval], rtol=1e-8)


def test_the_simulated_pvalue_is_near_the_computed_one():
    data = iv_data()
    computed, _, simulated = iv_tests(data.y, data.X, data.Z, GROUPS)
    assert simulated.distribution == "simulated weighted chi2"
    assert 0 < abs(simulated.pval - computed.pval) < 4 * np.sqrt(computed.pval * (1 - computed.pval) / 10_000)


def test_a_failed_fit_gives_nan():
    data = iv_data()
    computed, _, simulated = iv_tests(data.y, data.X, data.Z[:, [0, 1, 2, 3, 3]], GROUPS)
    assert np.isnan([computed.stat, computed.pval, simulated.pval, *computed.weights]).all()


def test_a_constant_weight_gives_the_textbook_distance():
    """Pricing errors under the inverse of the returns' second moments, which is also two-stage least squares."""
    data = iv_data(invalid=0.1)

    def run():
        arrays, weight = {"y": data.y, "x": data.X, "z": data.Z}, inv(data.Z.T @ data.Z / len(data.y))
        own = models.MomentFunction(
            lambda b, obs: obs["z"] * (obs["y"] - obs["x"] @ b), arrays, np.zeros(3), weight=weight, linear=True
        )
        return hansen_jagannathan(core.estimate(own, estimator="one_step"))

    dense = DenseIV(data, clustered=False, center=True)
    assert_matches(jit(run), *dense_test(dense, dense.estimate("one_step"), dense.first_weight, dense.first_weight))


def test_size_holds_with_more_moments_than_clusters():
    def replicate(key):
        z, (u, v) = jax.random.normal(key, (240, 70)), jax.random.normal(jax.random.fold_in(key, 1), (2, 240))
        x = z.sum(axis=1) + v
        model = core.Clustered(models.LinearIV(x + u, x[:, None], z), np.arange(240) // 4)
        fit = core.estimate(model, estimator="one_step")
        tests = diagonal_j(fit, np.arange(70) // 2), diagonal_j(fit, np.arange(70) // 65)
        return {"pval": tests[0].pval, "rank": (tests[0].weights > 1e-9).sum(), "singular": jnp.isnan(tests[1].pval)}

    run = jg.simulate(replicate, 200, device=jax.devices()[0])
    assert run.values["singular"].all()
    assert (run.values["rank"] == 59).all()
    assert run.rejection_rate("pval")[0] < 0.1


def test_size_holds_where_hansens_test_fails():
    def replicate(key):
        z, (u, v) = jax.random.normal(key, (100, 30)), jax.random.normal(jax.random.fold_in(key, 1), (2, 100))
        z = z + z[:, :1]
        x = z.sum(axis=1) + v
        fit = core.estimate(models.LinearIV(x + u, x[:, None], z), center=True, covariance="uncorrected")
        return {"diagonal": diagonal_j(fit, np.arange(30) // 3).pval, "hansen": inference.j_test(fit).pval}

    run = jg.simulate(replicate, 400, device=jax.devices()[0])
    assert 0.01 < run.rejection_rate("diagonal")[0] < 0.09
    assert run.rejection_rate("hansen")[0] > 0.2


@functools.cache
def population():
    rng = np.random.default_rng(0)
    root, weight = rng.normal(size=(2, 5, 8))
    return SimpleNamespace(gamma=rng.normal(size=(5, 2)), omega=root @ root.T, weight=weight @ weight.T, rng=rng)


def test_local_power_of_hansens_test_is_noncentral_chi2():
    p = population()
    drifts = np.array([np.zeros(5), p.gamma @ [3, -1], [4, 0, -2, 1, 0], [9, 9, 0, 0, 3]])
    residual = inv(p.omega) - inv(p.omega) @ p.gamma @ inv(p.gamma.T @ inv(p.omega) @ p.gamma) @ p.gamma.T @ inv(
        p.omega
    )
    expected = stats.ncx2.sf(stats.chi2.isf(0.1, 3), 3, np.einsum("ki,ij,kj->k", drifts[2:], residual, drifts[2:]))
    assert_allclose(jit(local_power, p.gamma, p.omega, drifts, alpha=0.1), [0.1, 0.1, *expected], rtol=1e-9)


@pytest.mark.parametrize("one_step", [False, True])
def test_local_power_matches_the_simulated_limit(one_step):
    p, drift = population(), np.array([4.0, 0, -2, 1, 0])
    weight = p.weight if one_step else inv(p.omega)
    leftover = np.eye(5) - p.gamma @ inv(p.gamma.T @ weight @ p.gamma) @ p.gamma.T @ weight
    form = leftover.T @ inv(p.omega * (GROUPS[:, None] == GROUPS)) @ leftover
    draws = np.random.default_rng(1).multivariate_normal(np.zeros(5), p.omega, 400_000)
    null, shifted = (np.sum(x @ form * x, axis=1) for x in (draws, draws + drift))
    power = jit(local_power, p.gamma, p.omega, drift, GROUPS, weight=p.weight if one_step else None)
    assert_allclose(power, (shifted > np.quantile(null, 0.95)).mean(), atol=0.006)


class Columns(core.Model):
    """Moments whose values are given: the first has a mean to estimate, and the others stay as they are."""

    values: jax.Array
    in_use: jax.Array
    start: jax.Array
    sizes: jax.Array

    linear = True

    @property
    def active(self):
        return self.in_use

    def cluster_sums(self, theta):
        return self.values.at[:, 0].add(-theta[0])


def _group(values, in_use, key, **options):
    fit = core.estimate(Columns(values, in_use, jnp.zeros(1), jnp.ones(len(values))), estimator="one_step")
    return kmeans_groups(fit, key, **options)


def group(values, in_use=(True,) * 9, key=KEY, **options):
    return np.asarray(jit(_group, values, np.array(in_use), key, **options))


def same_partition(first, second):
    return np.array_equal(first[:, None] == first, second[:, None] == second)


def planted(labels, noise, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(40, 9))[:, labels] + noise * rng.normal(size=(40, 9))
    return values - np.eye(9)[0] * values[:, 0].mean()


PLANTED = np.array([0, 1, 2, 0, 1, 2, 0, 0, 1])


def test_kmeans_finds_planted_groups_whatever_the_units():
    values = planted(PLANTED, 0.5) * 10.0 ** np.arange(-4, 5)
    assert same_partition(group(values), PLANTED)  # by default three groups, of at most 40 / 10


def test_kmeans_splits_groups_that_are_too_large_even_of_identical_moments():
    for noise, init in product((0.5, 0), ("k-means++", "partition")):
        labels = group(planted(np.array([0] * 7 + [1, 2]), noise), init=init)
        assert_array_equal(np.unique(labels), np.arange(labels.max() + 1))
        assert np.bincount(labels).max() <= 4
        assert not set(labels[:7]) & set(labels[7:])


def test_kmeans_leaves_out_inactive_moments_and_failed_fits():
    in_use = np.arange(9) % 4 != 3
    labels = group(planted(PLANTED, 0.5) * in_use, in_use)
    assert (labels[~in_use] == -1).all()
    assert same_partition(labels[in_use], PLANTED[in_use])
    assert_array_equal(group(planted(PLANTED, 0.5), np.arange(9) < 2)[2:], -1)
    assert_array_equal(group(planted(PLANTED, 0.5) * np.nan), -1)


def kmeans_loss(values, labels, distance, objective):
    def of_group(part):
        if distance == "euclidean" and objective == "pairwise":
            return np.sum((part[:, :, None] - part[:, None]) ** 2)
        if distance == "euclidean":
            return np.sum((part - part.mean(axis=1, keepdims=True)) ** 2)
        distances = 1 - np.corrcoef(stats.zscore(part).mean(axis=1), part.T)
        return distances[1:, 1:].sum() if objective == "pairwise" else distances[0, 1:].sum()

    return sum(of_group(values[:, labels == label]) for label in set(labels))


METHODS = [
    ("correlation", "centroid", "k-means++"),
    ("euclidean", "centroid", "partition"),
    ("correlation", "pairwise", "partition"),
    ("euclidean", "pairwise", "points"),
]


@pytest.mark.parametrize(("distance", "objective", "init"), METHODS)
def test_enough_restarts_find_the_best_of_all_partitions(distance, objective, init):
    values = planted(PLANTED, 0.8) * np.linspace(1, 4, 9) + np.arange(9) / 3
    partitions = (np.array([0, *rest]) for rest in product((0, 1), repeat=8) if any(rest))
    best = min(partitions, key=lambda labels: kmeans_loss(values, labels, distance, objective))
    found = group(values, n_groups=2, max_size=9, distance=distance, objective=objective, init=init, restarts=300)
    assert same_partition(found, best)


@pytest.mark.parametrize(("distance", "objective", "init"), METHODS)
def test_from_any_one_start_no_single_move_lowers_the_objective(distance, objective, init):
    options = {"n_groups": 3, "max_size": 9, "distance": distance, "objective": objective, "init": init, "restarts": 1}
    for seed in range(8):
        values = planted(PLANTED, 3, seed)
        labels = group(values, key=jax.random.key(seed), **options)
        assert set(labels) == {0, 1, 2}
        moves = (np.where(np.arange(9) == point, target, labels) for point, target in product(range(9), range(3)))
        lowest = min(kmeans_loss(values, moved, distance, objective) for moved in moves)
        assert lowest == pytest.approx(kmeans_loss(values, labels, distance, objective))


def test_adjusted_rand_index_matches_the_contingency_table():
    first, second = np.random.default_rng(0).integers(4, size=(2, 30))
    second[:12] = first[:12]
    table = stats.contingency.crosstab(first, second).count
    rows, columns = comb(table.sum(axis=1), 2).sum(), comb(table.sum(axis=0), 2).sum()
    chance = rows * columns / comb(30, 2)
    expected = (comb(table, 2).sum() - chance) / ((rows + columns) / 2 - chance)
    assert_allclose(jit(adjusted_rand_index, first, second), expected)
    for labels in (first, np.zeros(30, int), np.arange(30)):
        assert jit(adjusted_rand_index, labels, 5 - labels) == 1


def test_bad_arguments_are_refused():
    p = population()
    fit = jax.eval_shape(lambda: core.estimate(iv_model(iv_data())))
    calls = {
        "an integer for each of 5": lambda fit: diagonal_j(fit, np.zeros(4, int)),
        "but is float": lambda fit: diagonal_j(fit, np.zeros(5)),
        "distance must be": lambda fit: kmeans_groups(fit, KEY, distance="cosine"),
        "init must be": lambda fit: kmeans_groups(fit, KEY, init="random"),
        "objective must be": lambda fit: kmeans_groups(fit, KEY, objective="inertia"),
        "max_size must be": lambda fit: kmeans_groups(fit, KEY, max_size=0),
        "need shapes": lambda _: local_power(p.gamma, p.omega, np.zeros(4)),
        "weight must have": lambda _: local_power(p.gamma, p.omega, np.zeros(5), weight=np.eye(2)),
        "one length": lambda _: adjusted_rand_index(GROUPS, GROUPS[1:]),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            jax.eval_shape(call, fit)


def everything(key, dtype):
    z = jax.random.normal(key, (60, 9), dtype)
    fit = core.estimate(models.LinearIV(z[:, 0] + z[:, 1], z[:, 1:2], z[:, 1:]), covariance="uncorrected")
    groups = kmeans_groups(fit, key)
    test, identity = diagonal_j(fit, groups), jnp.eye(8, dtype=dtype)
    pvalues = test.pval, hansen_jagannathan(fit, key=key, draws=99).pval
    return *pvalues, WeightedChi2(test.weights).isf(0.05), local_power(identity[:, :1], identity, z[0, 1:], groups)


@pytest.mark.parametrize(("dtype", "x64"), [("float32", False), ("float32", True)])
def test_everything_batches_lowers_and_keeps_its_precision(dtype, x64):
    with jax.enable_x64(x64):
        batched = jax.jit(jax.vmap(lambda key: everything(key, dtype)))
        exported = jax.export.export(batched, platforms=["cuda", "tpu"])(jax.random.split(KEY, 2))
    assert {value.dtype.name for value in exported.out_avals} == {dtype}
    assert "callback" not in exported.mlir_module()
