"""Static panels, Hausman's test and the exogeneity test, against dense regressions with a dummy for each unit."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import inv, lstsq, pinv
from numpy.testing import assert_allclose, assert_array_equal

from jaxgmm import core
from jaxgmm.core import Status
from jaxgmm.models import StaticPanel, hausman, strict_exogeneity

from support import jit

N, T, DRAWS = 40, 5, 19
CLUSTERS = np.arange(N) * 3 // 5


@pytest.fixture(scope="module")
def panel():
    """Unbalanced, with gaps, an empty unit, a unit seen once, and regressors missing where the outcome is not."""
    rng = np.random.default_rng(0)
    effect = rng.normal(size=(N, 1))
    x = rng.normal(size=(N, T, 2)) + 0.3 * effect[..., None]
    y = x @ [1, -1] + 0.6 * np.roll(x[..., 0], -1, axis=1) + effect + rng.normal(size=(N, T))
    y[rng.uniform(size=y.shape) < 0.1], x[rng.uniform(size=x.shape) < 0.04] = np.nan, np.nan
    y[0], y[1, 1:] = np.nan, np.nan
    return SimpleNamespace(y=y, x=x)


def stack(y, x, kind, theta=None):
    """Return the transformed y and x of the complete rows, and each row's unit."""
    data = np.dstack([y, x])
    unit, period = np.nonzero(~np.isnan(data).any(axis=2))
    rows, dummies = data[unit, period], (unit[:, None] == np.unique(unit)).astype(float)
    if kind == "first_difference":
        follows = (np.diff(unit) == 0) & (np.diff(period) == 1)
        rows, unit = np.diff(rows, axis=0)[follows], unit[1:][follows]
    elif kind == "between":
        rows, unit = pinv(dummies) @ rows, np.unique(unit)
    elif kind != "pooled":
        rows = rows - (1 if kind == "within" else theta[unit, None]) * (dummies @ pinv(dummies) @ rows)
    return rows[:, 0], rows[:, 1:], unit


def regress(y, x, cluster):
    """Return the coefficients and each cluster's influence on them."""
    params = lstsq(x, y)[0]
    return params, (cluster == np.arange(N)[:, None]) @ (x * (y - x @ params)[:, None]) @ inv(x.T @ x)


def wald(params, influence):
    return params @ inv(influence.T @ influence) @ params


def one_step(y, x, kind):
    return core.estimate(core.Clustered(StaticPanel(y, x, kind), CLUSTERS), estimator="one_step")


@pytest.mark.parametrize("kind", ["within", "first_difference", "pooled", "between"])
def test_each_model_is_least_squares_with_clustered_errors(panel, kind):
    fit = jit(one_step, panel.y, panel.x, kind)
    y, x, unit = stack(panel.y, panel.x, kind)
    params, influence = regress(y, x, CLUSTERS[unit])
    assert_allclose(fit.params, params, rtol=1e-10)
    assert_allclose(fit.cov, influence.T @ influence, rtol=1e-9)


