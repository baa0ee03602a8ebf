"""The periods that a term reads, from the steps of its evaluation."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxgmm.frames.data import COLUMN, Columns, Exclusion, Operation, PanelIndex, last_step
from jaxgmm.frames.formulas._syntax import SHIFTS
from jaxgmm.frames.formulas._values import Value


def lags_read(step: Any) -> set[tuple[str, int]]:
    """Return each column that a step reads, with each lag at which it does."""
    if not isinstance(step, Operation):
        return set()
    if step.name == COLUMN:
        return {(name, 0) for name in step.arguments}
    shifts = [0, 1] if step.name == "diff" else [0]
    if step.name in SHIFTS:
        periods = step.arguments[1] if len(step.arguments) > 1 else 1
        periods = periods.result if isinstance(periods, Operation) else periods
        shifts = [SHIFTS[step.name] * (periods.data if isinstance(periods, Value) else periods)]
    return {(name, lag + shift) for part in step.arguments for name, lag in lags_read(part) for shift in shifts}


def other_periods(variables: frozenset[str]) -> set[int]:
    """Return the lags other than 0 that a term reads."""
    return {lag for _, lag in lags_read(last_step(variables))} - {0}


def shortest_lag(variables: frozenset[str], column: str) -> int:
    """Return how many periods back the latest value of `column` in a term lies."""
    return min((lag for name, lag in lags_read(last_step(variables)) if name == column), default=0)


def out_of_reach(terms: Columns, index: PanelIndex) -> Iterator[Exclusion]:
    """Mark the rows in which a term is missing, and reads a period that has no row."""
    for at, (name, variables) in enumerate(zip(terms.names, terms.variables, strict=True)):
        absent = [index.lag(index.period, lag).isna() for lag in other_periods(variables)]
        if absent:
            yield f"{name} needs a period that the data lack", np.any(absent, axis=0) & np.isnan(terms.values[:, at])
