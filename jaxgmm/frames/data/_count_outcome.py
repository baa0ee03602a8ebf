"""The check on the outcome of a count model."""

from jaxgmm.frames.data._columns import Columns
from jaxgmm.frames.data._table import Table


def check_counts(outcome: Columns, table: Table) -> None:
    """Refuse a negative outcome. Fractions pass, since only the mean is modelled, and so do missing values."""
    values = outcome.values[:, 0]
    if (negative := values < 0).any():
        others = f", and below zero in {negative.sum() - 1:,} more" if negative.sum() > 1 else ""
        raise ValueError(
            f"The outcome {outcome.names[0]!r} is negative: it is {values[negative.argmax()]:g} in "
            f"{table.row(negative)}{others}. Correct the value, or set it to NaN if it is a code for missing."
        )
