"""Upper tails and critical values in pure JAX. Tails are computed directly, never as one minus a cdf."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import betainc, gammaincc
from jaxtyping import Array, ArrayLike, Float


def broadcast_floats(*values: ArrayLike) -> list[Array]:
    dtype = jnp.result_type(float, *values)
    return jnp.broadcast_arrays(*(jnp.asarray(value, dtype) for value in values))


def chi2_sf(x: ArrayLike, df: ArrayLike) -> Float[Array, "..."]:
    """Return P(χ²(df) > x), or NaN without degrees of freedom."""
    x, df = broadcast_floats(x, df)
    tail = jnp.where(jnp.isposinf(x), 0, gammaincc(df / 2, jnp.maximum(x, 0) / 2))
    return jnp.where(df > 0, tail, jnp.nan)


def f_sf(x: ArrayLike, df1: ArrayLike, df2: ArrayLike) -> Float[Array, "..."]:
    """Return P(F(df1, df2) > x), or NaN without degrees of freedom. P(|t(df)| > x) is `f_sf(x², 1, df)`."""
    x, df1, df2 = broadcast_floats(x, df1, df2)
    odds = df1 * jnp.maximum(x, 0) / df2
    upper = x > 1  # evaluate the smaller tail, whose argument has not lost digits to 1 − z
    a, b = jnp.where(upper, df2, df1) / 2, jnp.where(upper, df1, df2) / 2
    tail = betainc(a, b, jnp.where(upper, 1, odds) / (1 + odds))
    return jnp.where((df1 > 0) & (df2 > 0), jnp.where(upper, tail, 1 - tail), jnp.nan)


def chi2_isf(tail: ArrayLike, df: ArrayLike) -> Float[Array, "..."]:
    """Return the x with P(χ²(df) > x) = `tail`."""
    tail, df = broadcast_floats(tail, df)
    return _invert(lambda x: chi2_sf(x, df), tail, df, jnp.sqrt(2 / df))


def f_isf(tail: ArrayLike, df1: ArrayLike, df2: ArrayLike) -> Float[Array, "..."]:
    """Return the x with P(F(df1, df2) > x) = `tail`."""
    tail, df1, df2 = broadcast_floats(tail, df1, df2)
    return _invert(lambda x: f_sf(x, df1, df2), tail, jnp.ones_like(tail), jnp.sqrt(2 / df1 + 2 / df2))


def _invert(sf: Callable[[Array], Array], tail: Array, centre: Array, spread: Array) -> Array:
    """Solve by Newton's method in logs, where both tails are concave; `spread` is the sd of log x."""

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, _, count = state
        value, slope = jax.jvp(lambda v: jnp.log(sf(jnp.exp(v))), (point,), (jnp.ones_like(point),))
        step = jnp.clip((jnp.log(tail) - value) / slope, -spread, spread)
        return point + step, step, count + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (jnp.abs(state[1]) > jnp.finfo(tail.dtype).eps ** 0.5 * spread).any() & (state[2] < 1000)

    return jnp.exp(jax.lax.while_loop(unfinished, advance, (jnp.log(centre), spread, jnp.int32(0)))[0])
