import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from jaxgmm.core import WeightedChi2

WIDTH = 600
TAILS = np.array([1 - 1e-9, 0.999, 0.9, 0.6, 0.5, 0.4, 0.3, 0.05, 1e-3, 1e-8, 1e-20, 1e-100])


@jax.jit
def _sf(weights, noncentrality, x):
    return WeightedChi2(weights, noncentrality).sf(x)


@jax.jit
def _isf(weights, noncentrality, tail):
    return WeightedChi2(weights, noncentrality).isf(tail)


def call(function, weights, noncentrality, values, dtype=float):
    """Pad with zero weights, so that one compiled program serves every law."""
    padded = [np.pad(part, (0, WIDTH - len(weights))) for part in np.broadcast_arrays(weights, noncentrality)]
    arguments = (np.asarray(part, dtype) for part in (*padded, np.resize(values, len(TAILS))))
    return np.asarray(function(*arguments))[: len(values)]


def equal_weights(df, noncentrality):
    return stats.ncx2(df, noncentrality) if noncentrality else stats.chi2(df)


@pytest.mark.parametrize("noncentrality", [0, 0.5, 20, 1000])
@pytest.mark.parametrize("df", [1, 2, 3, 10, 100, 600])
def test_equal_weights_give_the_chi2_laws(df, noncentrality):
    law = equal_weights(df, noncentrality)
    x = law.isf(TAILS)
    assert_allclose(call(_sf, np.full(df, 2.5), noncentrality / df, 2.5 * x), law.sf(x), rtol=1e-9)


@pytest.mark.parametrize("pairs", [1, 2, 7, 40, 200])
@pytest.mark.parametrize("spread", [0.1, 3, 20])
def test_paired_weights_give_a_mixture_of_exponentials(pairs, spread):
    weights = np.exp(spread * np.random.default_rng(pairs).uniform(-1, 1, pairs))
    x = np.r_[
        2 * weights.sum() * np.array([1e-6, 0.1, 0.7, 0.9, 1, 1.1, 1.5, 3]), 2 * weights.sum() + 300 * weights.max()
    ]
    with mpmath.workdps(600):
        exact = [mpmath.mpf(weight) for weight in weights]
        shares = [mpmath.fprod(a / (a - b) for b in exact if b != a) for a in exact]
        expected = [float(mpmath.fdot(shares, [mpmath.exp(-point / (2 * a)) for a in exact])) for point in x]
    assert_allclose(call(_sf, np.repeat(weights, 2), 0, x), expected, rtol=1e-9)


@pytest.mark.parametrize(("shift", "noncentrality"), [(0, 0), (2, 0), (0, 300), (6, 30)])
@pytest.mark.parametrize(("small", "count"), [(0.5, 1), (1e-4, 1), (0.2, 30), (1e-2, 500), (1e-5, 500)])
def test_one_large_weight_among_small_ones_matches_a_convolution(small, count, shift, noncentrality):
    rest = equal_weights(count, noncentrality)
    low, high = small * rest.ppf(1e-14), small * rest.isf(1e-14)

    def expected(x):
        """Integrate over the first normal variable, where the others' tail is neither 0 nor 1."""
        start, stop = np.sqrt(np.maximum([x - high, x - low], 0))

        def integrand(nodes):
            root = start + (stop - start) * np.sin(nodes)  # which removes a square root at the end
            return stats.foldnorm.pdf(root, shift) * rest.sf((x - root**2) / small) * (stop - start) * np.cos(nodes)

        return integrate.fixed_quad(integrand, 0, np.pi / 2, n=400)[0] + stats.foldnorm.sf(stop, shift)

    x = small * rest.mean() * np.array([0.8, 0.97, 1, 1.03, 1, 1, 1]) + np.array([0, 0, 0, 0, 0.3, 1, 6]) * (
        1 + shift**2
    )
    weights, squares = np.r_[1, np.full(count, small)], np.r_[shift**2, np.full(count, noncentrality / count)]
    assert_allclose(call(_sf, weights, squares, x), [expected(point) for point in x], atol=1e-10, rtol=0)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_units_do_not_matter(scale):
    weights, x = np.array([3.0, 1.0, 0.2]), np.array([0.1, 4.0, 90.0])
    assert_allclose(call(_sf, scale * weights, 0.3, scale * x), call(_sf, weights, 0.3, x), rtol=1e-12)


