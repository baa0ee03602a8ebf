"""The first-order autoregression that prewhitens a series of moments: Andrews and Monahan (1992)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxgmm.core._linalg import Weight, independent_columns

LARGEST_ROOT = 0.97  # theirs. It keeps (I − A)⁻¹ from multiplying a standard error by over 33


class Autoregression(NamedTuple):
    """g_t = A g_{t−1} + e_t, fitted by least squares without a constant."""

    residuals: Float[Array, "m T"]
    """e_t, and zero in the first period and outside the series."""
    recoloured: Float[Array, "m T"]
    """(I − A)⁻¹ e_t, which has the long-run variance of g_t."""
    root: Float[Array, ""]
    """The largest singular value of A when g is whitened, before A is scaled to keep it within `LARGEST_ROOT`."""

    @staticmethod
    def of(series: Float[Array, "m T"], has_lag: Bool[Array, " T"]) -> "Autoregression":
        """It is fitted to whitened moments, so that neither their units nor redundant ones matter."""
        now, before = jnp.where(has_lag, series, 0), jnp.where(has_lag, jnp.roll(series, 1, axis=1), 0)
        gram = before @ before.T
        weight = Weight(gram, independent_columns(jax.lax.stop_gradient(gram)))
        white_now, white_before = weight.whiten(now), weight.whiten(before)
        slopes, colouring = white_now @ white_before.T, before @ white_before.T

        # Holding the singular vector still gives the value's derivative, also where other values coincide.
        direction = jnp.linalg.eigh(jax.lax.stop_gradient(slopes.T @ slopes))[1][:, -1]
        square = jnp.sum((slopes @ direction) ** 2)
        slopes *= LARGEST_ROOT / jnp.sqrt(jnp.maximum(square, LARGEST_ROOT**2))
        errors = white_now - slopes @ white_before
        amplified = jnp.linalg.solve(jnp.eye(len(slopes), dtype=slopes.dtype) - slopes, errors)
        return Autoregression(colouring @ errors, colouring @ amplified, jnp.sqrt(jax.lax.stop_gradient(square)))
