"""Drop collinear columns, and say which."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxgmm.core import independent_columns
from jaxgmm.frames.data import noted
from jaxgmm.runtime import padded, standard_size, to_host


def independent(gram: Float[np.ndarray, "k k"], order: Sequence[int]) -> Bool[np.ndarray, " k"]:
    """Mark the columns to keep, with those early in `order` preferred."""
    keep = np.zeros(len(gram), bool)
    size = standard_size(len(order), 32)
    ordered = padded(gram[np.ix_(order, order)], size, size)
    keep[list(order)] = to_host("float64", independent_columns, ordered)[: len(order)]
    return keep


def report_dropped(names: Sequence[str], keep: Bool[np.ndarray, " k"], kind: str, why: str = "") -> list[str]:
    """Warn about the columns not kept, and return the note for the summary."""
    dropped = [name for name, kept in zip(names, keep, strict=True) if not kept]
    return noted(f"Dropped as collinear with other {kind}{why}: {', '.join(dropped)}.") if dropped else []
