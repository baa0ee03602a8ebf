"""Names for flat parameters, and help with a name that is mistyped."""

import difflib
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np


def parameter_names(start: Any) -> tuple[str, ...]:
    names = []
    for path, leaf in jax.tree.leaves_with_path(eqx.filter(start, eqx.is_array)):
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
        stem = stem if stem and not stem[0].isdigit() else f"theta{'.' * bool(stem)}{stem}"
        names += [f"{stem}{list(cell) if cell else ''}" for cell in np.ndindex(np.shape(leaf))]
    if not names and jax.tree.leaves(start):
        raise TypeError(f"Starting values must be numbers or arrays, not {start!r}.")
    if not names:
        raise ValueError("start is empty. Give a starting value for each parameter.")
    return tuple(names)


def suggestion(name: object, known: Iterable[object], plural: str) -> str:
    """Return a sentence that offers the nearest known name, or lists them."""
    known = [str(item) for item in known]
    folded = {item.strip().lower(): item for item in known}
    if close := difflib.get_close_matches(str(name).strip().lower(), folded, n=1):
        return f"Did you mean {folded[close[0]]!r}?"
    return f"The {plural} are: {', '.join(known[:20])}{', ...' if len(known) > 20 else ''}."
