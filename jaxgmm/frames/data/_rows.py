"""Which rows of the data a fit used, why it left the others out, and how they group."""

import operator
from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Bool, Int

from jaxgmm.core import EstimationError, check_choice, warn
from jaxgmm.frames.data._labels import warn_of_spellings
from jaxgmm.frames.data._messages import show
from jaxgmm.frames.data._table import Table

Exclusion = tuple[str, Bool[np.ndarray, " n"]]


@dataclass(frozen=True)
class Rows:
    """The link between the rows of the data and those of the model, which are observations or units."""

    table: Table
    reasons: pd.Categorical
    """Why each row has no equation of its own; missing if it has one."""
    owner: Int[np.ndarray, " n"]
    """The model's row to which each row of the data contributes, or −1."""

    @property
    def used(self) -> Bool[np.ndarray, " n"]:
        return self.reasons.codes < 0

    @property
    def account(self) -> str:
        counts = count_all(self.table, "rows", self.reasons)
        left_out = "" if counts[None] == counts.total() else f"; the others: {tally(counts)}"
        return f"{counts[None]:,} of {counts.total():,} used{left_out}"

    def trim_to_used(self, values: ArrayLike) -> np.ndarray:
        """Drop the padding from a model's values for the rows used."""
        return np.asarray(values)[: self.used.sum()]

    def trim_to_units(self, values: ArrayLike) -> np.ndarray:
        """The same for a panel's units."""
        return np.asarray(values)[: self.owner.max() + 1]

    def report(self) -> pd.DataFrame:
        return pd.DataFrame({"used": self.used, "reason": self.reasons.copy()}, index=self.table.labels)

    def groups(self, column: Hashable) -> tuple[Int[np.ndarray, " units"], pd.Index]:
        """Number the model's rows by a column, which must be constant within each."""
        needed = self.owner >= 0
        codes, labels = self.table.codes(column, needed)
        warn_of_spellings(labels, "clusters")
        index = np.zeros(self.owner.max() + 1, np.int32)
        index[self.owner[needed]] = codes[needed]
        if (differs := needed & (index[self.owner] != codes)).any():
            row = differs.argmax()
            raise ValueError(
                f"Column {column!r} changes within a unit: it is {show(labels[codes[row]])} in "
                f"{self.table.row(differs)} and {show(labels[index[self.owner[row]]])} in another row of that "
                "unit. Each unit must lie in one cluster."
            )
        return index, labels


def first_reason(exclusions: Iterable[Exclusion], length: int) -> pd.Categorical:
    """Give each row the first reason that applies to it."""
    codes, reasons = np.full(length, -1, np.int16), {}
    for reason, applies in exclusions:
        if (fresh := applies & (codes < 0)).any():
            codes[fresh] = reasons.setdefault(reason, len(reasons))
    return pd.Categorical.from_codes(codes, pd.Index(list(reasons), dtype=str))  # pyright: ignore


def count_reasons(reasons: pd.Categorical) -> Counter[str | None]:
    counts = np.bincount(reasons.codes + 1, minlength=1 + len(reasons.categories))
    return Counter(dict(zip([None, *reasons.categories], counts.tolist(), strict=True)))


def count_all(table: Table, key: Hashable, reasons: pd.Categorical) -> Counter[str | None]:
    """Count the rows of all the data by their reason, or under None."""
    return table.settle(("count", key), lambda: count_reasons(reasons), operator.add, binding=False)


def tally(reasons: pd.Categorical | Counter[str | None]) -> str:
    counts = reasons if isinstance(reasons, Counter) else count_reasons(reasons)
    return "; ".join(f"{reason} ({count:,})" for reason, count in counts.items() if reason and count)


def no_row_left(table: Table) -> str:
    """For data whose every chunk was skipped."""
    return f"No row gives an equation: {tally(count_all(table, 'rows', first_reason([], 0)))}. Use fewer terms or lags."


def observations(
    table: Table, exclusions: Iterable[Exclusion], missing: str, hac: bool, unwanted: Iterable[Exclusion] = ()
) -> Rows:
    """Select the rows of a cross-section or time series: refuse incomplete ones, or drop them aloud.

    `unwanted` rows, such as those of zero weight, are left out by the user's choice.
    """
    check_choice("missing", missing, ("raise", "drop"))
    table.wait()  # which terms there are decides what is missing
    unwanted = list(unwanted)
    reasons = first_reason([*unwanted, *exclusions], len(table))
    used = reasons.codes < 0
    faulty = ~used & (first_reason(unwanted, len(table)).codes < 0)
    counts, is_refused = count_all(table, "rows", reasons), missing == "raise" and faulty.any()
    is_any_faulty = table.settle("incomplete", faulty.any, operator.or_, binding=False)
    if not (used.any() or (is_refused and table.is_chunk)):
        table.skip()
        raise EstimationError(f"No row is complete: {tally(reasons)}.")
    if is_refused:
        raise ValueError(
            f"The data are not finite: {reasons[int(faulty.argmax())]} (NaN) in {table.row(faulty)}, and "
            f"{faulty.sum():,} of {len(table):,} rows{' around it' * table.is_chunk} are incomplete. Pass "
            "missing='drop' to leave them out."
        )
    if is_any_faulty or (hac and not used.all()):
        inner_gap = hac and np.ptp(np.flatnonzero(used)) >= used.sum()
        closed_up = " The HAC covariance treats the remaining rows as consecutive." if inner_gap else ""
        warn(f"Dropped {counts.total() - counts[None]:,} of {counts.total():,} rows: {tally(counts)}.{closed_up}")
    return Rows(table, reasons, np.where(used, np.cumsum(used) - 1, -1))