def test_ends_of_the_range():
    x = np.array([-np.inf, -1, 0, 1e-300, 1e5, 1e300, np.inf, np.nan])
    assert_allclose(call(_sf, [1.0], 0, x), [1, 1, 1, 1, 0, 0, 0, np.nan], atol=1e-12)
    assert_array_equal(call(_isf, [1.0], 0, [0, 1, -0.1, 1.1, np.nan]), [np.inf, 0, np.nan, np.nan, np.nan])


@pytest.mark.parametrize(
    ("weights", "noncentrality"), [([1, -0.1], 0), ([0, 0], 0), ([1, np.nan], 0), ([1, np.inf], 0), ([1, 2], -1)]
)
def test_an_invalid_law_gives_nan(weights, noncentrality):
    assert np.isnan(call(_sf, weights, noncentrality, [0, 1.0])).all()
    assert np.isnan(call(_isf, weights, noncentrality, [0.05])).all()


def test_shapes_are_checked():
    for arguments in ((np.ones((2, 2)),), (1.0,), (np.ones(0),), (np.ones(3), np.ones(2))):
        with pytest.raises(ValueError, match="must be a vector"):
            WeightedChi2(*arguments)


@pytest.mark.parametrize(("df", "noncentrality"), [(1, 0), (4, 9), (600, 0)])
def test_critical_values_match_scipy(df, noncentrality):
    found = call(_isf, np.ones(df), noncentrality / df, TAILS[1:])
    assert_allclose(found, equal_weights(df, noncentrality).isf(TAILS[1:]), rtol=1e-9)


def test_critical_values_invert_a_tail_with_a_kink():
    weights = np.r_[1, np.full(500, 1e-3)]
    assert_allclose(call(_sf, weights, 0, call(_isf, weights, 0, TAILS)), TAILS, rtol=1e-9)


def test_derivatives_are_those_of_the_law():
    def slopes(x):
        law = WeightedChi2(jnp.ones(3), 0.5)
        return jax.vmap(jax.grad(law.sf))(x), jax.grad(lambda scale: WeightedChi2(scale * jnp.ones(3)).isf(0.05))(2.0)

    x = np.array([1.0, 12.0])
    density, by_scale = jax.jit(slopes)(x)
    assert_allclose(-density, stats.ncx2(3, 1.5).pdf(x), rtol=1e-9)
    assert_allclose(by_scale, stats.chi2(3).isf(0.05), rtol=1e-9)


def test_draws_follow_the_law():
    weights, squares = np.array([3.0, 1.0, 0.2]), np.array([0.0, 4.0, 1.0])
    draws = jax.jit(lambda key: WeightedChi2(weights, squares).sample(key, 20_000))(jax.random.key(0))
    shares = np.array([0.9, 0.5, 0.05])
    exceed = (np.asarray(draws)[:, None] > call(_isf, weights, squares, shares)).mean(axis=0)
    assert (abs(exceed - shares) < 4 * np.sqrt(shares * (1 - shares) / 20_000)).all()


@pytest.mark.parametrize(("df", "noncentrality"), [(1, 0), (2, 5), (30, 0), (600, 0), (600, 100)])
def test_float32_keeps_four_digits(df, noncentrality):
    law = equal_weights(df, noncentrality)
    x = law.isf(TAILS[:-2]).astype(np.float32)
    found = call(_sf, np.ones(df), noncentrality / df, x, np.float32)
    assert found.dtype == np.float32
    assert_allclose(found, law.sf(x.astype(float)), rtol=2e-4, atol=0)
