"""The one way in for a user's function, whichever estimator it serves."""

from dataclasses import dataclass, replace
from typing import Any

from jaxgmm.batch import watch_numpy
from jaxgmm.core import parameter_names
from jaxgmm.frames.data import Table, noted
from jaxgmm.frames.functions._frozen import Frozen
from jaxgmm.frames.functions._habits import habit_notes
from jaxgmm.frames.functions._start import read_start
from jaxgmm.frames.functions._traced import Data, Function, Traced, read_again, trace_on_table
from jaxgmm.runtime import precision


@dataclass(frozen=True)
class UserFunction:
    """A function of (theta, obs) that has been checked and frozen, with its start and the columns that it reads.

    A front end whose functions take other arguments reads one of this form that calls them.
    """

    traced: Traced
    start: Any
    names: tuple[str, ...]
    table: Table
    columns: Data
    vectorized: bool
    notes: list[str]
    """The warnings that were given."""

    @staticmethod
    def read(
        role: str,
        function: Function,
        start: Any,
        table: Table,
        dtype: str,
        vectorized: bool = False,
        sees_missing: bool = False,
    ) -> "UserFunction":
        """Messages call it "the `role` function"."""
        if not callable(function):
            raise TypeError(f"The {role} function must be a function of (theta, obs), not {type(function).__name__}.")
        start, has_drawn = read_start(start), watch_numpy(function)
        names = parameter_names(start)
        with precision(dtype):
            traced, columns = trace_on_table(role, function, start, table, vectorized, sees_missing)
            notes = noted(*habit_notes(role, traced, start, columns, vectorized, has_drawn()))
        return UserFunction(traced, start, names, table, columns, vectorized, notes)

    def on(self, role: str, table: Table, dtype: str) -> "UserFunction":
        """Return it with the columns of another chunk."""
        if table is self.table:
            return self
        with precision(dtype):
            return replace(self, table=table, columns=read_again(role, self.traced, self.start, self.columns, table))

    @property
    def on_row(self) -> Traced:
        """The function, taking the `columns` of an observation as one vector."""
        return replace(self.traced, row=tuple(self.columns))

    def part(self, function: Frozen) -> Traced:
        """Return a function that this one calls, for a model that calls it directly. It has passed the same checks."""
        return replace(self.traced, function=function, fingerprint=f"{self.traced.fingerprint} {function.structures}")
