"""Numbers on a regular grid."""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxgmm.frames.data._messages import show

TimeStep = float | str | None

_ROUNDING = 0.07  # of a step: months written as years with two decimals are off by up to 0.06


class IrregularTimesError(ValueError):
    """The times have an order, but no step."""


class Calendar(NamedTuple):
    positions: Int[np.ndarray, " distinct"]
    """The period of each distinct time, counted from 0."""
    step: str
    cautions: tuple[str, ...] = ()
    irregularity: str = ""
    """Why there is no step, if `positions` only rank the times."""


def on_grid(numbers: np.ndarray, step: object, times: pd.Index) -> tuple[Int[np.ndarray, " distinct"], float]:
    """Count steps from the earliest time. The inferred step is the shortest distance between two times."""
    if step is not None and not (isinstance(step, Real) and 0 < float(step) < math.inf):
        raise ValueError(f"time_step must be a positive number for column {times.name!r}, not {step!r}.")
    offsets = numbers - numbers.min()
    gaps = np.diff(np.unique(offsets))
    whole = bool((offsets % 1 == 0).all())
    if step is not None or not gaps.size:
        size = float(step or 1)  # pyright: ignore[reportArgumentType]
    elif whole:
        size = float(gaps.min())
    else:  # averaging over the whole span undoes rounding
        size = float(offsets.max() / np.round(gaps / gaps[gaps < 1.5 * gaps.min()].mean()).sum())
    counts = offsets / size
    off = abs(counts - np.round(counts)) > (1e-9 if whole else _ROUNDING)
    if off.any():
        raise IrregularTimesError(
            f"Column {times.name!r} is not regularly spaced: {show(times[off.argmax()])} is not a whole number of "
            f"steps after {show(times[offsets.argmin()])}. Correct it, set time_step to a step that divides every "
            "distance, or number the periods 1, 2, 3, ..."
        )
    if step is None and counts.max() > 50 + 10 * len(counts):
        before, after = np.argsort(counts)[np.diff(np.sort(counts)).argmax() :][:2]
        raise ValueError(
            f"Column {times.name!r} jumps from {show(times[before])} to {show(times[after])}, and most periods "
            "in its range are empty. Correct the value, or set time_step if that is as meant."
        )
    return np.round(counts).astype(np.int64), size


def quantity(count: float, unit: str) -> str:
    return f"{count:g} {unit}{'' if count == 1 else 's'}"
