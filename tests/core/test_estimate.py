import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxgmm import core, inference, models
from jaxgmm.core import Status

from support import DenseIV, count_data, iv_data, iv_model, jit

ESTIMATORS = ["one_step", "two_step", "iterated", "cue"]
VARIANCES = ["corrected", "uncorrected", "sandwich"]
DATA = iv_data()


def exponential(theta, obs):
    return (obs["y"] - jnp.exp(theta[0] + theta[1] * obs["x"])) * obs["z"]


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    ("clustered", "center", "lags"),
    [(False, False, 0), (True, True, 0), (False, True, 3)],
    ids=["robust", "cluster", "hac"],
)
def test_estimates_and_variances_equal_the_dense_formulas(estimator, clustered, center, lags):
    def run(model):
        fit = core.estimate(model, estimator=estimator, center=center, hac_lags=lags)
        return fit.params, [fit.with_covariance(kind).cov for kind in VARIANCES]

    params, variances = jit(run, iv_model(DATA, clustered))
    dense = DenseIV(DATA, clustered, center, lags)
    assert_allclose(params, dense.estimate(estimator), rtol=1e-7)
    for kind, variance in zip(VARIANCES, variances, strict=True):
        assert_allclose(variance, dense.variance(estimator, kind), rtol=1e-6, atol=1e-10)


def test_homoskedastic_cue_is_liml():
    y, x, z = DATA.y, DATA.X, DATA.Z
    both = np.c_[y, x[:, 2]]
    outside = [both.T @ (both - a @ np.linalg.lstsq(a, both)[0]) for a in (x[:, :2], z)]
    kappa = np.linalg.eigvals(np.linalg.solve(outside[1], outside[0])).min()
    blended = x - kappa * (x - z @ np.linalg.lstsq(z, x)[0])
    fit = jit(core.estimate, iv_model(DATA, False), estimator="cue", covariance="homoskedastic")
    assert_allclose(fit.params, np.linalg.solve(blended.T @ x, blended.T @ y), rtol=1e-8)


@pytest.mark.parametrize("estimator", ["two_step", "iterated"])
def test_the_optimiser_finds_the_closed_form(estimator):
    def run(linear):
        model = models.MomentFunction(
            lambda theta, obs: obs["z"] * (obs["y"] - obs["x"] @ theta),
            {"y": DATA.y, "x": DATA.X, "z": DATA.Z},
            np.zeros(3),
            weight=np.linalg.inv(DATA.Z.T @ DATA.Z),
            linear=linear,
        )
        return core.estimate(model, estimator=estimator).cov

    expected = DenseIV(DATA, clustered=False).variance(estimator, "corrected")
    assert_allclose(jit(run, False), expected, rtol=1e-6)
    assert_allclose(jit(run, True), expected, rtol=1e-6)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_batch_equals_a_loop_and_a_bad_sample_spares_the_rest(estimator):
    samples = [count_data(120, seed) for seed in range(5)]
    samples[1]["y"][3] = np.nan
    samples[3]["x"][:] = 1.0

    def run(data):
        fit = core.estimate(models.MomentFunction(exponential, data, np.zeros(2)), estimator=estimator)
        return fit.status, fit.params, fit.cov, inference.t_test(fit).pval

    batched = jax.jit(jax.vmap(run))(jax.tree.map(lambda *leaves: np.stack(leaves), *samples))
    looped = list(map(jax.jit(run), samples))
    assert batched[0].tolist() == [Status.OK, Status.NONFINITE, Status.OK, Status.UNIDENTIFIED, Status.OK]
    for together, apart in zip(batched[1:], list(zip(*looped, strict=True))[1:], strict=True):
        assert np.isnan(together[1::2]).all()
        assert_allclose(together, np.stack(apart), rtol=1e-8)


def test_failures_have_their_own_status():
    run = eqx.filter_jit(lambda model, center: core.estimate(model, center=center).status)
    five_clusters = core.Clustered(iv_model(DATA, False), np.arange(240) % 5)
    assert run(five_clusters, False) == Status.OK
    assert run(five_clusters, True) == Status.SINGULAR_WEIGHT
    repeated = models.LinearIV(DATA.y, DATA.X, np.c_[DATA.Z[:, :4], DATA.Z[:, 3]])
    assert run(repeated, False) == Status.SINGULAR_FIRST_WEIGHT
    assert run(models.LinearIV(DATA.y, DATA.X[:, [0, 1, 1]], DATA.Z), False) == Status.UNIDENTIFIED


def test_a_model_needs_only_its_cluster_sums():
    class Mean(core.Model):
        values: jax.Array
        start: jax.Array
        sizes: jax.Array

        def cluster_sums(self, theta):
            return self.values - theta

    values = np.random.default_rng(0).normal(size=(40, 1))
    model = core.Clustered(Mean(values, np.zeros(1), np.ones(40)), np.arange(40) // 10)
    fit = jit(core.estimate, model)
    assert_allclose(fit.params, values.mean())
    assert_allclose(jit(inference.by_group, fit).params[:, 0], values.reshape(4, 10).mean(axis=1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: core.estimate(models.LinearIV(DATA.y, DATA.Z, DATA.X)), "3 moments for 5 parameters"),
        (lambda: core.estimate(iv_model(DATA), estimator="2sls"), "estimator must be one of"),
        (lambda: core.estimate(iv_model(DATA), hac_lags=30), "hac_lags must be from 0 to 29"),
        (lambda: core.Clustered(iv_model(DATA, False), DATA.index - 1), "integers from 0"),
        (lambda: core.Clustered(iv_model(DATA, False), DATA.index[1:]), "each of 240 rows"),
        (lambda: jax.jit(lambda index: core.Clustered(iv_model(DATA, False), index))(DATA.index), "give n_clusters"),
        (lambda: models.LinearIV(DATA.y[1:], DATA.X, DATA.Z), "need shapes"),
    ],
)
def test_mistakes_in_the_call_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("estimator", ["two_step", "iterated", "cue"])
def test_a_moment_that_is_rounding_error_makes_the_weight_singular(estimator):
    z1, z2, u = np.random.default_rng(0).normal(size=(3, 200))
    cluster, ones = np.arange(200) // 10, np.ones(200)
    regressors = np.column_stack([ones, cluster == 3, z1 + z2 + u])
    instruments = np.column_stack([ones, cluster == 3, z1, z2])

    @jax.jit
    def status(y):
        model = core.Clustered(models.LinearIV(y, regressors, instruments), cluster)
        return core.estimate(model, estimator=estimator).status

    assert [status(mean + z1 + z2 + 2 * u) for mean in (0, 1e4)] == [core.Status.SINGULAR_WEIGHT] * 2
