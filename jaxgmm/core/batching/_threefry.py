"""JAX's default random generator, written out. On a CPU its own is a loop, slow to compile and to run."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, UInt32

from jaxgmm.core.tracing import stored

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)


def key_words(key: PRNGKeyArray) -> UInt32[Array, " 2"]:
    words = jax.random.key_data(key)
    if words.shape != (2,):
        raise ValueError("key must be one Threefry key, such as jax.random.key(0). For several keys use jax.vmap.")
    return words


def threefry(words: UInt32[Array, "2 ..."], positions: UInt32[Array, "..."]) -> tuple[Array, Array]:
    """The 20 rounds of Threefry-2x32: Salmon, Moraes, Dror and Shaw (2011)."""
    schedule = (words[0], words[1], words[0] ^ words[1] ^ _KEY_PARITY)
    left, right = schedule[0], positions + schedule[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            left += right
            right = (right << rotation | right >> 32 - rotation) ^ left
        left, right = left + schedule[group % 3], right + schedule[(group + 1) % 3] + np.uint32(group)
    return left, right


def split_words(words: UInt32[Array, " 2"], count: int) -> UInt32[Array, "count 2"]:
    """Return the words of the keys that `jax.random.split` gives."""
    rows, columns = (jax.lax.broadcasted_iota(np.uint32, (count, 2), axis) for axis in (0, 1))
    return jax.lax.select(columns == 0, *threefry(words, rows))


def _is_default(key: PRNGKeyArray) -> bool:
    return str(key.dtype) == "key<fry>" and not key.shape and jax.threefry_partitionable.value


def fold_in(key: PRNGKeyArray, number: Int[Array, ""]) -> PRNGKeyArray:
    """As `jax.random.fold_in`."""
    if not _is_default(key):
        return jax.random.fold_in(key, number)
    halves = threefry(key_words(key), jnp.full(2, number, np.uint32))
    return jax.random.wrap_key_data(stored(jax.lax.select(np.array([True, False]), *halves)), impl="threefry2x32")


def random_bits(key: PRNGKeyArray, count: int) -> UInt32[Array, " count"]:
    """As `jax.random.bits`."""
    if not _is_default(key):
        return jax.random.bits(key, (count,), np.uint32)
    return jnp.bitwise_xor(*threefry(key_words(key), jax.lax.iota(np.uint32, count)))


def remainder(words: UInt32[Array, " n"], count: UInt32[Array, ""]) -> UInt32[Array, " n"]:
    """Return `words % count`, by Barrett's reduction, since a CPU divides integers one at a time."""
    inverse = np.uint32(2**32 - 1) // count
    (high, low), (upper, lower) = ((part >> 16, part & 0xFFFF) for part in (words, inverse))
    words -= (high * upper + (high * lower >> 16) + (low * upper >> 16)) * count  # at most three times too few
    for multiple in (2 * count, count):
        words = jnp.where(words >= multiple, words - multiple, words)
    return words
