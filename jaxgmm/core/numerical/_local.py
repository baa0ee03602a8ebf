"""What the search works out at one point: the scale of each parameter, lengths in standard errors, and the step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxgmm.core._linalg import epsilon, reciprocal
from jaxgmm.core.numerical._slopes import REACH, at_each
from jaxgmm.core.search import Box

_MOST_ROUNDS, _LARGEST_FACTOR = 16, 10  # in `axis_scales`. So a guess may be off by a factor of about 1e12


class BlackBox(NamedTuple):
    """Minimise r(θ)'r(θ), given only values of r."""

    residual: Callable[[Float[Array, " k"]], Float[Array, " m"]]
    noise: Callable[[Float[Array, " k"]], Float[Array, "m m"]]
    """The variance Σ of the residual."""
    standardized: Bool[ArrayLike, ""]
    """Whether Σ is known to be near the identity."""
    box: Box | None
    footprint: int


def axis_scales(problem: BlackBox, theta: Float[Array, " k"], residual: Array, guess: Array) -> Float[Array, " k"]:
    """Return for each parameter alone a move that changes r by about its noise, by bisection on the logarithm.

    Secants in all parameters at once need that start, since one that is far too wide drowns the others. A parameter
    without any effect keeps its `guess`.
    """
    variances = jnp.abs(jnp.diag(problem.noise(theta)))
    whiten = jnp.where(variances > 0, variances**-0.5, 0)

    def bisect(state: tuple[Array, ...]) -> tuple[Array, ...]:
        scales, low, high, _, rounds = state
        points = theta + REACH * jnp.vstack([jnp.diag(scales), -jnp.diag(scales)])
        points = points if problem.box is None else problem.box.clip(points)
        changes = (at_each(problem.residual, points, problem.footprint) - residual) * whiten
        sizes = jnp.linalg.norm(changes, axis=1).reshape(2, -1) / REACH
        size = jnp.nan_to_num(jnp.fmax(*sizes), nan=jnp.inf)
        low, high = jnp.where(size < 1, scales, low), jnp.where(size < 1, high, scales)
        bracketed = (low > 0) & (high < jnp.inf)
        found = ((size > 1 / 2) & (size < 2)) | (high < 1.1 * low)
        rescaled = scales / jnp.clip(size, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
        scales = jnp.where(found, scales, jnp.where(bracketed, jnp.sqrt(low) * jnp.sqrt(high), rescaled))
        return scales, low, high, found, rounds + 1

    first = guess, jnp.zeros_like(guess), jnp.full_like(guess, jnp.inf), jnp.zeros(guess.size, bool), jnp.int32(0)
    scales, _, high, found, _ = jax.lax.while_loop(lambda s: ~s[3].all() & (s[4] < _MOST_ROUNDS), bisect, first)
    return jnp.where(found | (high < jnp.inf), scales, guess)


def standard_metric(
    slope: Float[Array, "m k"], noise: Float[Array, "m m"], theta: Float[Array, " k"]
) -> tuple[Float[Array, "k m"], Float[Array, "m k"]]:
    """Return M = (Q'ΣQ)^(−1/2) Q', and the orthonormal basis Q of J. Then |M J δ| is δ's length in standard errors.

    Σ may be indefinite, or zero for a moment that reads no data. The rounding of θ sets a floor.
    """
    basis, triangle = jnp.linalg.qr(slope)
    rounding = epsilon(theta) ** (2 / 3) * jnp.abs(triangle) @ jnp.abs(theta)
    variance = basis.T @ noise @ basis + jnp.diag(rounding**2)
    scale = reciprocal(jnp.sqrt(jnp.abs(jnp.diag(variance))))
    values, vectors = jnp.linalg.eigh(scale[:, None] * variance * scale)
    return (scale[:, None] * vectors * jnp.maximum(jnp.abs(values), 100 * epsilon(theta)) ** -0.5).T @ basis.T, basis


def gauss_newton(
    theta: Float[Array, " k"], residual: Array, slope: Float[Array, "m k"], scales: Float[Array, " k"], box: Box | None
) -> tuple[Float[Array, " k"], Bool[Array, " k"]]:
    """Return the point in the box where |r + J δ| is least, and the parameters that a bound holds there.

    Each round holds those that crossed a bound, and frees those that the gradient pulls inside.
    """

    def least(origin: Float[Array, " k"], held: Bool[Array, " k"]) -> Float[Array, " k"]:
        inverse = jnp.linalg.pinv(jnp.where(held, 0, slope * scales))
        return jnp.where(held, origin, origin - scales * (inverse @ (residual + slope @ (origin - theta))))

    none = jnp.zeros(theta.size, bool)
    if box is None:
        return least(theta, none), none

    def improve(_: Int[Array, ""], last: tuple[Array, Array]) -> tuple[Array, Array]:
        target, held = last
        descent = -slope.T @ (residual + slope @ (target - theta))
        held = jnp.where(held, box.blocks(target, descent), (target < box.lower) | (target > box.upper))
        return least(jnp.where(held, box.clip(target), theta), held), held

    target, held = jax.lax.fori_loop(0, 2 + theta.size, improve, (theta, none))
    return box.clip(target), held
