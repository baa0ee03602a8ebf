"""Kernels, and the bandwidths that minimise their asymptotic mean squared error."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxgmm.core._linalg import reciprocal

Lags = Float[Array, " T"]

_BLOCK = 128  # a TPU splits a Fourier transform into blocks of this length


def circle_for(periods: int) -> int:
    """Return a length for the FFT at which the ends of a series do not meet. A long one is whole blocks."""
    if periods <= 2 * _BLOCK:
        return 2 * periods
    return min(odd << (-(-2 * periods // odd) - 1).bit_length() for odd in (1, 3, 5))


def _bartlett(x: Lags) -> Lags:
    return jnp.maximum(1 - x, 0)


def _parzen(x: Lags) -> Lags:
    return jnp.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * _bartlett(x) ** 3)


def _quadratic_spectral(x: Lags) -> Lags:
    z = 6 * jnp.pi * x / 5
    series = 1 - z**2 / 10 * (1 - z**2 / 28 * (1 - z**2 / 54 * (1 - z**2 / 88)))  # where the closed form cancels
    return jnp.where(z < 0.25, series, 3 * (jnp.sin(z) * reciprocal(z) - jnp.cos(z)) * reciprocal(z) ** 2)


class Shape(NamedTuple):
    title: str
    weight: Callable[[Lags], Lags]
    order: int
    constant: float
    pilot_rate: float


KERNELS = {
    "bartlett": Shape("Bartlett", _bartlett, 1, 1.1447, 2 / 9),
    "parzen": Shape("Parzen", _parzen, 2, 2.6614, 4 / 25),
    "qs": Shape("quadratic spectral", _quadratic_spectral, 2, 1.3221, 2 / 25),
}


def _andrews(shape: Shape, series: Float[Array, "m T"], shares: Float[Array, " m"], periods: Array) -> Array:
    """Andrews (1991), from an AR(1) with a constant for each moment."""
    inside = jnp.arange(1, series.shape[1], dtype=series.dtype) < periods

    def centred(values: Float[Array, "m t"]) -> Float[Array, "m t"]:
        return jnp.where(inside, values - jnp.mean(values, axis=1, keepdims=True, where=inside), 0)

    now, before = centred(series[:, 1:]), centred(series[:, :-1])
    slope = (now * before).sum(axis=1) * reciprocal((before**2).sum(axis=1))
    noise = jnp.where(shares > 0, ((now - slope[:, None] * before) ** 2).sum(axis=1), 0)
    spectrum = shares * (noise / noise.max()) ** 2 / (1 - slope) ** 4
    curvature = 2 * slope / (1 - slope**2 if shape.order == 1 else (1 - slope) ** 2)
    return jnp.sum(spectrum * curvature**2, where=shares > 0) / jnp.sum(spectrum, where=shares > 0)


def _newey_west(shape: Shape, series: Float[Array, "m T"], shares: Float[Array, " m"], periods: Array) -> Array:
    """Newey and West (1994), from the first autocovariances of the moments' sum."""
    length = series.shape[1]
    products = jnp.fft.irfft(jnp.abs(jnp.fft.rfft(shares @ series, circle_for(length))) ** 2)[:length]
    lags = jnp.arange(length, dtype=series.dtype)
    later = jnp.where((lags > 0) & (lags <= 4 * (periods / 100) ** shape.pilot_rate), products, 0)
    return (2 * lags**shape.order @ later / (products[0] + 2 * later.sum())) ** 2


RULES = {"andrews": _andrews, "newey_west": _newey_west}


def automatic_bandwidth(
    kernel: str, rule: str, series: Float[Array, "m T"], shares: Float[Array, " m"], periods: Int[Array, ""]
) -> Float[Array, ""]:
    """Return γ (α T)^(1 / (2κ + 1)). Only the first `periods` of the series are real; the rest are zero."""
    shape, length = KERNELS[kernel], periods.astype(series.dtype)
    return shape.constant * (RULES[rule](shape, series, shares, length) * length) ** (1 / (2 * shape.order + 1))