def test_random_effects_and_both_hausman_tests_with_a_regressor_constant_within_units(panel):
    x = np.dstack([panel.x, np.ones((N, T)), np.linspace(0, 1, N)[:, None].repeat(T, 1)])

    def run(y, x):
        fit = one_step(y, x, "random")
        return fit, hausman(fit), hausman(fit, robust=False), hausman(fit, compare=np.arange(4) == 1)

    assert np.isnan(jit(run, panel.y, x)[2].pval)  # by the formula below, this outcome's contrast is −155
    rng = np.random.default_rng(2)
    y = np.where(np.isnan(panel.y), np.nan, rng.normal(size=(N, T)) + rng.normal(size=(N, 1)))  # the null holds
    fit, robust, classical, partial = jit(run, y, x)
    y_all, x_all, unit = stack(y, x, "pooled")
    same_unit = (unit[:, None] == unit).astype(float)
    means, n, units = same_unit / same_unit.sum(axis=1), len(unit), len(set(unit))
    y_within, x_within, _ = stack(y, panel.x, "within")
    error = lstsq(x_within, y_within)[1][0] / (n - units - 2)
    form = means - means @ x_all @ pinv(means @ x_all)  # the between sum of squares is y'form y
    effect = (y_all @ form @ y_all - error * np.trace(form)) / np.trace(form @ same_unit)
    components = fit.model.inner.components
    assert_allclose(components[:2], [error, effect], rtol=1e-10)
    weight = inv(error * np.eye(n) + effect * same_unit)
    assert_allclose(fit.params, inv(x_all.T @ weight @ x_all) @ x_all.T @ weight @ y_all, rtol=1e-9)

    y_gls, x_gls, _ = stack(y, x, "random", np.asarray(components.theta))
    for test, added in ((robust, x_within), (partial, x_within[:, 1:])):
        params, influence = regress(y_gls, np.c_[x_gls, added], CLUSTERS[unit])
        assert_allclose([test.stat, test.df[0]], [wald(params[4:], influence[:, 4:]), added.shape[1]], rtol=1e-8)
    random_cov = lstsq(x_gls, y_gls)[1][0] / (n - 4) * inv(x_gls.T @ x_gls)
    gap = lstsq(x_within, y_within)[0] - np.asarray(fit.params[:2])
    expected = gap @ inv(error * inv(x_within.T @ x_within) - random_cov[:2, :2]) @ gap
    assert_allclose([classical.stat, classical.df[0]], [expected, 2], rtol=1e-8)


def literal_test(y, x, w, kind, shifts, cluster):
    """One regression a shift. Return δ and the influences on it."""
    results = []
    for shift in shifts:
        moved = np.pad(w, ((0, 0), (T, T), (0, 0)), constant_values=np.nan)[:, T + shift : 2 * T + shift]
        outcome, design, unit = stack(y, np.dstack([x, moved]), kind)
        params, influence = regress(outcome, design, cluster[unit])
        results.append((params[x.shape[2] :], influence[:, x.shape[2] :]))
    return results


@pytest.mark.parametrize(
    ("kind", "form", "shifts", "columns", "clustered"),
    [
        ("within", "sup", None, 2, False),
        ("first_difference", "sum", (-2, 1, 2), 1, True),
        ("within", "joint", (-1, 1), 2, True),
    ],
)
def test_the_bootstrap_equals_the_papers_refits(panel, kind, form, shifts, columns, clustered):
    y, x, w, key = panel.y, panel.x, panel.x[..., :columns], jax.random.key(3)
    cluster = CLUSTERS if clustered else np.arange(N)
    options = {"transform": kind, "form": form, "shifts": shifts, "draws": DRAWS}
    test = jit(
        lambda y, x, w: strict_exogeneity(y, x, key, variables=w, clusters=CLUSTERS if clustered else None, **options),
        *(y, x, w),
    )
    assert test.shifts == (shifts or (-3, -2, -1, 1, 2, 3))

    def statistics(outcome):
        parts = literal_test(outcome, x, w, kind, test.shifts, cluster)
        each = [wald(*part) for part in parts]
        joint = wald(*map(np.hstack, zip(*parts, strict=True)))
        return [{"sup": max(each), "sum": sum(each), "joint": joint}[form], *each]

    level = y - x @ lstsq(*stack(y, x, kind)[1::-1])[0]
    residuals = level - np.ma.masked_invalid(level).mean(axis=1).filled(0)[:, None]
    size = (cluster.max() + 1,)
    multipliers = [np.asarray(jax.random.normal(jax.random.fold_in(key, b), size, jnp.float32)) for b in range(DRAWS)]
    sample = np.array(statistics(y))
    draws = np.array([statistics(y - residuals + residuals * e[cluster, None]) for e in multipliers])
    assert_allclose([test.stat, *test.wald], sample, rtol=1e-8)
    assert_allclose([test.pval, *test.pvals], (1 + (draws >= sample).sum(axis=0)) / (1 + DRAWS), rtol=1e-6)
    assert test.wooldridge.stat == test.wald[test.shifts.index(1)]

    left, reached = list(range(1, len(sample))), 0
    while left:
        top = max(left, key=sample.__getitem__)
        reached = max(reached, (1 + (draws[:, left].max(axis=1) >= sample[top]).sum()) / (1 + DRAWS))
        assert_allclose(test.sequential_pvals[top - 1], reached, rtol=1e-6)
        left.remove(top)

    parts = literal_test(y, x, w, kind, test.shifts, cluster)
    assert_allclose(test.coefficients, [params for params, _ in parts], rtol=1e-8)
    assert_allclose(test.std_errors, [np.linalg.norm(influence, axis=0) for _, influence in parts], rtol=1e-8)


