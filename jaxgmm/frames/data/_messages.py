"""Pieces of errors, warnings and notes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxgmm.core import suggestion as suggestion
from jaxgmm.core import warn


def show(value: Any) -> str:
    """Quote a value for a message, without NumPy's or pandas' wrappers."""
    if isinstance(value, tuple):
        return f"({', '.join(map(show, value))})"
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return repr(str(value)) if isinstance(value, str) else str(value)


def first_few(names: Sequence[str]) -> str:
    return ", ".join([*names[:5], "..."] if len(names) > 5 else names)


def noted(*notes: str) -> list[str]:
    """Warn of each note, and return them for the summary."""
    for note in notes:
        warn(note)
    return list(notes)


def show_values(names: Sequence[str], theta: Float[Array, " d"]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, np.asarray(theta), strict=True))
