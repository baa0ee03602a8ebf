"""Fast random draws, each computed once.

On a CPU `jax.random` makes its bits in a separate pass, and its normal and Poisson transforms are slow.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, UInt32

from jaxgmm.core import batched_like, key_words, split_words, stored, threefry, while_any

Shape = int | Sequence[int]

_SINE = [np.float32((-1) ** k / math.factorial(2 * k + 1)) for k in reversed(range(6))]  # 6e-8 off at π/2

_SEARCHED_RATE = 64.0  # up to which a Poisson draw is found by inversion
_LARGEST_RATE = 1e5  # above which jax.random.poisson has the wrong variance
_TERMS_AT_ONCE = 16


def random_words(key: PRNGKeyArray, shape: Shape) -> tuple[UInt32[Array, "..."], UInt32[Array, "..."]]:
    """Return Threefry-2x32 of each element's position."""
    shape = (shape,) if isinstance(shape, int | np.integer) else tuple(shape)
    if math.prod(shape) > 2**32:
        raise ValueError(f"One key gives at most 2**32 draws, not {math.prod(shape):,}. Split the key.")
    return threefry(key_words(key), jax.lax.iota(np.uint32, math.prod(shape)).reshape(shape))


def _float_type(dtype: DTypeLike) -> np.dtype:
    if not jnp.issubdtype(dtype, jnp.floating):
        raise ValueError(f"dtype must be a floating type, not {dtype!r}.")
    return jax.dtypes.canonicalize_dtype(dtype)


def _signed(word: UInt32[Array, "..."], dtype: DTypeLike) -> Float[Array, "..."]:
    return jax.lax.bitcast_convert_type(word, np.int32).astype(dtype)


def _inside_unit_interval(word: UInt32[Array, "..."], bits: int, dtype: DTypeLike) -> Float[Array, "..."]:
    """Return the midpoint of one of 2^bits equal cells."""
    return (_signed(word >> 32 - bits, dtype) + 0.5) * 2.0**-bits


def uniform(key: PRNGKeyArray, shape: Shape = (), dtype: DTypeLike = float) -> Float[Array, "..."]:
    """Draw from the uniform law, strictly between 0 and 1: on 2³¹ points in float64, and on 2²³ in float32."""
    return stored(_uniform(key, shape, _float_type(dtype)))


def _uniform(key: PRNGKeyArray, shape: Shape, dtype: np.dtype) -> Float[Array, "..."]:
    return _inside_unit_interval(random_words(key, shape)[0], min(31, jnp.finfo(dtype).nmant), dtype)


def normal(key: PRNGKeyArray, shape: Shape = (), dtype: DTypeLike = float) -> Float[Array, "..."]:
    """Draw standard normals by the Box-Muller transform.

    They have single precision whatever `dtype` is, and lie within ±6.66, which cuts off a probability of 3e-11.
    """
    radial, angular = random_words(key, shape)
    radius = jnp.sqrt(-2 * jnp.log(_inside_unit_interval(radial, 31, np.float32)))
    angle, sine = (_signed(angular, np.float32) + 0.5) * (math.pi * 2.0**-32), np.float32(0)
    for coefficient in _SINE:  # XLA's own sine is not vectorised
        sine = sine * (angle * angle) + coefficient
    return stored(radius * angle * sine).astype(_float_type(dtype))


def poisson(key: PRNGKeyArray, rate: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """Draw a Poisson count for each `rate`, as a float.

    A rate that is negative, above 100,000 or NaN gives NaN, so that an explosive design fails visibly.
    """
    return _poisson(key, jax.lax.stop_gradient(jnp.asarray(rate, jnp.result_type(float, rate))))


@jax.jit
def _poisson(key: PRNGKeyArray, rate: Float[Array, "..."]) -> Float[Array, "..."]:
    valid, searched = (rate >= 0) & (rate <= _LARGEST_RATE), (rate >= 0) & (rate <= _SEARCHED_RATE)
    search_key, rejection_key = split_words(key_words(key), 2)
    level = _uniform(jax.random.wrap_key_data(search_key, impl="threefry2x32"), rate.shape, rate.dtype)
    counts, large = _invert_poisson(level, jnp.where(searched, rate, 0)), valid & ~searched
    rejected = _reject_poisson(rejection_key, jnp.where(large, rate, _SEARCHED_RATE), large.any())
    return jnp.where(searched, counts, jnp.where(valid, rejected.astype(rate.dtype), jnp.nan))


def _reject_poisson(words: UInt32[Array, " 2"], rates: Float[Array, "..."], needed: Bool[Array, ""]) -> Array:
    """Apply Hörmann's (1993) transformed rejection, in float32, with the counts of JAX 0.10's `random.poisson`.

    Like it, this redraws every count until each has been accepted once. Changing that would change users' draws.
    """

    def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        words, counts, waiting = state
        rate = jnp.where(waiting, rates, 0).astype(np.float32)  # or XLA would prepare what follows for every draw
        keys, positions = split_words(words, 3), jax.lax.iota(np.uint32, rate.size)
        bits = jnp.bitwise_xor(*threefry(keys[1:].T[..., None], positions[None])).reshape(2, *rate.shape)
        across, height = _signed(bits >> 9, np.float32) * 2.0**-23
        across -= 0.5
        margin, b = 0.5 - jnp.abs(across), 0.931 + 2.53 * jnp.sqrt(rate)
        a = -0.059 + 0.02483 * b
        count = jnp.floor((2 * a / margin + b) * across + rate + 0.43)
        hat = jnp.log(height * (1.1239 + 1.1328 / (b - 3.4)) / (a / (margin * margin) + b))
        under = hat <= -rate + count * jnp.log(rate) - jax.lax.lgamma(count + 1)
        certain = (margin >= 0.07) & (height <= 0.9277 - 3.6224 / (b - 2))
        accepted = certain | ((count >= 0) & ((margin >= 0.013) | (height <= margin)) & under)
        counts = jnp.where(accepted & waiting, count, counts)
        return keys[0], counts, waiting & (counts.min(initial=0) < 0)

    initial = batched_like(rates, (words, jnp.full_like(rates, -1, np.float32), needed))
    return while_any(lambda state: state[2], propose, initial)[1]


def _invert_poisson(level: Float[Array, "..."], rate: Float[Array, "..."]) -> Float[Array, "..."]:
    """Count the k at which the distribution function is still below `level`."""
    # The sum's rounding may leave it below the level for ever, but not in float64, where that is at most 1 − 2⁻³².
    negligible, may_fall_short = float(jnp.finfo(rate.dtype).eps) / 16, rate.dtype != np.float64

    def add_terms(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        k, mass, remaining, count = state
        for reciprocal in 1 / (k + jnp.arange(1, _TERMS_AT_ONCE + 1, dtype=k.dtype)):
            remaining, k = remaining - mass, k + 1
            is_below = (remaining > 0) & ((mass > negligible) | (k < rate)) if may_fall_short else remaining > 0
            count = jnp.where(is_below, k, count)
            mass *= rate * reciprocal
        return k, mass, remaining, count

    initial = (jnp.zeros((), rate.dtype), *batched_like(rate, (jnp.exp(-rate), level, jnp.zeros_like(rate))))
    return while_any(lambda state: state[3].max(initial=-1) == state[0], add_terms, initial)[3]
