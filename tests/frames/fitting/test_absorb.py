"""Absorbed effects against dummies, weighted Poisson fits, and the tests that choose among moments."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from front_ends import KEYS, sample
from numpy.testing import assert_allclose

import jaxgmm as jg

DATA = sample(0).dropna().sort_values(["id", "t"]).reset_index(drop=True)
DATA = DATA.assign(
    f=1 + DATA["id"] % 5 // 4, w=np.exp(np.sin(DATA.index)), h=DATA.index * 7 % 23 + DATA["id"] // 60 * 23
)
COUNTS = DATA.assign(n=(DATA["n"] - 1) * (DATA["h"] != 3) * (DATA["id"] != 5))


def dummies(data, names):
    return np.hstack([pd.get_dummies(data[name]).to_numpy(float) for name in names])


def net(data, columns, names, weights):
    """Residuals on the dummies, times the roots of the weights."""
    roots = np.sqrt(np.asarray(weights))[:, None]
    d, values = roots * dummies(data, names), roots * data[columns].to_numpy(float)
    return values - d @ np.linalg.lstsq(d, values)[0]


def test_two_stage_least_squares_as_with_dummies():
    """The two halves of the units share no level of h, and the first row is alone in its level."""
    data = DATA.assign(h=DATA["h"].mask(DATA.index == 0, -1), size=DATA["id"] % 7 + DATA["h"] / 3)
    options = {"absorb": ["id", "h"], "weights": "w", "covariance": "homoskedastic", "small_sample": True}
    with pytest.warns(jg.EstimationWarning, match="absorbed by the effects of 'id' and 'h': size"):
        fit = jg.iv("y ~ size + [x ~ z + n]", data, **options)
    rows = data[1:]
    y, x, *z = net(rows, ["y", "x", "z", "n"], ["id", "h"], rows["w"]).T
    predicted = np.linalg.lstsq(np.transpose(z), x)[0] @ z
    slope = predicted @ y / (predicted @ x)
    df = len(rows) - np.linalg.matrix_rank(dummies(rows, ["id", "h"])) - 1
    error = np.sqrt(np.sum((y - slope * x) ** 2) / df / (predicted @ x))
    assert_allclose([fit.params["x"], fit.std_errors["x"], fit.nobs], [slope, error, len(rows)], rtol=1e-9)
    assert_allclose(fit.residuals() * np.sqrt(rows["w"]), y - slope * x, atol=1e-9)
    draw = pickle.loads(pickle.dumps(fit)).refit({"y": data["y"] + data["x"] + data["h"] ** 2})
    assert_allclose([draw.params["x"], draw.std_errors["x"]], [slope + 1, error], rtol=1e-8)


def test_effects_that_are_barely_connected():
    worker = np.repeat(np.arange(150), 3)
    rows = pd.DataFrame({"a": worker, "b": worker + np.tile([0, 1, 1], 150), "c": np.arange(450) % 4})
    rows = rows.assign(x=DATA["x"][:450] + 1e6, y=DATA["y"][:450] + worker**2)
    fit = jg.iv("y ~ x", rows, absorb=["a", "b", "c"], cluster="a")
    y, x = net(rows.assign(x=rows["x"] - 1e6), ["y", "x"], "abc", np.ones(450)).T
    assert_allclose(fit.params["x"], x @ y / (x @ x), rtol=1e-7)


def test_refit_and_poisson_on_a_chain():
    row, rng = np.arange(810), np.random.default_rng(0)
    x, z = rng.normal(size=(2, 810))
    data = pd.DataFrame({"id": row // 6, "t": row % 6, "h": row // 6 + row % 2, "x": x, "z": z})
    data["n"] = 1 + rng.poisson(np.exp(x / 2))
    y, x = net(data, ["n", "x"], ["id", "h"], np.ones(810)).T
    draw = jg.iv("n ~ x", data, absorb=["id", "h"], cluster="id").refit({"n": data.eval("n + x + h**2")})
    assert_allclose(draw.params["x"], 1 + x @ y / (x @ x), rtol=1e-9)
    fit = jg.poisson_fe("n ~ x + z", data, unit="id", time="t", absorb="h")
    params, cov, _ = poisson(data, ["id", "h"], np.ones(810), same("id"))
    assert_allclose(fit.params, params, rtol=1e-7)
    assert_allclose(fit.cov, cov, rtol=1e-6)


def poisson(data, names, weights, pairs):
    """Newton's method with dummies, and the sandwich for these pairs of rows."""
    d, y = np.column_stack([data[["x", "z"]], dummies(data, names)]), data["n"].to_numpy(float)
    index = np.log(y + 1)
    for _ in range(25):
        roots = np.sqrt(weights * np.exp(index))
        params = np.linalg.lstsq(d * roots[:, None], roots * (index + y / np.exp(index) - 1))[0]
        index = d @ params
    shares = np.linalg.pinv(d * roots[:, None], 1e-10)[:2] * roots * (y / np.exp(index) - 1)
    return params[:2], shares @ pairs(data) @ shares.T, np.exp(index)


def same(*names):
    return lambda data: np.any([data[name].to_numpy()[:, None] == data[name].to_numpy() for name in names], axis=0)


