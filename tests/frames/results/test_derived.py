"""Functions of the estimate and their averages, against dense formulas and invariances."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from front_ends import compilations
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmm as jg


def sample(seed, n=150):
    rng = np.random.default_rng(seed)
    z1, z2, v, e, other = rng.normal(size=(5, n))
    x = (np.convolve(z1, [1, 0.7], "same") + z2 + v) / 2
    columns = {"y": 1 + x + (v + e) * (1 + abs(z1) / 2), "x": x, "z1": z1, "z2": z2, "other": other + x}
    rows = np.arange(n)
    return pd.DataFrame(columns | {"g": rows // 5, "t": rows % 5, "h": rows % 29, "f": 1 + rows % 3})


DATA, FORMULA = sample(0), "y ~ [x ~ z1 + z2]"


@pytest.fixture(scope="module")
def fit():
    return jg.iv(FORMULA, DATA, cluster="g")


def effect(theta, obs):
    return {"effect": jnp.exp(theta["x"] * obs["other"] / 4)}


def test_derived_quantities_have_the_delta_methods_variance_and_the_fits_law(fit):
    found = fit.derive({"ratio": "x / (2 - Intercept)", "powers": lambda theta: theta["x"] ** jnp.arange(1, 3)})
    a, b = fit.params
    slope = np.array([[b / (2 - a) ** 2, 1 / (2 - a)], [0, 1], [0, 2 * b]])
    assert list(found.params.index) == ["ratio", "powers[0]", "powers[1]"]
    assert_allclose(found.params, [b / (2 - a), b, b**2])
    assert_allclose(found.cov, slope @ fit.cov.to_numpy() @ slope.T)
    assert_allclose(found.tidy(level=0.9).loc["powers[0]"], fit.tidy(level=0.9).loc["x"])
    assert_allclose(found.pvalues, 2 * stats.t.sf(abs(found.tstats), 30 - 1 - 1))
    assert "ratio = x / (2 - Intercept)" in str(found.summary())
    assert "powers[1]" in str(jg.compare([fit, found]))

    opened = pickle.loads(pickle.dumps(found))
    assert_allclose(opened.conf_int(level=0.8), found.conf_int(level=0.8))


def test_a_function_is_known_by_what_it_computes(fit):
    scale = [2.0]

    def derived():
        return fit.derive(lambda theta: scale[0] * theta["x"]).params["derived"]

    first = derived()
    with compilations() as names:
        assert derived() == first
    assert not names
    scale[0] = 4.0
    assert_allclose(derived(), 2 * first)


def pairing(options):
    def same(name):
        return DATA[name].to_numpy()[:, None] == DATA[name].to_numpy()

    if "hac_lags" in options:
        return np.maximum(1 - abs(np.subtract.outer(*[np.arange(len(DATA))] * 2)) / 4, 0)
    return np.any([same(name) for name in options["cluster"]], axis=0)


@pytest.mark.parametrize("options", [{"cluster": ["g"], "weights": "f"}, {"hac_lags": 3}, {"cluster": ["g", "h"]}])
def test_an_average_has_the_sandwich_of_the_stacked_moments(options):
    fit = jg.iv(FORMULA, DATA, estimator="one_step", inference="large_g", **options)
    w = DATA["f"].to_numpy() if "weights" in options else np.ones(len(DATA))
    x, z = (np.column_stack([w**0, DATA[names]]) for names in (["x"], ["z1", "z2"]))
    predicted = z @ np.linalg.solve(z.T * w @ z, z.T * w @ x)
    errors, other = DATA["y"].to_numpy() - x @ fit.params.to_numpy(), DATA["other"].to_numpy()
    of_slope = np.linalg.solve(predicted.T * w @ x, predicted.T * w * errors)[1]
    values = np.exp(fit.params["x"] * other / 4)
    mean, slope = np.average([values, values * other / 4], axis=1, weights=w)
    influence = w * (values - mean) / w.sum() + slope * of_slope

    found = fit.average(effect)
    assert_allclose(found.params["effect"], mean)
    assert_allclose(found.std_errors["effect"] ** 2, influence @ pairing(options) @ influence)


def test_frequency_weights_are_repeated_rows():
    weighted = jg.iv(FORMULA, DATA[:60], weights="f", weight_type="frequency")
    repeated = jg.iv(FORMULA, DATA.loc[DATA.index[:60].repeat(DATA["f"][:60])])
    assert_allclose(weighted.average(effect).tidy(), repeated.average(effect).tidy())


@pytest.mark.parametrize("options", [{}, {"cluster": ["g", "t"]}])
@pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")
def test_a_panel_averages_the_rows_that_it_used(options):
    data = DATA.drop([3, 11, 12]).sample(frac=1, random_state=0)
    fit = jg.static_panel("y ~ lag(x, 1)", data, unit="g", time="t", model="pooled", **options)
    found = fit.average(lambda theta, obs: theta["Intercept"] + theta["lag(x, 1)"] * obs["lag(x, 1)"])
    # The mean prediction of least squares is the outcome's mean, in every sample.
    mean = jg.iv("y ~ 1", data[fit.sample["used"]], cluster=options.get("cluster", "g"), inference="large_g")
    assert_allclose([found.params.item(), found.std_errors.item()], [mean.params.item(), mean.std_errors.item()])


def test_a_refit_averages_its_own_columns_and_rows(fit):
    new = sample(1)

    def replicate(rows, scale):
        columns = {name: jnp.where(jnp.arange(150) < rows, new[name].to_numpy(), jnp.nan) for name in new.columns[:5]}
        draw = fit.refit(columns, rows=rows)
        found = draw.average(lambda theta, obs: {"effect": scale * effect(theta, obs)["effect"]})
        ratio = draw.derive("x / Intercept")
        return jnp.stack([found.params["effect"], *found.conf_int()["effect"], ratio.pvalues["x / Intercept"]])

    with jax.enable_x64(True):
        found = jax.jit(jax.vmap(replicate))(np.array([125, 2]), np.array([2.0, 2.0]))
    alone = jg.iv(FORMULA, new[:125], cluster="g")
    table = alone.average(effect).tidy().loc["effect", ["estimate", "lower", "upper"]]
    assert_allclose(found[0], [*2 * table, alone.derive("x / Intercept").pvalues.item()])
    assert np.isnan(found[1]).all()


@pytest.mark.parametrize(
    ("options", "method"), [({"cluster": "g"}, "pairs"), ({"cluster": "g"}, "wild"), ({"hac_lags": 3}, "block")]
)
def test_each_draw_averages_over_its_own_sample(options, method):
    """In a regression on a constant, this average is twice the estimate: once by its own rows, and once through θ."""
    boot = jg.iv("y ~ 1", DATA, estimator="one_step", **options).bootstrap(39, method=method)
    average = boot.average({"twice": lambda theta, obs: obs["y"] + theta["Intercept"]})
    derived = boot.derive({"twice": "2 * Intercept"})
    assert_allclose(derived.draws, 2 * boot.draws)
    assert_allclose(average.draws, derived.draws)
    assert_allclose(average.tidy(), derived.tidy())
    assert_allclose(derived.cov, boot.draws.cov() * 4)
    if method == "pairs":
        assert_allclose(derived.conf_int(), 2 * boot.conf_int())
        assert_allclose(pickle.loads(pickle.dumps(derived)).conf_int(level=0.8), derived.conf_int(level=0.8))
        assert "twice" in str(average.summary())
        assert jg.plots.bootstrap(derived, "twice").get_xlabel() == "twice"
        with pytest.warns(jg.EstimationWarning, match="of 39 draws a quantity or its variance is not finite"):
            assert boot.derive(f"log(Intercept - {boot.params.item() - 0.01})").n_failed > 5


@pytest.mark.parametrize(
    ("method", "quantities", "message"),
    [
        ("derive", "xx / 2", "'xx' is not a parameter.*Did you mean 'x'"),
        ("derive", lambda theta: theta["X"], "asks for 'X', which is no parameter"),
        ("derive", "x = 1", "one expression"),
        ("derive", {}, "no quantity"),
        ("derive", {"log": "log(-x)"}, "value of 'log' is not finite at the estimate"),
        ("derive", {"root": "sqrt(x - x)"}, "derivative of 'root' is not finite"),
        ("derive", [lambda theta: theta["x"], lambda theta: theta["x"]], "Two quantities are called"),
        ("average", "x", "function of \\(theta, obs\\)"),
        ("average", lambda theta, obs: obs["othr"], "no column 'othr'"),
        ("average", lambda theta, obs: theta["x"] / (obs["g"] - 2.0), "not finite in row 10"),
    ],
)
def test_what_cannot_be_derived_is_named(fit, method, quantities, message):
    with pytest.raises((ValueError, TypeError), match=message):
        getattr(fit, method)(quantities)


def test_missing_values_and_jumps_are_not_passed_over(fit):
    with pytest.raises(ValueError, match=r"'other', which is missing in 1 of the rows.*row 7"):
        jg.iv(FORMULA, DATA.assign(other=DATA["other"].mask(DATA.index == 7)), cluster="g").average(effect)

    def shares(theta, obs):
        index = theta["Intercept"] + theta["x"] * obs["x"]
        return {"smooth": jax.scipy.stats.norm.cdf(index), "kinked": jnp.where(index > 0, index, 0), "share": index > 1}

    with pytest.warns(jg.EstimationWarning, match="^share jumps"):
        fit.average(shares)


def test_a_term_stands_for_all_its_dummies():
    names = ["a", "C(t)[T.1]", "C(t)[T.(2, 3]]", "C(t)[T.1]:x", "C(t)[T.1]:C(g)[T.b]", "t[1]", "t[2]", "b[0, 0]"]
    cases = {"C(t)": [1, 2], "C(t) : x": [3], "C(t):C(g)": [4], "a, t = 0": [0, 5, 6], "b": [7]}
    for text, places in cases.items():
        assert_allclose(jg.inference.read_hypothesis(text, None, names, None).function, np.eye(8)[places])
    fit = jg.static_panel("y ~ x", DATA, unit="g", time="t", time_effects=True)
    assert fit.wald("t") == fit.wald("time_effects") == fit.wald(list(fit.params.index[1:]))
