"""Checks of single arguments: switches, counts, levels and seeds."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import ArrayLike, UInt32

from jaxgmm.core import check_choice, key_words, read_count


def refuse(conflicts: Mapping[str, object]) -> None:
    """Raise the first message whose condition holds."""
    for message, holds in conflicts.items():
        if holds:
            raise ValueError(message)


def check_switches(**switches: object) -> None:
    for name, value in switches.items():
        check_choice(name, value, (False, True))


def as_list(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else [] if names is None else list(names)


def check_level(level: object, name: str = "level", example: float = 0.95) -> None:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"{name} must be between 0 and 1, such as {example}, not {level!r}.")


def read_seed(seed: int) -> np.uint32:
    if read_count("seed", seed, 0) >= 2**32:
        raise ValueError(f"seed must be below 2**32, not {seed}.")
    return np.uint32(seed)


def read_key(seed: Any) -> UInt32[ArrayLike, " 2"]:
    """Return the words of a key, or of the key of a seed."""
    if not isinstance(seed, jax.Array) or (seed.ndim == 0 and jax.numpy.issubdtype(seed.dtype, np.integer)):
        return np.array([0, read_seed(cast(int, seed))], np.uint32)
    return key_words(seed)
