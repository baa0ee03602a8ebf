"""Which moments a C test doubts."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxgmm.frames.data import suggestion

Suspects = str | int | Sequence[str | int]


def read_suspects(suspects: Suspects, labels: pd.DataFrame | None, width: int) -> Bool[np.ndarray, " m"]:
    """Mark the moments that are named by their instrument or their position."""
    listed = [suspects] if isinstance(suspects, str | Integral) else list(suspects)  # pyright: ignore
    names = [] if labels is None or "instrument" not in labels else list(labels["instrument"])
    marked = np.zeros(width, bool)
    for item in listed:
        if isinstance(item, Integral) and not isinstance(item, bool) and 0 <= int(item) < width:
            marked[int(item)] = True
        elif isinstance(item, str) and item in names:
            marked[: len(names)] |= [name == item for name in names]
        elif isinstance(item, str) and names:
            raise ValueError(
                f"There is no instrument {item!r}. {suggestion(item, dict.fromkeys(names), 'instruments')}"
            )
        else:
            raise ValueError(f"Give a moment's row in `moments`, from 0 to {width - 1}, not {item!r}.")
    if not marked.any():
        raise ValueError("The test needs at least one instrument or moment to doubt.")
    return marked
