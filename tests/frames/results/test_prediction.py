import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from count_support import count_grid, long_frame
from numpy.testing import assert_allclose

import jaxgmm as jg

from support import iv_data

FIRMS, KEYS = jg.load_arellano_bond(), {"unit": "id", "time": "year"}
PEOPLE = iv_data().frame.assign(kind=lambda frame: np.array(["a", "b", "c"])[frame.g % 3])
COUNTS = long_frame(**dict(zip("yx", count_grid(periods=6), strict=True))).assign(size=lambda frame: 1 + frame.t % 3)


def by_cell(values, data, keys=("id", "year")):
    return pd.Series(values.to_numpy(), pd.MultiIndex.from_frame(data[list(keys)]))


def previous(data, column, keys=("id", "year")):
    unit, time = keys
    return by_cell(data[column], data, keys).reindex(list(zip(data[unit], data[time] - 1, strict=True))).to_numpy()


@pytest.fixture(scope="module")
def encoded():
    return jg.iv("y ~ kind + scale(w) + center(w):kind + bs(z3, df=4) + [x ~ z1 + z2]", PEOPLE, estimator="one_step")


def test_iv_predicts_x_theta_without_outcome_or_instruments():
    fit = jg.iv("y ~ w + [x ~ z1 + z2]", PEOPLE)
    new = pd.DataFrame({"w": [1.0, 2.0, np.nan], "x": [0, -1, 3]}, index=list("abc"))
    a, w, x = fit.params[["Intercept", "w", "x"]]
    pd.testing.assert_series_equal(fit.predict(new), (a + w * new.w + x * new.x).rename("predicted"))
    assert_allclose(fit.predict(), fit.fitted_values())


@pytest.mark.filterwarnings("ignore:Dropped")
def test_categories_and_transformations_are_those_of_the_fit(encoded):
    few = PEOPLE[PEOPLE.kind == "c"].iloc[[7, 2, 30]]
    assert_allclose(encoded.predict(few), encoded.fitted_values()[few.index])
    with pytest.raises(ValueError, match=r"kind is 'z' in row .* not among the categories"):
        encoded.predict(few.assign(kind="z"))
    with pytest.raises(ValueError, match="no column 'x'"):
        encoded.predict(few.drop(columns="x"))


def test_a_column_keeps_the_kind_that_it_had_in_the_fit():
    data = PEOPLE.assign(code=pd.Categorical(PEOPLE.g % 3))
    fit = jg.iv("y ~ code + w", data)
    assert_allclose(fit.predict(data.astype({"code": int}).tail(9)), fit.fitted_values().tail(9))
    with pytest.raises(ValueError, match="'w'"):
        fit.predict(data.assign(w=PEOPLE.kind))


@pytest.mark.parametrize("system", [False, True])
def test_dynamic_panel(system):
    fit = jg.dynamic_panel("n ~ lag(n, 1) + w", FIRMS, **KEYS, time_effects=True, system=system, collapse=True)
    new = FIRMS.query("year >= 1980 and id % 2 == 0").sample(frac=1, random_state=0).assign(w=lambda f: f.w + 1)
    theta = fit.params
    expected = theta["lag(n, 1)"] * previous(new, "n") + theta["w"] * new.w + theta.get("Intercept", 0)
    expected += [theta[f"year[{year}]"] for year in new.year]
    pd.testing.assert_series_equal(fit.predict(new), expected.rename("predicted"))
    assert_allclose(by_cell(fit.predict(), FIRMS)[fit.fitted_values().index], fit.fitted_values())
    misses = (FIRMS.n - fit.predict(unit_effects=True)).groupby(FIRMS.id).mean()
    assert_allclose(misses, 0, atol=1e-12)


