import equinox as eqx
import jax
import numpy as np
import pytest
from count_support import count_grid, feedback_errors, feedback_moments, lag, last_observed, slope
from numpy.testing import assert_allclose

from jaxgmm import core, inference, models
from jaxgmm.inference import average_effects
from jaxgmm.models import AhnSchmidt, CountPanel, StationaryInstruments

Y, X = count_grid(gaps=0.1)
W = np.stack([lag(Y), X], axis=2)
THETA = np.array([0.3, 0.6])
WEIGHTS = np.random.default_rng(0).poisson(1, len(Y)).astype(float)


def feedback(y, w, **options):
    blocks = [models.GMMBlock(y, (2, None)), models.GMMBlock(w[..., 1], (1, None))]
    return CountPanel(y, w, blocks, feedback=1, presample=1, **options)


def evaluate(build):
    @jax.jit
    def run(y, w):
        model = build(y, w)
        return model.cluster_sums(THETA), model.total(THETA, WEIGHTS), model.active, model.first_covariance(WEIGHTS)

    sums, total, active, covariance = map(np.asarray, run(Y, W))
    assert_allclose(total, WEIGHTS @ sums, atol=1e-9)
    return sums[:, active], covariance[np.ix_(active, active)]


def in_order(columns):
    return columns[:, np.argsort((columns**2).sum(axis=0))]


@pytest.mark.parametrize("demean", [False, True])
def test_moments_are_those_written_out_on_an_unbalanced_panel(demean):
    sums, _ = evaluate(lambda y, w: AhnSchmidt(StationaryInstruments(feedback(y, w), w, demean=demean), start=THETA))
    expected = feedback_moments(THETA, Y, X, stationary=True, demean=demean, serial=True)
    assert_allclose(in_order(sums), in_order(expected), atol=1e-10)


def test_collapsing_sums_the_added_moments_and_their_first_weight_over_periods():
    def build(collapse):
        def model(y, w):
            panel = StationaryInstruments(feedback(y, w), w, collapse=collapse)
            return AhnSchmidt(panel, collapse=collapse, start=THETA)

        return evaluate(model)

    (sums, covariance), (collapsed, collapsed_covariance) = build(False), build(True)
    fold = np.repeat(np.eye(3), [3, 4, 2], axis=0)  # Δy from t = 2, Δx from t = 1, and u_T Δu at t = 2 and 3
    assert_allclose(collapsed[:, -3:], sums[:, -9:] @ fold, atol=1e-10)
    assert_allclose(collapsed_covariance[-3:, -3:], fold.T @ covariance[-9:, -9:] @ fold, atol=1e-9)
    u = feedback_errors(THETA, Y, X)
    z = np.nan_to_num(last_observed(u) + 0 * (u - lag(u)))[:, 2:4]
    assert_allclose(covariance[-2:, -2:], z.T @ (WEIGHTS[:, None] * z) * [[2, -1], [-1, 2]])


def test_earlier_residuals_complete_the_equal_covariance_restrictions():
    y, x = count_grid(gamma=0)
    model = jax.jit(lambda: AhnSchmidt(CountPanel(y, x[..., None], []), earlier=None, start=THETA[1:]))()
    added = np.asarray(eqx.filter_jit(AhnSchmidt.added_sums)(model, THETA[1:]))[:, model.in_use]
    u = y * np.exp(-THETA[1] * (x - x.mean()))
    products = np.column_stack([u[:, s] * u[:, t] for t in range(5) for s in range(t)])
    assert added.shape[1] == np.linalg.matrix_rank(np.hstack([added, np.diff(products)])) == 5 * 4 // 2 - 1


def test_a_change_that_every_unit_shares_is_no_instrument():
    trend = np.random.default_rng(0).normal(size=(len(Y), 1)) + 0.1 * np.arange(5)
    assert not jax.jit(lambda: StationaryInstruments(feedback(Y, W), trend).in_use)().any()


def test_own_functions_never_see_an_empty_cell():
    def h1(theta, x):
        return x[1] ** theta[1]

    def slopes(y, w):
        model = CountPanel(y, w, [models.GMMBlock(y)], h0=lambda theta, x: theta[0] * x[0], h1=h1)
        return model.level_residuals(THETA), jax.jacrev(model.total)(THETA, WEIGHTS), model.partial_effects(THETA)

    u, gamma, effects = jax.jit(slopes)(Y, np.stack([lag(Y), np.exp(X)], axis=2))
    assert_allclose(u, np.nan_to_num((Y - THETA[0] * lag(Y)) * np.exp(-THETA[1] * X)))
    assert_allclose(effects[..., 1], np.nan_to_num(THETA[1] * (Y - THETA[0] * lag(Y)) / np.exp(X)), atol=1e-15)
    assert np.isfinite(gamma).all()


