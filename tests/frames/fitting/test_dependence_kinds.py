"""Several ways of clustering, places, prewhitening, blocks and a user's own dependence, against dense formulas."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg

N, IV = 300, "y ~ [x ~ z + w]"
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(N, 4)), columns=["z", "w", "v", "u"])
DATA = DATA.ewm(alpha=0.5).mean().assign(**{way: RNG.integers(40, size=N) for way in "abc"})
DATA = DATA.assign(x=DATA["z"] + DATA["w"] + DATA["v"], lat=RNG.uniform(40, 60, N), lon=RNG.uniform(170, 190, N))
DATA = DATA.assign(y=DATA["x"] + DATA["u"] + DATA["v"], lon=(DATA["lon"] + 180) % 360 - 180)
DATA.loc[200:, ["lat", "lon"]] = DATA.loc[:99, ["lat", "lon"]].to_numpy()
Y, X, Z = DATA["y"].to_numpy(), *(np.column_stack([np.ones(N), DATA[list(names)]]) for names in ("x", "zw"))


def two_step(omega):
    """Return the estimate, its uncorrected and Windmeijer variances, and J, given Ω as a function of the moments."""

    def at(theta):
        return omega(Z * (Y - X @ theta)[:, None])

    def step(covariance):
        tilted = np.linalg.solve(covariance, Z.T @ X).T
        projection = np.linalg.solve(tilted @ Z.T @ X, tilted)
        return projection @ Z.T @ Y, projection

    first, projection = step(Z.T @ Z)
    theta, efficient = step(at(first))
    plain, total = efficient @ at(first) @ efficient.T, Z.T @ (Y - X @ theta)
    effect = np.column_stack([(step(at(first + h))[0] - step(at(first - h))[0]) / 2e-5 for h in 1e-5 * np.eye(2)])
    corrected = plain + effect @ plain + plain @ effect.T + effect @ projection @ at(first) @ projection.T @ effect.T
    return theta, corrected, total @ np.linalg.solve(at(first), total)


def assert_has(fit, omega):
    theta, corrected, j = two_step(omega)
    assert_allclose(fit.params, theta, rtol=1e-9)
    assert_allclose(fit.cov, corrected, rtol=1e-6)
    assert_allclose(fit.j_stat.stat, j, rtol=1e-8)


def share(*columns):
    return np.any([np.equal.outer(*[np.asarray(column)] * 2) for column in columns], axis=0)


def test_three_ways_pair_the_rows_that_share_any_cluster():
    fit = jg.iv(IV, DATA, cluster=["a", "b", "c"])
    assert_has(fit, lambda g: g.T @ share(DATA["a"], DATA["b"], DATA["c"]) @ g)
    assert "3 ways, by a, by b and by c" in fit.conventions["Moments"]


def test_four_ways_with_traced_labels():
    labels, values = RNG.integers(4, size=(4, 12)), RNG.normal(size=(2, 12)).astype("float32")
    found = jax.jit(lambda labels: jg.core.two_way(*labels).smooth(values))(labels)
    assert_allclose(found, values @ share(*labels), atol=1e-5)


def test_dummies_and_units_change_neither_a_slopes_error_nor_a_joint_test():
    firm, year = np.indices((15, 20)).reshape(2, -1)
    data, ways = DATA.assign(firm=firm, year=year, y=RNG.normal(size=N)), ["firm", "year"]
    options = {"cluster": ways, "estimator": "one_step"}
    with pytest.warns(jg.EstimationWarning, match="only 15"):
        absorbed = jg.iv("y ~ z + w", data, absorb="year", **options)
    with pytest.warns(jg.EstimationWarning) as caught:
        dummies = jg.iv("y ~ C(year) + z + w", data.assign(z=1000 * data["z"]), **options)
    assert "not positive semidefinite" in str(caught[0].message)
    assert_allclose(dummies.std_errors[["z", "w"]] * [1000, 1], absorbed.std_errors, rtol=1e-8)
    assert_allclose(dummies.wald("z = 0, w = 0").stat, absorbed.wald("z = 0, w = 0").stat, rtol=1e-8)


def test_a_repair_keeps_the_variances_and_withholds_negative_ones():
    broken = np.array([[4.0, 1.9, 0, 0], [1.9, 1, 0.9, 0], [0, 0.9, 1, 0], [0, 0, 0, -1]], "float32")
    dependence, fixed = jg.core.two_way(*np.eye(2, dtype=int)).repaired(jnp.asarray(broken))
    assert_allclose(np.diag(fixed), [4, 1, 1, 0], atol=1e-6)
    assert np.linalg.eigvalsh(fixed)[0] > -1e-6
    assert dependence.repair.negative.tolist() == [False, False, False, True]


def kilometres(lat, lon):
    """By the haversine formula."""
    north, east = np.radians([lat, lon])
    gaps = [np.sin(np.subtract.outer(angle, angle) / 2) ** 2 for angle in (north, east)]
    return 2 * 6371 * np.arcsin(np.sqrt(gaps[0] + np.outer(np.cos(north), np.cos(north)) * gaps[1]))


def test_conley_across_the_date_line_with_rows_that_share_a_place():
    fit = jg.iv(IV, DATA, hac=jg.Conley("lat", "lon", cutoff=200))
    assert_has(fit, lambda g: g.T @ np.maximum(1 - kilometres(DATA["lat"], DATA["lon"]) / 200, 0) @ g)
    assert "Places: 200" in str(fit.summary())
    opened = pickle.loads(pickle.dumps(fit))
    assert_allclose(np.asarray(opened.refit({"y": 2 * Y}).std_errors["x"]), 2 * fit.std_errors["x"], rtol=1e-7)
    with pytest.raises(ValueError, match="cannot replace 'lat'"):
        fit.refit({"lat": DATA["lat"] + 1})
    with pytest.raises(jg.EstimationError, match="independent clusters"):
        fit.bootstrap(9)


def test_a_uniform_kernel_on_a_plane_leaves_out_the_cutoff_itself():
    x, y = np.indices((5, 5)).reshape(2, -1)
    dependence = jg.Conley("x", "y", 2, "uniform", "euclidean").read(x, y)
    near = np.hypot(np.subtract.outer(x, x), np.subtract.outer(y, y)) < 2
    assert_allclose(dependence.smooth(jnp.eye(25)), near)


@pytest.mark.parametrize(
    ("hac", "changes", "message"),
    [
        (("lat", "lon", 100), {"lat": DATA["lat"].mask(DATA.index == 7)}, "'lat' is missing in row 7"),
        (("lat", "lon", 100), {"lon": np.inf}, "'lon' holds inf"),
        (("lat", "lon", 100), {"lon": "east"}, "'lon' must hold numbers"),
        (("lon", "lat", 100), {}, "'lon' holds .* latitude first"),
        (("lat", "lon", 30_000), {}, "cutoff of 30000 km spans the whole sample"),
        (("lat", "lon", 0), {}, "cutoff must be a positive"),
        (("lat", "long", 100), {}, "Did you mean 'lon'"),
        (("lat", "lon", 100, "parzen"), {}, "'bartlett' or 'uniform'"),
    ],
)
def test_what_conley_refuses(hac, changes, message):
    with pytest.raises((ValueError, KeyError), match=message):
        jg.iv(IV, DATA.assign(**changes), hac=jg.Conley(*hac))


def test_a_wide_cutoff_is_warned_of():
    with pytest.warns(jg.EstimationWarning, match="shorter cutoff"):
        jg.iv("y ~ x", DATA, hac=jg.Conley("lat", "lon", 1500), estimator="one_step")


class Dyadic(jg.Dependence):
    linked: np.ndarray | None = None
    columns = ("a", "b")

    def read(self, a, b):
        ends = np.column_stack([a, b])
        return Dyadic((ends[:, None, :, None] == ends[None, :, None, :]).any(axis=(2, 3)).astype(float))

    def smooth(self, values):
        return values @ self.linked * SCALE[0]


SCALE = [1.0]


def test_a_users_dependence_gets_its_columns_and_is_compiled_for_what_it_computes(monkeypatch):
    data = DATA.assign(a=DATA["a"] * 2 + DATA["c"] % 2)
    fit = jg.iv(IV, data, hac=Dyadic())
    assert_has(fit, lambda g: g.T @ Dyadic().read(data["a"], data["b"]).linked @ g)
    monkeypatch.setitem(globals(), "SCALE", [0.25])
    assert_allclose(jg.iv(IV, data, hac=Dyadic()).std_errors, fit.std_errors / 2)


def test_a_users_dependence_is_checked():
    class Lopsided(jg.Dependence):
        def smooth(self, values):
            return jnp.cumsum(values, axis=1)

    with pytest.raises(ValueError, match="symmetric"):
        jg.iv(IV, DATA, hac=Lopsided())
    with pytest.raises(NotImplementedError, match="smooth"):
        jg.iv(IV, DATA, hac=jg.Dependence())


def bartlett(g, bandwidth):
    times = np.arange(len(g))
    return g.T @ np.maximum(1 - np.abs(times[:, None] - times) / bandwidth, 0) @ g


def prewhitened(g):
    slopes = np.linalg.lstsq(g[:-1], g[1:])[0].T
    undo = np.linalg.inv(np.eye(3) - slopes)
    return undo @ bartlett(g[1:] - g[:-1] @ slopes.T, 5) @ undo.T


def test_prewhitening_with_padding_and_in_a_refit_on_later_rows():
    hac = jg.HAC("bartlett", 5, prewhiten=True)
    assert_has(fit := jg.iv(IV, DATA, hac=hac), prewhitened)
    later, draw = jg.iv(IV, DATA[20:], hac=hac), fit.refit({}, rows=np.arange(N) >= 20)
    assert_allclose(np.asarray(draw.std_errors["x"]), later.std_errors["x"], rtol=1e-8)


def test_prewhitening_names_a_unit_root():
    walks = {"y": RNG.normal(size=N).cumsum() + np.arange(N)}
    with pytest.warns(jg.EstimationWarning, match="close to a unit root"):
        assert np.isfinite(jg.iv("y ~ 1", walks, hac=jg.HAC("bartlett", 3, prewhiten=True)).std_errors).all()


def test_the_cosine_estimator_is_that_of_the_cosines():
    times, values = np.arange(37), np.pad(RNG.normal(size=(2, 37)), ((0, 0), (4, 9)))
    basis = np.pad(np.cos(np.pi * np.outer(np.arange(1, 9), times + 0.5) / 37), ((0, 0), (4, 9)))
    with jax.enable_x64(True):
        found = jg.core.Cosines(8, 37, 4).smooth(jnp.asarray(values))
    assert_allclose(found, values @ basis.T @ basis * 2 / 8, atol=1e-13)


def test_a_block_draw_is_the_fit_on_its_blocks():
    fit = jg.iv(IV, DATA[:290], hac_lags=6, covariance="uncorrected")
    drawn = fit.bootstrap(20, method="block", length=12)
    with jax.enable_x64(True):
        key = jg.core.fold_in(jax.random.key(0), jnp.asarray(3))
        starts = np.asarray(jg.core.remainder(jg.core.random_bits(key, 290), jnp.uint32(290)))[:25]
    rows = (starts[:, None] + np.arange(12)) % 290
    y, x, z = Y[rows.ravel()], X[rows.ravel()], Z[rows.ravel()]
    mean = Z[:290].T @ (Y - X @ fit.params.to_numpy())[:290] / 290

    def step(covariance):
        tilted = np.linalg.solve(covariance, z.T @ x).T
        return np.linalg.solve(tilted @ z.T @ x, tilted @ (z.T @ y - len(y) * mean))

    blocks = (z * (y - x @ step(z.T @ z))[:, None] - mean).reshape(25, 12, 3).sum(axis=1)
    assert_allclose(drawn.draws.iloc[3], step(blocks.T @ blocks), rtol=1e-8)
    assert_allclose(drawn.tstats, fit.tstats)
    assert "length 12" in str(pickle.loads(pickle.dumps(drawn)).summary())
    for length, message in ((400, "longer than half of the series, which has 290"), (0, "at least 1")):
        with pytest.raises(ValueError, match=message):
            fit.bootstrap(method="block", length=length)
    with pytest.raises(TypeError, match="length needs method='block'"):
        fit.bootstrap(length=12)
    with pytest.raises(jg.EstimationError, match="method='block'"):
        fit.bootstrap(9)


def test_blocks_need_a_kernel():
    with pytest.raises(jg.EstimationError, match="hac=HAC"):
        jg.iv(IV, DATA).bootstrap(9, method="block")