@pytest.mark.parametrize(
    ("options", "effects", "pairs"),
    [
        ({}, ["id"], same("id")),
        ({"absorb": "h", "time_effects": True}, ["id", "h", "t"], same("id")),
        ({"absorb": "h", "cluster": ["g", "h"]}, ["id", "h"], same("g", "h")),
    ],
    ids=["plain", "absorbed", "two-way"],
)
def test_weighted_poisson_as_with_dummies(options, effects, pairs):
    fit = jg.poisson_fe("n ~ x + z", COUNTS, **KEYS, weights="w", **options)
    rows = COUNTS[fit.sample["used"]]
    assert (rows["id"] != 5).all()
    assert (rows["h"] != 3).all() == ("h" in effects)
    params, cov, means = poisson(rows, effects, rows["w"].to_numpy(), pairs)
    assert_allclose(fit.params[:2], params, rtol=1e-7)
    assert_allclose(fit.cov.iloc[:2, :2], cov, rtol=1e-6)
    assert_allclose(fit.fitted_values(), means, rtol=1e-6)
    for method in ("qlr", "robust_test") * ("h" in effects):
        with pytest.raises(ValueError, match=f"{method} does not apply"):
            getattr(fit, method)("x = 0")


@pytest.mark.parametrize("absorb", [None, "h"])
def test_poisson_frequencies_and_refit(absorb):
    """The refit has counts in a unit and a level that were all zero."""
    fit = jg.poisson_fe("n ~ x + z", COUNTS, **KEYS, absorb=absorb, weights="f", weight_type="frequency")
    with jax.enable_x64():
        draw = jax.jit(lambda n: fit.refit({"n": n}))(DATA["n"].to_numpy())
        figures = [[float(found.params["x"]), float(found.std_errors["x"])] for found in (fit, draw)]
    if absorb:
        with pytest.raises(ValueError, match="qlr does not apply"):
            draw.qlr("x = 0")
    for counts, found in zip((COUNTS, DATA), figures, strict=True):
        copies = pd.concat([counts, counts.query("f == 2").assign(id=lambda rows: rows["id"] + 1000)])
        repeated = jg.poisson_fe("n ~ x + z", copies, **KEYS, absorb=absorb)
        assert_allclose(found, repeated.tidy().loc["x", ["estimate", "std_error"]], rtol=1e-6)
        assert counts is DATA or (fit.nobs, fit.n_units) == (repeated.nobs, repeated.n_units)


def test_separation_by_regressor_and_effects_together():
    zeros = COUNTS.index[(COUNTS["n"] == 0) & (COUNTS["h"] != 3) & (COUNTS["id"] != 5)][:3]
    data = COUNTS.assign(z=COUNTS["h"] % 2 + COUNTS.index.isin(zeros))
    with pytest.raises(jg.EstimationError, match="separation"):
        jg.poisson_fe("n ~ x + z", data, **KEYS, absorb="h")


@pytest.mark.parametrize(
    ("formula", "changes", "message"),
    [
        ("y ~ x", {"h": DATA["h"].mask(DATA.index == 4)}, "h is missing .* row 4"),
        ("y ~ x", {"h": DATA.index}, "alone in its level of h"),
        ("y ~ g", {}, "'id' and 'h' absorb every regressor: g"),
        ("g ~ x", {}, "all of the outcome g"),
    ],
)
def test_refusals(formula, changes, message):
    with pytest.raises(ValueError, match=message):
        jg.iv(formula, DATA.assign(**changes), absorb=["id", "h"])


def test_c_and_endogeneity_tests_and_criteria():
    fit = jg.iv("y ~ [x ~ z + n + t]", DATA, covariance="homoskedastic")
    y, x, z = (
        DATA["y"].to_numpy(),
        *(np.column_stack([np.ones(len(DATA)), DATA[list(names)]]) for names in ("x", "znt")),
    )

    def explained(instruments):
        """u'Pu and u'u / n of two-stage least squares."""
        basis = np.linalg.qr(instruments)[0]
        errors = y - x @ np.linalg.lstsq(basis.T @ x, basis.T @ y)[0]
        return np.sum((errors @ basis) ** 2), np.mean(errors**2)

    (full, variance), (wide, least) = explained(z), explained(np.column_stack([z, x[:, 1]]))
    assert_allclose(fit.c_test("n").stat, (full - explained(z[:, [0, 1, 3]])[0]) / variance)
    assert_allclose(fit.endogeneity_test().stat, (wide - full) / least)
    rewards = np.array([np.log(len(y)), 2, 2.1 * np.log(np.log(len(y)))])
    assert_allclose(fit.selection_criteria(), full / variance - 2 * rewards)
    assert jg.compare(fit, criteria=True).to_frame().loc["Andrews-Lu AIC"].item() == f"{full / variance - 4:.3f}"
    assert not fit.c_test(["z", "n", "t"]).available
    with pytest.raises(ValueError, match="no instrument 'x'"):
        fit.c_test("x")
    with pytest.raises(ValueError, match="'z' is not endogenous"):
        fit.endogeneity_test("z")


def test_c_test_of_orthogonalised_instruments_and_own_moments():
    narrow = jg.iv("y ~ [x ~ I(z + n / 1e6) + z + t]", DATA)
    assert "orthogonalised" in narrow.conventions["Instruments"]
    own = jg.nonlinear_iv(lambda b, obs: obs["y"] - b[0] - b[1] * obs["x"], DATA, np.zeros(2), "n + z + t")
    assert_allclose([narrow.c_test(1).stat, own.c_test("n").stat], own.c_test([1]).stat, rtol=1e-5)
