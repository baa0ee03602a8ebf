"""Pieces of errors, warnings and notes."""

import difflib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxgmm.core import warn


def suggestion(name: object, known: Iterable[object], plural: str) -> str:
    """Return a sentence that offers the nearest known name, or lists them."""
    known = [str(item) for item in known]
    folded = {item.strip().lower(): item for item in known}
    if close := difflib.get_close_matches(str(name).strip().lower(), folded, n=1):
        return f"Did you mean {folded[close[0]]!r}?"
    return f"The {plural} are: {', '.join(known[:20])}{', ...' if len(known) > 20 else ''}."


def show(value: Any) -> str:
    """Quote a value for a message, without NumPy's or pandas' wrappers."""
    if isinstance(value, tuple):
        return f"({', '.join(map(show, value))})"
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return repr(str(value)) if isinstance(value, str) else str(value)


def first_few(names: Sequence[str]) -> str:
    return ", ".join(names[:5]) + ", ..." * (len(names) > 5)


def noted(*notes: str) -> list[str]:
    """Warn of each note, and return them for the summary."""
    for note in notes:
        warn(note)
    return list(notes)


def show_values(names: Sequence[str], theta: Float[Array, " d"]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, np.asarray(theta), strict=True))
