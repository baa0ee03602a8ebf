"""The closed form against Verdier's dense (1.3.16) to (1.3.22), with the corrected forecast."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgmm.core import Solver, Status
from jaxgmm.models import ClusteredAutoregression, estimate_optimal
from jaxgmm.models.optimal._fixed_point import bracket, substitute

CLUSTER = np.random.default_rng(0).permutation(np.repeat(np.arange(40), np.tile([1, 2, 3, 6], 10)))
GROUPS = [np.flatnonzero(g == CLUSTER) for g in range(40)]
NUISANCE = {"rho": 0.6, "mu_c": 0.7, "sigma2_u": 1.3, "tau_u": 0.3, "sigma2_c": 0.8, "tau_c": 0.6}


def draw(periods, seed=1, rho=0.5):
    rng = np.random.default_rng(seed)
    shocks = (rng.normal(size=(len(CLUSTER), periods + 2)) + rng.normal(size=(40, periods + 2))[CLUSTER]) / 2**0.5
    effect = 1 + shocks[:, 0]
    y = [effect / (1 - rho) + shocks[:, 1] / (1 - rho**2) ** 0.5]
    for u in shocks[:, 2:].T:
        y.append(rho * y[-1] + effect + u)
    return np.column_stack(y)


def looped_nuisance(y, rho, correlated=True):
    r = y[:, 1:] - rho * y[:, :-1]
    change, e = np.diff(r), r - np.nanmean(r)

    def peers(values):
        result = np.full_like(values, np.nan)
        for i, t in np.argwhere(~np.isnan(values)):
            others = [values[j, t] for j in GROUPS[CLUSTER[i]] if j != i and not np.isnan(values[j, t])]
            result[i, t] = np.mean(others) if others else np.nan
        return result

    def across(other):
        return np.nanmean([e[:, t] * other[:, s] for t, s in itertools.permutations(range(r.shape[1]), 2)])

    var_u, var_c = np.nanmean(change**2) / 2, across(e)
    tau_u, tau_c = correlated * np.array([np.nanmean(change * peers(change)) / 2 / var_u, across(peers(e)) / var_c])
    return {"rho": rho, "mu_c": np.nanmean(r), "sigma2_u": var_u, "tau_u": tau_u, "sigma2_c": var_c, "tau_c": tau_c}


def equicorrelated(nuisance, name, n):
    return nuisance[f"sigma2_{name}"] * (np.eye(n) + nuisance[f"tau_{name}"] * (1 - np.eye(n)))


def expected_effect(y, t, nuisance):
    """E(c | y_0 … y_t) in one cluster, by conditioning the joint normal law."""
    n, rho, mu = len(y), nuisance["rho"], nuisance["mu_c"]
    effects, shocks = equicorrelated(nuisance, "c", n), equicorrelated(nuisance, "u", n)
    signals = np.column_stack([y[:, 0], y[:, 1 : t + 1] - rho * y[:, :t]]).T.ravel()
    loads, noise = np.r_[1 / (1 - rho), np.ones(t)], np.diag(np.r_[1 / (1 - rho**2), np.ones(t)])
    variance = np.kron(np.outer(loads, loads), effects) + np.kron(noise, shocks)
    return mu + np.kron(loads, effects) @ np.linalg.solve(variance, signals - mu * np.repeat(loads, n))


def dense_estimate(y, nuisance):
    terms, rho = [], nuisance["rho"]
    for members in GROUPS:
        own = y[members][:, ~np.isnan(y[members[0]])]
        n, equations = len(members), own.shape[1] - 2
        band = 2 * np.eye(equations) - np.eye(equations, k=1) - np.eye(equations, k=-1)
        upper = np.linalg.cholesky(np.linalg.inv(np.kron(band, equicorrelated(nuisance, "u", n)))).T
        instrument = np.zeros(n * equations)
        for t in range(equations):
            powers = np.r_[np.zeros(t), rho ** np.arange(equations - t)]
            forecast = np.kron(powers, (rho - 1) * own[:, t] + expected_effect(own, t, nuisance))
            block = upper[t * n : (t + 1) * n]
            instrument += block @ forecast @ block
        changes = np.diff(own).T
        terms.append([instrument @ changes[1:].ravel(), instrument @ changes[:-1].ravel()])
    top, bottom = np.array(terms).T
    estimate = top.sum() / bottom.sum()
    return estimate, np.linalg.norm(top - estimate * bottom) / abs(bottom.sum())


def _fit(y, start, correlated=True, estimator="two_step"):
    working = ClusteredAutoregression(y, CLUSTER, cluster_correlation=correlated, clip=estimator == "iterated")
    result = estimate_optimal(working, estimator=estimator, start=start)
    return jnp.hstack([result.fit.params, result.fit.std_errors]), result.fit.status, *result[1:]


fit = jax.jit(_fit, static_argnames="estimator")
instruments = jax.jit(lambda y, nuisance: ClusteredAutoregression(y, CLUSTER).instruments(nuisance)[..., 0])


@pytest.fixture(scope="module")
def ragged():
    y = draw(7)
    return np.where(np.random.default_rng(2).random(y.shape) < 0.15, np.nan, y)


@pytest.mark.parametrize("correlated", [True, False])
@pytest.mark.parametrize("periods", [2, 3, 5, 7])
def test_two_steps_equal_the_dense_formula(periods, correlated):
    y = draw(7)
    y[:, periods + 1 :] = np.nan
    numbers, _, nuisance, _ = fit(y, 0.45, correlated)
    expected = looped_nuisance(y, 0.45, correlated)
    assert {name: float(value) for name, value in nuisance.items()} == pytest.approx(expected, rel=1e-10)
    np.testing.assert_allclose(numbers, dense_estimate(y, expected), rtol=1e-10)


def test_clusters_seen_in_different_periods_equal_the_dense_formula():
    periods = np.arange(8)
    y = np.where((periods >= CLUSTER[:, None] % 3) & (periods <= 7 - CLUSTER[:, None] % 4), draw(7), np.nan)
    np.testing.assert_allclose(fit(y, 0.45, True)[0], dense_estimate(y, looped_nuisance(y, 0.45)), rtol=1e-10)


def test_nuisance_values_with_gaps(ragged):
    nuisance = {name: float(value) for name, value in fit(ragged, 0.45, True)[2].items()}
    assert nuisance == pytest.approx(looped_nuisance(ragged, 0.45), rel=1e-10)


def test_without_correlation_the_instrument_is_the_units_own_forecast_across_gaps(ragged):
    nuisance = NUISANCE | {"tau_u": 0.0, "tau_c": 0.0}
    rho, mu, var_u, _, var_c, _ = nuisance.values()
    expected = np.zeros((len(ragged), 7))
    for i, y in enumerate(ragged):
        r = y[1:] - rho * y[:-1]
        seen = np.flatnonzero(~np.isnan(r))
        for position, t in enumerate(seen[:-1]):
            signals = np.r_[mu, (1 - rho) * y[seen[0]], r[seen[:position]]]
            precisions = np.r_[1 / var_c, (1 + rho) / (1 - rho) / var_u, np.full(position, 1 / var_u)]
            level, later = np.average(signals, weights=precisions) / (1 - rho), seen[position + 1 :]
            path = level + rho ** (later - t) * (y[t] - level)
            expected[i, t] = (len(later) / (len(later) + 1)) ** 0.5 * (y[t] - path.mean()) / var_u
    np.testing.assert_allclose(instruments(ragged, nuisance), expected, atol=1e-12)


def test_instruments_depend_on_the_clusters_past_alone(ragged):
    changed = ragged + (np.arange(8) >= 4) * np.random.default_rng(3).normal(size=ragged.shape)
    changed[GROUPS[3]] += 1
    same = np.isclose(instruments(ragged, NUISANCE), instruments(changed, NUISANCE), rtol=0, atol=1e-13)
    assert same[CLUSTER != 3, :4].all()
    assert same[:, 4].mean() < 0.5


@pytest.mark.parametrize("correlated", [True, False])
def test_the_iterated_estimate_is_a_root_of_the_dense_equation_from_any_start(correlated):
    y = draw(7)
    numbers = fit(y, 0.1, correlated, "iterated")[0]
    np.testing.assert_allclose(numbers, dense_estimate(y, looped_nuisance(y, float(numbers[0]), correlated)), rtol=1e-7)
    np.testing.assert_allclose(numbers, fit(y, 0.7, correlated, "iterated")[0], rtol=1e-7)
    np.testing.assert_allclose(numbers, fit(1e-6 * (y + 1e4), 0.1, correlated, "iterated")[0], rtol=1e-7)


def test_an_explosive_panel_has_no_root_and_its_values_are_clipped():
    y = 1.3 ** np.arange(8) * draw(7)[:, :1] + 0.1 * draw(7, seed=5)
    numbers, status, nuisance, unclipped = fit(y, 1.3, True, "iterated")
    assert status == Status.NOT_CONVERGED
    assert np.isnan(numbers).all()
    assert (nuisance["rho"], unclipped["rho"]) == (0.99, 1.3)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1.0])
def test_useless_data_fail_without_raising(value):
    numbers, status, *_ = fit(np.full((len(CLUSTER), 8), value), 0.45, True)
    assert status > Status.NOT_CONVERGED
    assert np.isnan(numbers).all()


@pytest.mark.parametrize(
    ("gap", "root"),
    [
        (lambda rho: 3 * (0.31 - rho**3), 0.31 ** (1 / 3)),  # substitution would diverge
        (lambda rho: 0.01 / (0.42 - rho), None),  # the sign changes at a pole
        (lambda rho: 1.2 - rho, None),  # past the limit
    ],
)
def test_the_search_tells_roots_from_poles(gap, root):
    point = bracket(lambda rho: (rho + gap(rho), gap(rho) ** 2 + 0.1), jnp.zeros(1), 0.99, Solver())
    assert point.found == (root is not None)
    assert point.rounds < 50
    assert root is None or point.params[0] == pytest.approx(root, abs=1e-8)


def test_a_cycle_is_not_a_fixed_point():
    point = substitute(lambda theta: (-theta, jnp.ones(2)), jnp.ones(2), Solver(max_rounds=7))
    assert (point.found, point.rounds) == (False, 7)


def test_memory_does_not_depend_on_cluster_size_and_is_linear_in_the_data():
    def largest_array(units, periods, clusters):
        def build(y, cluster):
            return ClusteredAutoregression(y, cluster, clusters).instruments(NUISANCE)

        program = jax.make_jaxpr(build)(np.zeros((units, periods + 1)), np.zeros(units, int))
        return max(variable.aval.size for equation in program.eqns for variable in equation.outvars)

    assert largest_array(4000, 50, clusters=2) <= 4 * 4000 * 50


def test_bad_arguments():
    with pytest.raises(ValueError, match="three periods"):
        ClusteredAutoregression(np.zeros((5, 2)), np.arange(5))
    with pytest.raises(ValueError, match="lack mu_c"):
        instruments(draw(7), {name: value for name, value in NUISANCE.items() if name != "mu_c"})
    with pytest.raises(ValueError, match="start needs"):
        fit(draw(7), np.ones(2))
    with pytest.raises(ValueError, match="estimator must be"):
        fit(draw(7), 0.5, estimator="cue")