def test_within_predictions_are_those_of_dummy_variables():
    fit = jg.static_panel("n ~ w + k", FIRMS.set_index(["id", "year"]), time_effects=True)
    x = np.column_stack([FIRMS[["w", "k"]], pd.get_dummies(FIRMS.id), pd.get_dummies(FIRMS.year)]).astype(float)
    expected = by_cell(pd.Series(x @ np.linalg.lstsq(x, FIRMS.n)[0]), FIRMS)
    sparse = FIRMS.query("year in (1979, 1983)").set_index(["id", "year"])
    assert_allclose(fit.predict(sparse, unit_effects=True), expected[sparse.index])


def test_random_effects_are_shrunk():
    fit = jg.static_panel("n ~ w + k", FIRMS, **KEYS, model="random")
    (error, effect), own = fit.variance_components, fit.residuals()[5].to_numpy()
    best = effect * np.linalg.solve(error * np.eye(len(own)) + effect, own).sum()
    assert_allclose((fit.predict(unit_effects=True) - fit.predict())[FIRMS.id == 5], best)


def test_new_periods_and_units():
    dated = FIRMS.assign(year=pd.to_datetime(FIRMS.year.astype(str)))
    future = pd.DataFrame({"id": [1, 999], "year": pd.to_datetime(["1990", "1980"]), "w": 2.0})
    plain, timed = (jg.static_panel("n ~ w", dated, **KEYS, time_effects=effects) for effects in (False, True))
    assert_allclose(plain.predict(future), 2 * plain.params["w"])
    with pytest.warns(jg.EstimationWarning, match="no effect for the unit of 1 rows, the first being row 1"):
        assert plain.predict(future, unit_effects=True).isna().tolist() == [False, True]
    with pytest.warns(jg.EstimationWarning, match="no effect for the period"):
        assert timed.predict(future).isna().tolist() == [True, False]
    with pytest.raises(ValueError, match="between the fit's periods"):
        plain.predict(future.assign(year=pd.to_datetime(["1980-07", "1981-07"])))


@pytest.mark.parametrize(
    "own", [{}, {"mean": lambda theta, obs: jnp.exp(theta["x"] * obs["x"]), "start": {"x": 0.0}}], ids=["exp", "own"]
)
def test_poisson(own):
    data = COUNTS.assign(y=COUNTS.y * (COUNTS.id != 3))
    fit = jg.poisson_fe("y ~ x", data, unit="id", time="t", time_effects=True, exposure="size", **own)
    predicted = fit.predict()
    assert_allclose(by_cell(predicted, data, ("id", "t"))[fit.fitted_values().index], fit.fitted_values())
    assert (predicted[data.id == 3] == 0).all()
    new = data.query("t > 2002").assign(x=lambda frame: frame.x + 1, size=lambda frame: 2 * frame["size"])
    assert_allclose(fit.predict(new), 2 * np.exp(fit.params["x"]) * predicted[new.index])


def test_count_panel():
    options = {"predetermined": "x", "max_lags": 1, "time_effects": True}
    fit = jg.count_panel("y ~ x + lag(y, 1)", COUNTS, unit="id", time="t", **options)
    h0 = fit.params["lag(y, 1)"] * previous(COUNTS, "y", ("id", "t"))
    h1 = np.exp(fit.params["x"] * COUNTS.x + [fit.params.get(f"t[{t}]", 0) for t in COUNTS.t])
    expected = h0 + h1 * ((COUNTS.y - h0) / h1).groupby(COUNTS.id).transform("mean")
    assert_allclose(fit.predict(), expected)
    late = COUNTS.query("t >= 2003")
    assert_allclose(fit.predict(late), expected[late.index].where(late.t > 2003))


def test_optimal_instruments():
    fit = jg.clustered_panel("n ~ lag(n, 1)", FIRMS, **KEYS)
    assert_allclose(fit.predict(), fit.params.iloc[0] * previous(FIRMS, "n"))
    assert_allclose((FIRMS.n - fit.predict(unit_effects=True)).groupby(FIRMS.id).mean(), 0, atol=1e-12)
