"""Named columns on the rows of the data."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxgmm.frames.data._rows import Exclusion
from jaxgmm.frames.data._table import Table

INTERCEPT, COLUMN = "Intercept", "<column>"


class Operation(NamedTuple):
    """A step in the evaluation of a term, which `refit` replays. The term's name holds data, and is never parsed."""

    name: str
    """Such as "Add", "np.clip", ".clip" for a method, or `COLUMN`."""
    arguments: Sequence[Any]
    """Earlier steps, and constants. The last have `keywords`."""
    keywords: Sequence[str] = ()
    inherits_missing: bool = False
    code: Any = None
    result: Any = None


class Source(frozenset[str]):
    """The columns of the data that a term reads, with the last step of its evaluation."""

    step: Operation

    @staticmethod
    def of(columns: Iterable[str], step: Operation) -> "Source":
        source = Source(columns)
        source.step = step
        return source


def last_step(variables: frozenset[str]) -> Operation:
    """A term that has no `Source` is a column of the data, or reads none."""
    return variables.step if isinstance(variables, Source) else Operation(COLUMN, tuple(variables))


def lag_of(variables: frozenset[str], periods: int) -> frozenset[str]:
    return Source.of(variables, Operation("lag", (last_step(variables), periods))) if periods else variables


class Columns(NamedTuple):
    """A design matrix on the rows of the data."""

    names: tuple[str, ...]
    values: Float[np.ndarray, "n k"]
    variables: tuple[frozenset[str], ...]
    """The columns of the data from which each is computed."""

    def join(self, *others: "Columns") -> "Columns":
        names, values, variables = zip(self, *others, strict=True)
        return Columns(sum(names, ()), np.hstack(values), sum(variables, ()))

    def select(self, keep: Sequence[bool] | Bool[np.ndarray, " k"]) -> "Columns":
        return self.take(np.flatnonzero(keep))

    def take(self, at: Sequence[int] | Int[np.ndarray, " j"]) -> "Columns":
        return Columns(tuple(self.names[i] for i in at), self.values[:, at], tuple(self.variables[i] for i in at))

    def without_intercept(self) -> "Columns":
        return self.select([name != INTERCEPT for name in self.names]) if INTERCEPT in self.names else self

    def built_from(self, variable: "Columns") -> Bool[np.ndarray, " k"]:
        """Mark those that use every column of the data that `variable` does."""
        return np.array([variable.variables[0] <= used for used in self.variables], bool)

    def exclusions(self) -> Iterator[Exclusion]:
        for name, values in zip(self.names, self.values.T, strict=True):
            yield f"{name} is missing", np.isnan(values)


def check_counts(outcome: Columns, table: Table) -> None:
    """Refuse a negative outcome. Fractions pass, since only the mean is modelled, and so do missing values."""
    values = outcome.values[:, 0]
    if (negative := values < 0).any():
        others = f", and below zero in {negative.sum() - 1:,} more" if negative.sum() > 1 else ""
        raise ValueError(
            f"The outcome {outcome.names[0]!r} is negative: it is {values[negative.argmax()]:g} in "
            f"{table.row(negative)}{others}. Correct the value, or set it to NaN if it is a code for missing."
        )