def test_average_effects_are_the_sandwich_of_the_stacked_moments():
    clusters, complete = np.arange(len(Y)) // 3, ~np.isnan(W.sum(axis=2) + Y)
    subsets = np.stack([complete, complete & (X > 3), complete & False])

    @jax.jit
    def run(y, w):
        panel = feedback(y, w)
        fit = core.estimate(core.Clustered(panel, clusters), estimator="one_step")
        effects = average_effects(fit, lambda theta: panel.partial_effects(theta)[..., 1], subsets)
        return fit.params, effects, panel.cluster_sums(fit.params), fit.final.projection

    theta, effects, sums, projection = jax.device_get(run(Y, W))

    def conditions(unknowns):
        cells = unknowns[1] * (Y - unknowns[0] * lag(Y)) - unknowns[2:, None, None]
        return np.where(subsets[:2], cells, 0).sum(axis=2).T

    point = np.r_[theta, effects.values[:2]]
    assert_allclose(conditions(point).sum(axis=0), 0, atol=1e-9)
    bread = np.linalg.inv(np.vstack([np.eye(2, 4), slope(lambda at: conditions(at).sum(axis=0), point)]))
    stacked = np.hstack([sums @ projection.T, conditions(point)]).reshape(-1, 3, 4).sum(axis=1)
    assert_allclose(effects.cov[:2, :2], (bread @ stacked.T @ stacked @ bread.T)[2:, 2:], rtol=1e-6)
    assert np.isnan([effects.values[2], effects.std_errors[2]]).all()


def test_a_runaway_or_an_overflow_is_a_status_and_spares_the_batch():
    y, x = count_grid(gamma=0)

    def fit(y, x, start):
        blocks = [models.GMMBlock(x, (1, 1))]
        result = core.estimate(CountPanel(y, x[..., None], blocks, start=start), estimator="one_step")
        return result.status, result.params[0]

    separated = (y > 0).astype(float)
    status, beta = jax.jit(jax.vmap(fit))(np.stack([y] * 3), np.stack([x, separated, x]), np.array([[0.0], [0], [900]]))
    assert status[0] == core.Status.OK
    assert beta[0] == pytest.approx(0.5, abs=0.15)
    assert status[1] != core.Status.OK
    assert status[2] == core.Status.NONFINITE
    assert np.isnan(beta[1:]).all()


def test_everything_lowers_for_accelerators_and_stays_in_float32():
    def replicate(y, w):
        panel = feedback(y, w)
        fit = core.estimate(AhnSchmidt(StationaryInstruments(panel, w), demean=True, earlier=1), estimator="one_step")
        effects = average_effects(fit, panel.partial_effects, panel.complete)
        return fit.params, effects.cov, inference.serial_correlation(fit, 2).stat

    shapes = (jax.ShapeDtypeStruct((2, *array.shape), "float32") for array in (Y, W))
    exported = jax.export.export(jax.jit(jax.vmap(replicate)), platforms=["cuda", "tpu"])(*shapes)
    assert "callback" not in exported.mlir_module()
    assert {str(output.dtype) for output in exported.out_avals} == {"float32"}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: CountPanel(Y, W, [], feedback=3), "feedback must be from 0 to 2"),
        (lambda: CountPanel(Y, W, [], feedback=1, h1=lambda theta, x: 1.0), "0 with h0 or h1"),
        (lambda: CountPanel(Y, W, [], start=[0.0]), "an entry for each parameter"),
        (lambda: CountPanel(Y, W, [models.GMMBlock(Y, equation="level")]), "StationaryInstruments"),
        (lambda: CountPanel(Y, W, [], h1=lambda theta, x: x).level_residuals(THETA), "one number"),
        (lambda: StationaryInstruments(feedback(Y, W), X[:, 1:]), "the panel's shape"),
        (lambda: AhnSchmidt(CountPanel(Y[:, :2], W[:, :2], [])), "three periods"),
        (lambda: AhnSchmidt(models.LinearIV(Y[:, 0], Y, Y)), "DynamicPanel or CountPanel"),
        (lambda: core.estimate(feedback(Y, W), covariance="homoskedastic"), "no homoskedastic"),
    ],
)
def test_misuse_is_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jax.eval_shape(build)
