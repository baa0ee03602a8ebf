"""The law of a weighted sum of χ² variables, which is that of a quadratic form in normal ones."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from jaxgmm.core._distributions import broadcast_floats
from jaxgmm.core._linalg import WORKING_SIZE, epsilon, reciprocal

_SPACING, _NODES = 0.1, 72
_TILT = math.pi / 8  # of the contour from the vertical: midway across the sector in which the integrand decays


class WeightedChi2(eqx.Module):
    """The law of Q = Σ λ_k (z_k + δ_k)², for independent standard normal z_k.

    Args:
        weights: the λ_k. Zeros are ignored; results are NaN if one is negative or none is positive.
        noncentrality: the δ_k², one for each weight or one for all.
    """

    weights: Float[Array, " k"]
    noncentrality: Float[Array, " k"]

    def __init__(self, weights: Float[ArrayLike, " k"], noncentrality: Float[ArrayLike, " k"] = 0.0):
        weights, noncentrality = jnp.asarray(weights), jnp.asarray(noncentrality)
        if weights.ndim != 1 or not weights.size or noncentrality.shape not in ((), weights.shape):
            raise ValueError(
                "weights must be a vector, and noncentrality a number or a vector as long, but the shapes are "
                f"{weights.shape} and {noncentrality.shape}. Use vmap for several laws."
            )
        self.weights, self.noncentrality = broadcast_floats(weights, noncentrality)

    def sf(self, x: ArrayLike) -> Float[Array, "..."]:
        """Return P(Q > x). A small tail keeps its relative accuracy."""
        unit = jax.lax.stop_gradient(self.weights.max())
        tail = jnp.vectorize(lambda x: _tail(x / unit, self.weights / unit, self.noncentrality))
        return jnp.where(self._valid, tail(jnp.asarray(x, self.weights.dtype)), jnp.nan)

    def isf(self, tail: ArrayLike) -> Float[Array, "..."]:
        """Return the critical value: the x with P(Q > x) = `tail`."""
        tail = jnp.asarray(tail, self.weights.dtype)
        mean, steps = self.weights @ (1 + self.noncentrality), jnp.finfo(tail.dtype).nmant + 7
        log_ratio = jax.lax.custom_root(
            lambda log_ratio: self.sf(mean * jnp.exp(log_ratio)) - tail,
            jnp.zeros_like(tail),
            lambda excess, zero: _bisect(excess, zero - 80, zero + 8, steps),
            lambda slope, change: change / slope(jnp.ones_like(change)),
        )
        x = jnp.where(tail == 0, jnp.inf, jnp.where(tail == 1, 0, mean * jnp.exp(log_ratio)))
        return jnp.where(self._valid & (tail >= 0) & (tail <= 1), x, jnp.nan)

    def sample(self, key: PRNGKeyArray, draws: int) -> Float[Array, " draws"]:
        """Draw from the law: Jagannathan and Wang's (1996) way to p-values and critical values."""

        def draw(key: PRNGKeyArray) -> Float[Array, ""]:
            normal = jax.random.normal(key, self.weights.shape, self.weights.dtype)
            return self.weights @ (normal + jnp.sqrt(self.noncentrality)) ** 2

        at_once = min(draws, max(1, WORKING_SIZE // 8 // self.weights.size))
        return jnp.where(self._valid, jax.lax.map(draw, jax.random.split(key, draws), batch_size=at_once), jnp.nan)

    @property
    def _valid(self) -> Array:
        parameters = jnp.stack([self.weights, self.noncentrality])
        return (jnp.isfinite(parameters) & (parameters >= 0)).all() & (self.weights > 0).any()


def _tail(x: Float[Array, ""], weights: Float[Array, " k"], noncentrality: Float[Array, " k"]) -> Float[Array, ""]:
    """Invert the moment generating function M, for weights whose largest is 1.

    ∫ M(s) e^(−sx) ds / (2πi s) is P(Q > x) on a contour that passes right of zero, and −P(Q ≤ x) on one that
    passes left. Imhof (1961) follows the imaginary axis, where the integrand oscillates and may hardly decay.
    On a hyperbola through the saddle point it decays doubly exponentially, so a short trapezoid rule suffices.
    """
    interior = (x > 0) & (x < jnp.inf)
    edge = jnp.where(jnp.isnan(x), jnp.nan, (x <= 0).astype(x.dtype))
    x = jnp.where(interior, x, 1)
    upper = x > weights @ (1 + noncentrality)
    log_gap = _saddle_point(*jax.lax.stop_gradient((x, weights, noncentrality)), upper)
    centre, gaps = -jnp.expm1(log_gap) / 2, _gaps(log_gap, weights)
    height = jnp.sum(noncentrality * weights * centre / gaps - jnp.log(gaps) / 2) - centre * x

    # Around the saddle point c, M(s) / M(c) is the M of another such law. Lengths are in units of c from here on.
    rates, noncentrality = 2 * weights * centre / gaps, noncentrality / gaps
    width = jax.lax.stop_gradient(jnp.sign(centre) * jax.lax.rsqrt(1 + rates**2 @ (0.5 + noncentrality)))
    points, steps = (width * jnp.asarray(part, jnp.result_type(x, 1j)) for part in _hyperbola())
    exponent = _log_mgf(points[:, None] * rates, noncentrality) - points * centre * x
    integral = jnp.exp(height) * jnp.sum(jnp.exp(exponent) * steps / (1 + points)).imag / math.pi
    return jnp.where(interior, jnp.clip(jnp.where(upper, integral, 1 + integral), 0, 1), edge)


def _log_mgf(z: Complex[Array, "nodes k"], noncentrality: Float[Array, " k"]) -> Complex[Array, " nodes"]:
    """Return log M(s) = ½ Σ [δ² z / (1 − z) − log(1 − z)], from z = 2λs. Real arithmetic is the faster."""
    change = z.real * (z.real - 2) + z.imag**2  # |1 − z|² − 1
    pull = noncentrality / (1 + change)
    real = pull * (-z.real - change) - jnp.log1p(change) / 2
    imaginary = pull * z.imag + jnp.arctan2(z.imag, 1 - z.real)
    return jax.lax.complex(real.sum(axis=1), imaginary.sum(axis=1)) / 2


def _gaps(log_gap: Float[Array, ""], weights: Float[Array, " k"]) -> Float[Array, " k"]:
    """Return 1 − 2λs from log(1 − 2s), without cancellation."""
    return 1 - weights + weights * jnp.exp(log_gap)


def _saddle_point(
    x: Float[Array, ""], weights: Float[Array, " k"], noncentrality: Float[Array, " k"], upper: Array
) -> Float[Array, ""]:
    """Return log(1 − 2s) at the minimum of M(s) e^(−sx) / |s|, for s > 0 if `upper` and s < 0 otherwise."""

    def slope(log_gap: Float[Array, ""]) -> Float[Array, ""]:
        inverse = reciprocal(_gaps(log_gap, weights))
        return jnp.sum(weights * inverse * (1 + noncentrality * inverse)) - x + 2 / jnp.expm1(log_gap)

    reach = -2 * math.log(epsilon(x))
    low = jnp.where(upper, -reach, 0).astype(x.dtype)
    return _bisect(slope, low, low + reach, 30)


def _hyperbola() -> tuple[Complex[np.ndarray, " nodes"], Complex[np.ndarray, " nodes"]]:
    """Return the midpoint rule on the upper half of a hyperbola that leaves the origin upwards and bends right."""
    angles = _TILT + 1j * _SPACING * (np.arange(_NODES) + 0.5)
    return np.sin(angles) - math.sin(_TILT), 1j * _SPACING * np.cos(angles)


def _bisect(falling: Callable[[Array], Array], low: Array, high: Array, steps: int) -> Array:
    """Find where a decreasing function crosses zero, element by element."""

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        above = falling(middle) > 0
        return jnp.where(above, middle, bounds[0]), jnp.where(above, bounds[1], middle)

    low, high = jax.lax.fori_loop(0, steps, halve, (low, high))
    return (low + high) / 2
