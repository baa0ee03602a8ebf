"""Which regressors are kept, and which coefficients have a clustered variance."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.frames.formulas._collinearity import _triangle

KEYS = {"unit": "id", "time": "year"}


def _data():
    rng = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(360), 6)
    x, w, y = rng.normal(size=(3, 360))
    people, area = np.exp(rng.normal(size=360) + 5), np.exp(rng.normal(size=60) + 10)[unit]
    single = np.log(np.float32(people)) - np.log(np.float32(people / area))
    data = pd.DataFrame({"id": unit, "year": 2001 + t, "x": x, "w": w, "y": y, "count": rng.poisson(5, 360)})
    return data.assign(
        oil=rng.normal(size=6)[t],
        age=np.float32(t + rng.uniform(20, 70, 60)[unit]),
        double=np.log(people) - np.log(people / area),
        single=single,
        widened=single.astype(float),
        printed=single.astype(str).astype(float),
        total=np.float32(x + w + 1000 * area / area.max()),
        state=unit % 20,
    )


DATA = _data()
FITS = {
    "static": lambda terms, **more: jg.static_panel(f"y ~ x + w{terms}", DATA, **KEYS, **more),
    "dynamic": lambda terms, **more: jg.dynamic_panel(f"y ~ lag(y, 1) + x + w{terms}", DATA, **KEYS, **more),
    "poisson": lambda terms, **more: jg.poisson_fe(f"count ~ x + w{terms}", DATA, **KEYS, **more),
    "counts": lambda terms, **more: jg.count_panel(f"count ~ x + w{terms}", DATA, **KEYS, **more),
    "optimal": lambda terms, **more: jg.clustered_panel(f"y ~ x + w{terms}", DATA, **KEYS, **more),
}


@pytest.mark.parametrize("family", FITS)
def test_what_the_effects_span_at_its_own_precision_is_dropped(family):
    spanned = ["oil", "age", "double", "single", "widened", "printed"]
    with pytest.warns(jg.EstimationWarning) as caught:
        fit = FITS[family]("".join(f" + {name}" for name in spanned), time_effects=True)
    assert all(name in " ".join(str(warning.message) for warning in caught) for name in spanned)
    pd.testing.assert_frame_equal(fit.tidy(), FITS[family]("", time_effects=True).tidy(), rtol=1e-6)


@pytest.mark.parametrize(
    ("terms", "message"),
    [(" + total", r"\(x, w\).*: total"), (" + oil + C(year)", r": oil\."), (" + diff(single)", r"diff\(single\)")],
)
def test_the_right_term_goes(terms, message):
    with pytest.raises(jg.EstimationWarning, match=message):
        FITS["static"](terms)


@pytest.mark.parametrize("degree", [2, 3])
def test_a_polynomial_in_calendar_years_equals_the_centred_one(degree):
    def fit(year):
        powers = " + ".join(f"I({year}**{power})" for power in range(1, degree + 1))
        return jg.iv(f"y ~ x + {powers}", DATA.astype({"year": "float32"})).tidy().iloc[[1, -1]]

    assert_allclose(fit("year"), fit("(year - 2003)"), rtol=1e-4)
    with pytest.raises(jg.EstimationError, match=r"not collinear.*Centre"):
        jg.static_panel("y ~ year + I(year**2) + I(year**3)", DATA, **KEYS)


def law(states, treated):
    return DATA.assign(state=DATA.id % states, law=(DATA.id % states < treated) * (DATA.year > 2003))


def test_a_variance_that_is_zero_by_construction_is_withheld():
    with pytest.warns(jg.EstimationWarning, match="law.*zero by construction"):
        fit = jg.static_panel("y ~ law", law(2, 1), **KEYS, time_effects=True, cluster="state")
    assert np.isnan(fit.pvalues["law"])
    assert np.isfinite(fit.params["law"])
    assert "zero by construction" in " ".join(fit.summary().split())


def test_so_it_is_with_moments_of_ones_own():
    def means(theta, obs):
        return (obs["y"] - theta[0] - theta[1] * obs["state"]) * jnp.array([1.0, obs["state"]])

    with pytest.warns(jg.EstimationWarning, match="zero by construction"):
        assert jg.gmm(means, law(2, 1), [0.0, 0.0], cluster="state").std_errors.isna().all()


@pytest.mark.parametrize("treated", [1, 2, 19])
def test_few_treated_or_untreated_clusters(treated):
    with pytest.warns(jg.EstimationWarning, match="Very few of the 20 clusters carry law"):
        jg.static_panel("y ~ law", law(20, treated), **KEYS, time_effects=True, cluster="state")


def test_enough_clusters_and_dummies_for_them_pass():
    assert not jg.static_panel("y ~ law", law(20, 6), **KEYS, time_effects=True, cluster="state").notes
    (note,) = jg.iv("y ~ x + C(state)", DATA, cluster="state").notes
    assert note.startswith("The standard errors of Intercept, C(state)")
    assert ", x" not in note


def test_powers_of_a_year_instrument_a_nonlinear_model():
    def fit(instruments):
        return jg.nonlinear_iv(lambda theta, obs: obs["y"] - theta, DATA, 0.0, instruments=instruments).j_stat.stat

    assert_allclose(fit("year + I(year**2)"), fit("year + I(center(year)**2)"), rtol=1e-6)


@pytest.mark.parametrize(("count", "rows"), [(0, 5), (3, 2), (5, 4500), (70, 2000), (256, 1100)])
def test_triangle_of_narrow_and_wide_matrices(count, rows):
    columns = np.random.default_rng(0).normal(size=(count, rows))
    triangle = _triangle(columns)
    assert not np.tril(triangle, -1).any()
    np.testing.assert_allclose(triangle.T @ triangle, columns @ columns.T, atol=1e-10)
