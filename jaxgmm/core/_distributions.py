"""Upper tails and critical values of χ² and F, by a fixed quadrature. No loop waits for convergence.

The logarithm t of F, or of χ² / df, has a log-concave density with its mode at zero. A tail is the integral of that
density away from the mode, so the smaller tail is computed directly and keeps its relative accuracy.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, gammaln, ndtri
from jaxtyping import Array, ArrayLike, Float

_NODES = 40  # of Gauss and Legendre's rule, which then errs by less than rounding does
_FALL = 36  # in the log density, past which float64 sees nothing more of a tail
_NEWTON_STEPS = 10  # enough for any tail that float64 can hold
_POISSON_TERMS = 64  # which span 18 standard deviations


def _quadrature() -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """Return nodes and weights on (0, 1), crowded near zero, where a tail has its mass."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return np.expm1(1 + nodes) / np.expm1(2), weights * np.exp(1 + nodes) / np.expm1(2)


def broadcast_floats(*values: ArrayLike) -> list[Array]:
    return jnp.broadcast_arrays(*_floats(*values))


def _floats(*values: ArrayLike) -> list[Array]:
    dtype = jnp.result_type(float, *values)
    return [jnp.asarray(value, dtype) for value in values]


class _Law(NamedTuple):
    """The law of t, by its log density less that at the mode."""

    log_density: Callable[[Array], Array]
    curvature: Float[Array, "..."]
    """Minus the second derivative of that at the mode."""

    def _height_and_slope(self, t: Array) -> tuple[Array, Array]:
        height, slope = jax.jvp(self.log_density, (t,), (jnp.ones_like(t),))
        return height, jnp.abs(slope)

    def _log_area(self, t: Array, direction: ArrayLike) -> Array:
        """Integrate the density from t outwards. It lies below its tangents, so one of them shows how far to go."""
        height, slope = self._height_and_slope(t)
        guess = 3 / (slope + jnp.sqrt(self.curvature))
        height_there, slope_there = self._height_and_slope(t + direction * guess)
        reach = jax.lax.stop_gradient(guess + (_FALL + height_there - height) / slope_there)
        nodes, weights = (jnp.asarray(part, t.dtype).reshape(-1, *[1] * t.ndim) for part in _quadrature())
        falls = self.log_density(t + direction * reach * nodes) - height
        return height + jnp.log(reach * (weights * jnp.exp(falls)).sum(axis=0))

    @property
    def log_total(self) -> Array:
        mode = jnp.zeros((2, *self.curvature.shape), self.curvature.dtype)
        directions = np.reshape([-1, 1], (2, *[1] * self.curvature.ndim)).astype(mode.dtype)
        return jnp.log(jnp.exp(self._log_area(mode, directions)).sum(axis=0))

    def log_tail(self, t: Array, side: ArrayLike, log_total: Array) -> Array:
        """Return the log of P(T > t) if `side` is 1, and of P(T < t) if it is −1."""
        outward = jnp.where(t > 0, 1, -1).astype(t.dtype)
        beyond = self._log_area(t, outward) - log_total
        return jnp.where(outward == side, beyond, jnp.log1p(-jnp.exp(beyond)))

    def sf(self, ratio: Array) -> Array:
        """Return P(e^T > ratio)."""
        ratio = jnp.broadcast_to(ratio, jnp.broadcast_shapes(ratio.shape, self.curvature.shape))
        at_edge = (ratio <= 0) | (ratio == jnp.inf)
        t = jnp.log(jnp.where(at_edge, 1, ratio))
        underflows = self.log_density(t) < 1.1 * np.log(jnp.finfo(t.dtype).tiny)
        tail = jnp.where(at_edge | underflows, ratio < 1, jnp.exp(self.log_tail(t, 1, self.log_total)))
        return jnp.where(self.curvature > 0, tail, jnp.nan)

    def isf(self, tail: Array) -> Array:
        """Return e^t, by Newton's method on log(−log P) for the smaller tail P. That is nearly linear in t."""
        side = jnp.where(tail > 0.5, -1, 1).astype(tail.dtype)
        goal, log_total = jnp.log(jnp.minimum(tail, 1 - tail)), self.log_total

        def improve(_: Array, t: Array) -> Array:
            found = self.log_tail(t, side, log_total)
            hazard = jnp.exp(self.log_density(t) - log_total - found)
            return t - side * jnp.log(goal / found) * found / hazard

        t = jax.lax.fori_loop(0, _NEWTON_STEPS, improve, jnp.zeros_like(tail + self.curvature))
        return jnp.where(
            self.curvature > 0, jnp.where(tail == 0, jnp.inf, jnp.where(tail == 1, 0, jnp.exp(t))), jnp.nan
        )


