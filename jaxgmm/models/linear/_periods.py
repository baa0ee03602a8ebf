"""A panel's moments period by period: their groups for the diagonal J test, and how many a period can bear."""

from typing import Protocol, runtime_checkable

import numpy as np
from jaxtyping import Int

from jaxgmm.core import Chunked, Model, unclustered
from jaxgmm.models.linear._dynamic_panel import DynamicPanel


@runtime_checkable
class Sequential(Protocol):
    """A model whose moments arise period by period."""

    @property
    def moment_periods(self) -> Int[np.ndarray, " m"]:
        """Each moment's equation, counted from 0. Moments that sum over periods share negative numbers."""
        ...


def moment_periods(model: Model) -> Int[np.ndarray, " m"] | None:
    """Return `Sequential.moment_periods`, or None if the model has no periods."""
    model = unclustered(model)
    model = model.example if isinstance(model, Chunked) else model
    if isinstance(model, Sequential):
        return np.asarray(model.moment_periods)
    if isinstance(model, DynamicPanel):
        summed = {column.block for column in model.columns if len(column.rows) > 1}
        return np.array([-1 - block if block in summed else rows.start for block, _, rows, _ in model.columns])
    return None


def period_groups(model: Model) -> Int[np.ndarray, " m"]:
    """Number the moments by period, for the diagonal J test: Hayakawa (2014), section 4.2.

    Level equations have groups of their own. So has each block of standard or collapsed instruments, whose
    moments sum over periods. A model of your own takes part by having `moment_periods`, an integer a moment.
    """
    periods = moment_periods(model)
    if periods is None or (periods < 0).all():
        why = "has no periods" if periods is None else "has only moments that sum over periods"
        raise ValueError(f"This {type(unclustered(model)).__name__} {why}. Group by kmeans_groups, or by hand.")
    return periods


def sargan_lags(units: int, variables: int) -> int:
    """Return how many lags of so many variables keep a period within N / 20 instruments, and at least one.

    This is Sargan's (1958) rule of thumb, as Hayakawa (2014, section 6.2.2) applies it to panels.
    """
    if units < 1 or variables < 1:
        raise ValueError(f"units and variables must be at least 1, not {units} and {variables}.")
    return max(1, units // (20 * variables))
