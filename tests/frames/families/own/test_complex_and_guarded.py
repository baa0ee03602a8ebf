"""Complex values and guards by jnp.where, against the same functions written without them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg

rng = np.random.default_rng(0)
P = np.where(rng.random(200) < 0.3, 0, 1 + rng.random(200))
DATA = {"p": P, "x": np.log(np.maximum(P, 1)), "z": rng.normal(size=200), "id": np.arange(200) // 4}
DATA |= {"y": 1 + DATA["x"] + rng.normal(size=200), "t": np.arange(200) % 4, "n": rng.poisson(9 * np.exp(DATA["x"]))}
POINTS, START, PANEL = np.array([0.4, 0.9]), np.array([0.5, 0.5]), {"unit": "id", "time": "t"}


def same(fit, other):
    assert_allclose(fit.params, other.params, rtol=1e-7)
    assert_allclose(fit.cov, other.cov, rtol=1e-6)


def wave(theta, y):
    return jnp.exp(1j * POINTS * y) - jnp.exp(1j * POINTS * theta[0] - (POINTS * theta[1]) ** 2 / 2)


def cosines_and_sines(theta, y):
    modulus = jnp.exp(-((POINTS * theta[1]) ** 2) / 2)
    return [part(POINTS * y) - modulus * part(POINTS * theta[0]) for part in (jnp.cos, jnp.sin)]


def test_complex_moments_count_twice_and_real_ones_beside_them_once():
    expected = jg.gmm(lambda t, obs: [obs["y"] - t[0], *cosines_and_sines(t, obs["y"])], DATA, START)
    by_row = jg.gmm(lambda t, obs: [obs["y"] - t[0], wave(t, obs["y"])], DATA, START)
    whole = jg.gmm(lambda t, data: [data["y"] - t[0], wave(t, data["y"][:, None])], DATA, START, vectorized=True)
    for fit in (by_row, whole):
        same(fit, expected)
        assert_allclose(fit.moments["mean"], expected.moments["mean"], atol=1e-9)


def test_a_complex_residual_is_two_equations():
    def parts(theta, obs):
        real, imaginary = cosines_and_sines(theta, obs["y"])
        return {"mean": obs["y"] - theta[0], "wave.real": real[1], "wave.imag": imaginary[1]}

    def system(theta, obs):
        return {"mean": obs["y"] - theta[0], "wave": wave(theta, obs["y"])[1]}

    fit = jg.nonlinear_iv(system, DATA, START, {"mean": "1", "wave": "z"})
    same(fit, jg.nonlinear_iv(parts, DATA, START, {"mean": "1", "wave.real": "z", "wave.imag": "z"}))
    lone = jg.nonlinear_iv(lambda t, obs: system(t, obs)["wave"], DATA, START, "1")
    mean = np.exp(0.9j * DATA["y"]).mean()
    assert_allclose(lone.params, [np.angle(mean) / 0.9, np.sqrt(-2 * np.log(abs(mean))) / 0.9])
    assert list(lone.residuals()) == ["real", "imag"]


def test_complex_statistics_and_predictions_are_matched_in_both_parts():
    def fit(statistics):
        return jg.simulated_moments(
            lambda t, key, _: {"y": t[0] + t[1] * jax.random.normal(key)}, statistics, DATA, START
        )

    same(fit(lambda obs: jnp.exp(1j * obs["y"])), fit(lambda obs: [jnp.cos(obs["y"]), jnp.sin(obs["y"])]))
    polar = jg.minimum_distance(lambda t: t[0] * jnp.exp(1j * t[1]), [3, 4], np.eye(2), [4, 1])
    assert_allclose(polar.params, [5, np.arctan2(4, 3)])


def test_a_complex_mean_of_counts_is_refused():
    def mean(theta, obs):
        return jnp.exp((1 + 1j) * theta["b"] * obs["x"])

    with pytest.raises(ValueError, match="not a complex one"):
        jg.poisson_fe("n ~ x", DATA, **PANEL, mean=mean, start={"b": 0.0})


def guarded(theta, obs):
    return obs["y"] - theta[0] - jnp.where(obs["p"] > 0, jnp.exp(theta[1]) * jnp.log(obs["p"]), 0)


def plain(theta, obs):
    return obs["y"] - theta[0] - jnp.exp(theta[1]) * obs["x"]


def by_gmm(residual, **options):
    return jg.gmm(lambda t, obs: residual(t, obs) * jnp.array([1, obs["x"], obs["z"]]), DATA, START, **options)


def by_iv(residual, **options):
    return jg.nonlinear_iv(residual, DATA, START, "x + z", **options)


@pytest.mark.parametrize(
    ("call", "options"),
    [(by_gmm, {}), (by_gmm, {"estimator": "el"}), (by_iv, {"estimator": "cue"}), (by_iv, {"vectorized": True})],
)
def test_a_guard_holds_in_the_double_correction(call, options):
    same(*(call(residual, covariance="doubly_corrected", **options) for residual in (guarded, plain)))


def test_a_guard_that_only_holds_backward_suits_two_stage_least_squares():
    def fit(root):
        return by_iv(lambda t, obs: obs["y"] - t[0] - root(t[1], obs["p"]), covariance="homoskedastic")

    same(fit(lambda b, p: jnp.sqrt(jnp.where(p > 0, b * p, 0))), fit(lambda b, p: jnp.sqrt(b) * jnp.sqrt(p)))


def test_a_guard_holds_in_the_mean_of_counts():
    def mean(theta, obs):
        return jnp.exp(jnp.where(obs["p"] > 0, theta * jnp.log(obs["p"]), 0))

    same(jg.poisson_fe("n ~ p", DATA, **PANEL, mean=mean, start=0.0), jg.poisson_fe("n ~ x", DATA, **PANEL))