def _chi2(df: Array) -> _Law:
    return _Law(lambda t: df / 2 * (t - jnp.expm1(t)), df / 2)


def _f(df1: Array, df2: Array) -> _Law:
    """Swapping the degrees of freedom mirrors t. With the fewer first, nothing cancels."""
    a, b, mirror = jnp.minimum(df1, df2) / 2, jnp.maximum(df1, df2) / 2, jnp.where(df1 > df2, -1, 1).astype(df1.dtype)

    def log_density(t: Array) -> Array:
        return a * mirror * t - (a + b) * jnp.log1p(a / (a + b) * jnp.expm1(mirror * t))

    return _Law(log_density, jnp.where(a > 0, a * b / (a + b), 0))


def _is_normal_squared(df: ArrayLike) -> bool:
    return isinstance(df, int) and df == 1


def chi2_sf(x: ArrayLike, df: ArrayLike) -> Float[Array, "..."]:
    """Return P(χ²(df) > x), or NaN without degrees of freedom."""
    if _is_normal_squared(df):
        return erfc(jnp.sqrt(jnp.maximum(_floats(x)[0], 0) / 2))
    return _chi2_sf(*_floats(x, df))


def chi2_isf(tail: ArrayLike, df: ArrayLike) -> Float[Array, "..."]:
    """Return the x with P(χ²(df) > x) = `tail`."""
    if _is_normal_squared(df):
        return ndtri(_floats(tail)[0] / 2) ** 2
    tail, df = _floats(tail, df)
    return df * _chi2(df).isf(tail)


@jax.jit
def _chi2_sf(x: Array, df: Array) -> Array:
    return _chi2(df).sf(x / df)


@jax.jit
def f_sf(x: ArrayLike, df1: ArrayLike, df2: ArrayLike) -> Float[Array, "..."]:
    """Return P(F(df1, df2) > x), or NaN without degrees of freedom. P(|t(df)| > x) is `f_sf(x², 1, df)`."""
    x, df1, df2 = _floats(x, df1, df2)
    return _f(df1, df2).sf(x)


@jax.jit
def f_isf(tail: ArrayLike, df1: ArrayLike, df2: ArrayLike) -> Float[Array, "..."]:
    """Return the x with P(F(df1, df2) > x) = `tail`."""
    tail, df1, df2 = _floats(tail, df1, df2)
    return _f(df1, df2).isf(tail)


def noncentral_chi2_isf(tail: float, df: Float[Array, ""], noncentrality: Float[Array, ""]) -> Float[Array, ""]:
    """Return the critical value for a `tail` such as 5%, of a Poisson mixture of χ²(df + 2j) laws.

    Where the Poisson law is wide, every few of its terms are as good as all. Newton's method starts from the
    approximation that the variable's square root is normal.
    """
    rate = noncentrality / 2
    first, stride = jnp.floor(jnp.maximum(rate - 8.5 * rate**0.5, 0)), jnp.ceil(18 * rate**0.5 / _POISSON_TERMS)
    j = first + stride * jnp.arange(_POISSON_TERMS, dtype=rate.dtype)
    shares = jax.nn.softmax(j * jnp.log(rate) - gammaln(j + 1))

    def improve(_: Array, x: Array) -> Array:
        found, slope = jax.jvp(lambda x: shares @ _chi2_sf(x, df + 2 * j), (x,), (jnp.ones_like(x),))
        return x - (found - tail) / slope

    mean = df + noncentrality
    variance = (df + 2 * noncentrality) / (2 * mean)  # of the square root
    start = (jnp.sqrt(mean - variance) - ndtri(jnp.asarray(tail, df.dtype)) * jnp.sqrt(variance)) ** 2
    return jax.lax.fori_loop(0, 4, improve, start)