def test_bad_samples_fail_alone_and_units_do_not_matter():
    rng = np.random.default_rng(1)
    y, x = rng.normal(size=(N, T)), rng.normal(size=(N, T, 1))
    trend, effect = np.arange(T)[:, None] + 0 * x, rng.normal(size=(N, 1))
    one_long_unit = np.where((np.arange(N) < 1)[:, None, None] | (np.arange(T) < 4)[:, None], x, np.nan)
    samples = [
        (y, x, Status.OK),
        (1e-6 * (y + 1e3 * effect), 1e8 * (x + 1e3 * effect[..., None]), Status.OK),
        (y, one_long_unit, Status.OK),
        (y, effect[..., None] + 1e-16 * x, Status.SINGULAR_FIRST_WEIGHT),
        (y, trend, Status.UNIDENTIFIED),
        (2 * x[..., 0] + effect, x, Status.SINGULAR_WEIGHT),
        (np.where(y > 2, np.inf, y), x, Status.NONFINITE),
    ]
    ys, xs, statuses = map(np.array, zip(*samples, strict=True))
    tests = jit(jax.vmap(lambda y, x: strict_exogeneity(y, x, jax.random.key(0), draws=DRAWS)), ys, xs)
    assert_array_equal(tests.status, statuses)
    assert_array_equal(np.isnan([tests.stat, tests.pval]), [statuses != Status.OK] * 2)
    assert_allclose(tests.wald[1], tests.wald[0], rtol=1e-8)
    assert_array_equal(np.isnan(tests.wald[2]), [True, False, False, False, False, True])  # one unit has no variance
    assert tests.stat[2] == np.nanmax(tests.wald[2])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_everything_lowers_for_accelerators_and_keeps_its_precision(dtype):
    def replicate(key):
        data = jax.random.normal(key, (N, T, 3), dtype)
        y, x = data[..., 0], data[..., 1:]
        fit, test = one_step(y, x, "random"), strict_exogeneity(y, x, key, transform="first_difference", form="joint")
        hausmans = hausman(fit, inference="fixed_g").pval, hausman(fit, robust=False).pval
        return fit.cov, hausmans, test.stat, test.pval, test.sequential_pvals, test.std_errors

    keys = jax.random.split(jax.random.key(0), 2)
    exported = jax.export.export(jax.jit(jax.vmap(replicate)), platforms=["cuda", "tpu"])(keys)
    assert {value.dtype.name for value in exported.out_avals} == {dtype}
    assert "callback" not in exported.mlir_module()


def test_bad_arguments_are_refused():
    y, x, key = np.zeros((N, T)), np.zeros((N, T, 1)), jax.random.key(0)
    for call, message in [
        (lambda: StaticPanel(y, y), "need shapes"),
        (lambda: StaticPanel(y, x, "fixed"), "kind must be"),
        (lambda: hausman(one_step(y, x, "within")), "kind='random'"),
        (lambda: strict_exogeneity(y[:, :2], x[:, :2], key), "too short"),
        (lambda: strict_exogeneity(y, x, key, shifts=[4]), "too short for shift 4"),
        (lambda: strict_exogeneity(y, x, key, shifts=[0, 1]), "other than 0"),
        (lambda: strict_exogeneity(y, x, key, variables=y), "variables needs shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            jax.eval_shape(call)
