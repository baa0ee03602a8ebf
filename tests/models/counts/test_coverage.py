"""Recovery and coverage of the variants that no published table covers. A tenth of the cells are missing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr

import jaxgmm as jg
from jaxgmm import core, inference, models
from jaxgmm.inference import average_effects
from jaxgmm.models import AhnSchmidt, CountPanel, StationaryInstruments

UNITS, PERIODS, REPLICATIONS = 1000, 5, 120
RHO, TREND = 0.5, 0.2 * np.arange(PERIODS)


def draw(key, outcome, respond=0.0):
    """Return y, its lag and x, which is AR(1), shifts with the effect η, and may respond to the last y.

    `outcome(key, t, last_y, x, shock, η)` draws y, where `shock` is the innovation of x.
    """
    first_key, gap_key, key = jax.random.split(key, 3)
    eta, x = jax.random.normal(first_key, (2, UNITS))

    def advance(last, now):
        (last_y, x), (t, key) = last, now
        shock_key, outcome_key = jax.random.split(key)
        shock = jax.random.normal(shock_key, (UNITS,))
        x = RHO * x + 0.1 * eta + 0.6 * shock + respond * (last_y > 1)
        y = outcome(outcome_key, t, last_y, x, shock, eta).astype(float)
        return (y, x), jnp.stack([y, last_y, x])

    times = jnp.arange(-5 if respond else -1, PERIODS)
    start = (jnp.zeros(UNITS), 0.2 * eta + 0.6 * x / (1 - RHO**2) ** 0.5)
    series = jax.lax.scan(advance, start, (times, jax.random.split(key, len(times))))[1][-PERIODS:]
    return jnp.where(jax.random.uniform(gap_key, (UNITS, PERIODS)) < 0.1, jnp.nan, series.transpose(1, 2, 0))


def counts(key, mean):
    """A count with this mean, by random rounding of an exponential variable. It is quicker to draw than Poisson."""
    first, second = jax.random.uniform(key, (2, UNITS))
    return jnp.floor(mean * (0.5 - 0.5 * jnp.log1p(-first)) + second)


def estimate(model):
    return core.estimate(model, solver=core.Solver(tolerance=0.01))


def report(fit, effects=None):
    values, errors = fit.params, fit.std_errors
    if effects is not None:
        values, errors = jnp.append(values, effects.values), jnp.append(errors, effects.std_errors)
    return {"values": values, "errors": errors, "j": inference.j_test(fit).pval}


def endogenous_exponential(key):
    """Time effects, a regressor that is correlated with the shock, and all the equal-covariance moments."""

    def outcome(key, t, last_y, x, shock, eta):
        return counts(key, jnp.exp(1 + 0.5 * x + 0.2 * (t >= 3) + 0.3 * eta + 0.3 * shock))

    y, _, x = draw(key, outcome)
    w = jnp.dstack([x, jnp.broadcast_to(jnp.eye(PERIODS)[:, 1:], (UNITS, PERIODS, PERIODS - 1))])
    panel = CountPanel(y, w, [models.GMMBlock(x, (2, 3), collapse=True)])
    return report(estimate(AhnSchmidt(panel, earlier=None, collapse=True, start=panel.start)))


def trending_exponential(key):
    """A predetermined regressor with a trend, demeaned for the levels; and its effects in two periods."""

    def outcome(key, t, last_y, x, shock, eta):
        return counts(key, jnp.exp(0.5 * (x + 0.2 * jnp.maximum(t, 0)) + 0.3 * eta))

    y, _, x = draw(key, outcome)
    panel = CountPanel(y, (x + TREND)[..., None], [models.GMMBlock(x + TREND, (1, 1))], constant=False)
    fit = estimate(StationaryInstruments(panel, x + TREND))
    periods = panel.complete & (np.arange(PERIODS) == np.array([0, 4])[:, None, None])

    def effects(theta):
        one_more = panel.counterfactual(theta, panel.regressors + 1) - panel.outcome
        return jnp.dstack([panel.partial_effects(theta), one_more])

    return report(fit, average_effects(fit, effects, periods))


def linear_feedback(key):
    """The defaults, with orthogonal deviations and a regressor that responds to the outcome."""

    def outcome(key, t, last_y, x, shock, eta):
        return counts(key, 0.3 * last_y + jnp.exp(0.5 * x + 0.3 * eta))

    y, last_y, x = draw(key, outcome, respond=0.3)
    w = jnp.dstack([last_y, x + 10])
    return report(estimate(CountPanel(y, w, [models.GMMBlock(w, (1, 2))], feedback=1, transform="fod")))


def own_functions(key):
    """A binary outcome with P(y = 1) = γ y_{t−1} + c Φ(β x)."""

    def outcome(key, t, last_y, x, shock, eta):
        return jax.random.bernoulli(key, 0.2 * last_y + (0.6 + 0.2 * ndtr(eta)) * ndtr(0.5 * x))

    y, last_y, x = draw(key, outcome)
    w = jnp.dstack([last_y, x])
    parts = {"h0": lambda theta, x: theta[0] * x[0], "h1": lambda theta, x: ndtr(theta[1] * x[1])}
    return report(estimate(CountPanel(y, w, [models.GMMBlock(w, (1, 1))], **parts)))


def linear_ahn_schmidt(key):
    """A linear panel that starts far from its long-run mean, which system GMM does not allow."""

    def outcome(key, t, last_y, x, shock, eta):
        return 3 + 0.6 * last_y + 0.5 * x + eta + jax.random.normal(key, (UNITS,))

    y, last_y, x = draw(key, outcome)
    panel = models.DynamicPanel(y, jnp.dstack([last_y, x]), [models.GMMBlock(last_y, (1, None)), models.IVBlock(x)])
    return report(estimate(AhnSchmidt(panel, demean=True)))


# In the trending design log E(y | x, η) is normal, and η has weight 0.3 + 0.5 · 0.2 in it.
MEANS = np.exp(0.5 * TREND[[0, 4]] + (0.4**2 + 0.25 * 0.36 / (1 - RHO**2)) / 2)
TRUTHS = {
    endogenous_exponential: [0.5, 0, 0, 0.2, 0.2],
    trending_exponential: [0.5, *np.outer(MEANS, [0.5, np.expm1(0.5)]).ravel()],
    linear_feedback: [0.3, 0.5],
    own_functions: [0.2, 0.5],
    linear_ahn_schmidt: [0.6, 0.5],
}


@pytest.mark.parametrize("design", TRUTHS, ids=lambda design: design.__name__)
def test_estimates_centre_on_the_truth_and_intervals_cover_it(design):
    run = jg.simulate(design, REPLICATIONS, device=jax.devices("cpu")[0], batch_size=1)
    errors = run.values["values"] - TRUTHS[design]
    coverage, spread = (abs(errors) < 1.96 * run.values["errors"]).mean(axis=0), errors.std(axis=0)
    assert (spread < 0.15).all()
    assert (abs(errors.mean(axis=0)) < 0.5 * spread).all()
    assert ((coverage > 0.87) & (coverage < 1)).all()
    assert run.rejection_rate("j").value < 0.12
