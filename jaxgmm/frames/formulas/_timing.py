"""The calendar of a model of observations, on which its formulas and its user's function take lags."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.frames.data import ONE_SERIES, Columns, PanelIndex, Table, TimeStep
from jaxgmm.frames.formulas._evaluator import Evaluator


class Timing(NamedTuple):
    """A call's `unit`, `time` and `time_step`."""

    unit: Hashable = None
    time: Hashable = None
    step: TimeStep = None

    def read(self, table: Table, has_period: bool) -> Table:
        """Put the table on its calendar. Without `time`, the step can only be that of the period that `hac` has."""
        if self.time is not None:
            index = PanelIndex.read(table, ONE_SERIES if self.unit is None else self.unit, self.time, self.step)
            return with_terms(table, index)
        if self.unit is not None:
            raise ValueError("unit= needs time=, since it only keeps lags within units. See also cluster= and absorb=.")
        if self.step is not None and not has_period:
            raise ValueError("time_step= needs time=, the column of times whose step it is.")
        return table


def with_terms(table: Table, index: PanelIndex) -> Table:
    return _WithTerms(table.frame, table.labels, table.matrices, index)


@dataclass(frozen=True)
class _WithTerms(Table):
    """A user's function may read a term, as in obs["lead(c, 1)"], as it does a column."""

    _terms: dict[str, Columns] = field(default_factory=dict)

    def numbers(self, name: Any) -> np.ndarray:
        return self._term(name).values[:, 0] if self._is_term(name) else super().numbers(name)

    def variables(self, name: Any) -> frozenset[str]:
        return self._term(name).variables[0] if self._is_term(name) else super().variables(name)

    def _is_term(self, name: Any) -> bool:
        return isinstance(name, str) and "(" in name and name not in self.frame.columns

    def _term(self, name: str) -> Columns:
        if name not in self._terms:
            self._terms[name] = Evaluator.of(self, None).variables([name], numeric=True)
        if len(self._terms[name].names) != 1:
            raise ValueError(f"obs[{name!r}] must be one term, but is {list(self._terms[name].names)}. Read each.")
        return self._terms[name]
