"""`time=` and `unit=` in iv and nonlinear_iv, against lags that are looked up by hand and a dense HAC formula."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg

FORMULA = "p ~ lag(p, 1) + [lead(p, 1) ~ lag(p, 2:3) + diff(z)]"
ONE_STEP = {"estimator": "one_step", "covariance": "uncorrected"}
QUARTERS = pd.period_range("1980Q1", periods=120, freq="Q")


def sample(seed, units=1):
    """Shuffled rows, with two gaps. The units share 120 rows."""
    rng, (unit, t) = np.random.default_rng(seed), np.indices((units, 120 // units)).reshape(2, -1)
    z, noise = rng.normal(size=(2, 120))
    p = np.convolve(z + noise, 0.7 ** np.arange(9), "full")[:120]
    data = pd.DataFrame({"id": unit, "t": t, "quarter": QUARTERS[t], "p": p, "z": z})
    return data.drop([40, 41, 77]).sample(frac=1, random_state=0)


SERIES, PANEL = sample(0), sample(0, 4)


def by_hand(data):
    """Return the complete rows, with y, X and Z."""

    def at(name, lag):
        return data.set_index(["id", "t"])[name].reindex(zip(data["id"], data["t"] - lag, strict=True)).to_numpy()

    one = np.ones(len(data))
    x = np.column_stack([one, at("p", 1), at("p", -1)])
    z = np.column_stack([one, at("p", 1), at("p", 2), at("p", 3), at("z", 0) - at("z", 1)])
    complete = ~np.isnan(x.sum(axis=1) + z.sum(axis=1))
    return data[complete], data["p"].to_numpy()[complete], x[complete], z[complete]


def two_stage(data, weight):
    """`weight` gives that of two rows from their distance in time, and whether they share a unit."""
    rows, y, x, z = by_hand(data)
    fitted = z @ np.linalg.lstsq(z, x)[0]
    theta = np.linalg.lstsq(fitted, y)[0]
    scores = (fitted * (y - x @ theta)[:, None]) @ np.linalg.inv(fitted.T @ fitted)
    t, unit = rows["t"].to_numpy(), rows["id"].to_numpy()
    return theta, scores.T @ weight(abs(t[:, None] - t), unit[:, None] == unit) @ scores


def bartlett(distance, same=True):
    return np.maximum(1 - distance / 4, 0) * same


def quadratic_spectral(distance, same):
    x = 6 * np.pi / 5 * np.maximum(distance / 4, 1e-9)
    return np.where(distance > 0, 3 * (np.sin(x) / x - np.cos(x)) / x**2, 1) * same


@pytest.mark.parametrize(
    ("data", "options", "weight", "words"),
    [
        (SERIES, {}, lambda distance, _: distance == 0, "robust"),
        (SERIES, {"hac_lags": 3}, bartlett, "3 lags, along quarter"),
        (PANEL, {"unit": "id", "hac_lags": 3}, bartlett, "along quarter within each id"),
        (PANEL, {"unit": "id", "hac": jg.HAC("qs", 4)}, quadratic_spectral, "within each id"),
        (PANEL, {"unit": "id", "hac": jg.HAC("bartlett", 4, period="quarter")}, lambda d, _: bartlett(d), "Driscoll"),
    ],
)
def test_lags_and_hac_follow_the_calendar(data, options, weight, words):
    fit, (theta, cov) = jg.iv(FORMULA, data, time="quarter", **options, **ONE_STEP), two_stage(data, weight)
    assert list(fit.params.index) == ["Intercept", "lag(p, 1)", "lead(p, 1)"]
    assert_allclose(fit.params, theta, rtol=1e-8)
    assert_allclose(fit.cov, cov, rtol=1e-7)
    assert fit.sample.index[fit.sample["used"]].equals(by_hand(data)[0].index)
    assert fit.sample["reason"].dropna().str.endswith("needs a period that the data lack").all()
    assert fit.residuals().index.equals(by_hand(data)[0].index)
    assert words in fit.conventions["Moments"]
    assert fit.conventions["Time step"] == "1 quarter (inferred)"


@pytest.mark.parametrize("options", [{"hac": jg.HAC("qs"), "small_sample": True}, {"hac": jg.HAC("cosine")}])
def test_a_complete_series_gives_what_its_sorted_rows_do(options):
    data = SERIES.query("t > 41 and t < 77")
    fit = jg.iv("p ~ [z ~ t + I(z + p / 9)]", data, time="quarter", **options)
    expected = jg.iv("p ~ [z ~ t + I(z + p / 9)]", data.sort_values("t"), **options)
    assert_allclose(fit.tidy(), expected.tidy(), rtol=1e-7)


@pytest.mark.parametrize(("units", "rows"), [(1, np.arange(117) % 20 > 0), (4, np.arange(4) != 1)])
def test_a_refit_takes_the_lags_again_on_the_rows_that_are_kept(units, rows):
    def fit(data, lags):
        return jg.iv(FORMULA, data, time="quarter", unit="id" if units > 1 else None, hac_lags=lags)

    template, new = fit(sample(0, units), 3 if units > 1 else None), sample(1, units)
    kept = rows if units == 1 else rows[new["id"]]
    columns, expected = {name: np.where(kept, new[name], np.nan) for name in "pz"}, fit(new[kept], 2)

    def numbers(rows):
        draw = template.refit(columns, rows=rows, hac_lags=2)
        return draw.cov, draw.params["lead(p, 1)"], draw.j_stat.pval, draw.nobs

    with jax.enable_x64(True):
        found = jax.device_get(jax.jit(numbers)(rows))
    assert_allclose(found[0], expected.cov, rtol=1e-7)
    assert_allclose(found[1:], [expected.params["lead(p, 1)"], expected.j_stat.pval, expected.nobs], rtol=1e-7)


def test_predictions_and_pickles():
    fit, new = jg.iv(FORMULA, SERIES, time="quarter", **ONE_STEP), sample(1).query("t > 60")
    later = new.assign(quarter=new["quarter"] + 200).drop(columns="z")
    rows, _, x, _ = by_hand(new)
    for result in (fit, pickle.loads(pickle.dumps(fit))):
        assert_allclose(result.predict(later)[rows.index], x @ fit.params, rtol=1e-10)
        assert_allclose(result.predict()[fit.fitted_values().index], fit.fitted_values(), rtol=1e-10)


def test_a_residual_function_reads_lags_and_leads():
    def residual(theta, obs):
        return obs["p"] - jnp.array([1, obs["lag(p, 1)"], obs["lead(p, 1)"]]) @ theta

    fit = jg.nonlinear_iv(
        residual, SERIES, np.zeros(3), "lag(p, 1:3) + diff(z)", time="quarter", hac_lags=3, **ONE_STEP
    )
    theta, cov = two_stage(SERIES, bartlett)
    assert_allclose(fit.params, theta, rtol=1e-6)
    assert_allclose(fit.cov, cov, rtol=1e-5)
    new, rows = sample(1), np.arange(117) % 20 > 0
    assert_allclose(fit.refit(new[["p", "z"]], rows=rows).cov, two_stage(new[rows], bartlett)[1], rtol=1e-5)


def test_a_lag_of_a_missing_value_is_not_dropped_in_silence():
    data = SERIES.assign(z=SERIES["z"].mask(SERIES["t"] == 20))
    with pytest.raises(ValueError, match=r"lag\(z, 1\) is missing.*missing='drop'"):
        jg.iv("p ~ lag(z, 1)", data, time="quarter")


def test_leads_in_a_panel_are_negative_lags():
    lags, leads = (
        jg.static_panel(f"p ~ {terms}", PANEL, unit="id", time="t", covariance="homoskedastic")
        for terms in ("z + lag(z, -1) + lag(z, -2) + I(lag(z, -1)**2)", "lead(z, 0:2) + I(lead(z)**2)")
    )
    assert list(leads.params.index) == ["z", "lead(z, 1)", "lead(z, 2)", "I(lead(z) ** 2)"]
    assert_allclose(leads.params, lags.params)


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        ("p ~ lead(p, 1)", SERIES, {}, "time="),
        ("p ~ z", PANEL, {"time": "t"}, "more than once.*unit="),
        ("p ~ z", PANEL, {"unit": "id"}, "unit= needs time="),
        ("p ~ z", SERIES, {"time_step": 1}, "time_step= needs time="),
        ("p ~ z.shift(1)", SERIES, {"time": "t"}, r"order of the rows.*lag\(x, 1\)"),
        ("p ~ z", PANEL, {"unit": "id", "time": "t", "hac": jg.HAC()}, "within each id.*bandwidth"),
        ("p ~ z", PANEL, {"unit": "id", "time": "t", "hac": jg.HAC("cosine", 8)}, "within each id.*period='t'"),
    ],
)
def test_refusals_say_what_to_give(formula, data, options, message):
    with pytest.raises(ValueError, match=message):
        jg.iv(formula, data, **options)


ORDERED = SERIES.sort_values("t")
YEARS = ORDERED.set_index([ORDERED["t"] // 4 + 1980, ORDERED["t"] % 4 + 1])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (SERIES.set_index("quarter"), "out of order"),
        (SERIES.set_index(SERIES["quarter"].dt.to_timestamp().dt.date), "out of order"),
        (SERIES.set_index(SERIES["quarter"].astype(str)), "out of order"),
        (SERIES, "out of order"),
        (YEARS.sample(frac=1, random_state=0), "out of order"),
        (PANEL.sort_index().set_index(["id", "t"]), "panel"),
        (PANEL.sort_values("t").set_index("quarter"), "panel"),
        (ORDERED.set_index("quarter"), None),
        (ORDERED.set_index("quarter")[::-1], None),
        (ORDERED.set_index(["id", "quarter"]), None),
        (SERIES.reset_index(drop=True).sort_values("t"), None),
        (YEARS, None),
    ],
)
def test_without_time_hac_warns_of_what_the_index_shows(data, message, recwarn):
    jg.iv("p ~ z", data, hac_lags=3, **ONE_STEP)
    assert [message in str(warning.message) for warning in recwarn] == ([True] if message else [])
