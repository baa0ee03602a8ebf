"""Test results, and the plain-text layout of summaries."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.batch import Summary
from jaxgmm.former import keeps_stored_name
from jaxgmm.inference import Test

EXACTLY_IDENTIFIED = "the model is exactly identified (no overidentifying restrictions)"
_WIDTH = 92
TIDY_COLUMNS = ("estimate", "std_error", "tstat", "pvalue", "lower", "upper")


@keeps_stored_name
@dataclass(frozen=True)
class TestResult:
    """A test. If it is unavailable, `stat` and `pval` are NaN and `note` says why.

    Attributes:
        df: the degrees of freedom: a pair for F, None for the normal law, the number of draws for a bootstrap.
        distribution: the law from which `pval` comes, such as "chi2", "F", "normal", "t" or "bootstrap".
        note: why the test is unavailable or unreliable, if it is.
    """

    __test__ = False  # not for pytest to collect

    name: str
    stat: float
    pval: float
    df: int | tuple[int, ...] | None
    distribution: str
    note: str = ""

    @property
    def available(self) -> bool:
        """Whether there is a p-value."""
        return not math.isnan(self.pval)

    def __repr__(self) -> str:
        if not self.available:
            return f"{self.name}: unavailable, as {self.note}"
        note = f" ({self.note})" if self.note else ""
        return f"{self.name}: {self.stat:.4g} against {law_name(self.distribution, self.df)}, p = {self.pval:.3g}{note}"


def law_name(distribution: str, df: int | tuple[int, ...] | None) -> str:
    return distribution if df is None else f"{distribution}({str(df).strip('()')})"


def degrees(test: Test) -> int | tuple[int, ...] | None:
    df = tuple(int(part) for part in test.df)
    return df[0] if len(df) == 1 else df or None


def labelled(name: str, test: Test, if_unavailable: str, note: str = "") -> TestResult:
    """Name a scalar test that has come back to the host."""
    if math.isnan(test.pval):
        return TestResult(name, math.nan, math.nan, degrees(test), test.distribution, if_unavailable)
    return TestResult(name, float(test.stat), float(test.pval), degrees(test), test.distribution, note)


def _number(value: float) -> str:
    return f"{value:.4f}" if 1e-2 <= abs(value) < 1e6 or value == 0 else f"{value:#.4g}"


def _paragraph(text: str, first: str = "", rest: str = "    ") -> str:
    if len(first + text) <= _WIDTH:
        return first + text
    return textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False)


def lay_out(
    title: str,
    counts: Mapping[str, int],
    table: pd.DataFrame | str,
    tests: Iterable[object],
    conventions: Mapping[str, str],
    notes: Iterable[str],
) -> Summary:
    """Set the parts of a summary one below the other. `table` is text, or has the columns of `tidy()`."""
    indent = max(map(len, conventions)) + 2
    sections = [
        [_paragraph(title), list_counts(counts, "   ")],
        [table if isinstance(table, str) else _coefficient_table(table)],
        [_paragraph(str(test)) for test in tests],
        [_paragraph(text, name.ljust(indent), " " * indent) for name, text in conventions.items()],
        [_paragraph(note, "Note: ") for note in notes],
    ]
    return Summary(f"\n{'-' * _WIDTH}\n".join("\n".join(lines) for lines in sections if lines))


def list_counts(counts: Mapping[str, int], separator: str) -> str:
    return separator.join(f"{name}: {count:,}" for name, count in counts.items())


def coefficient_rows(table: pd.DataFrame) -> list[list[str]]:
    """Return the headings of a `tidy()` table, then its rows as text."""
    formats = [_number, _number, "{:.2f}".format, "{:.4f}".format, _number, _number]
    rows = (
        [str(label), *("n/a" if math.isnan(value) else show(value) for show, value in zip(formats, row, strict=True))]
        for label, row in zip(table.index.tolist(), table.to_numpy().tolist(), strict=True)
    )
    return [["", "estimate", "std. error", "t", "p-value", "[95%", "interval]"], *rows]


def _coefficient_table(table: pd.DataFrame) -> str:
    rows = coefficient_rows(table)
    margin, width = max(len(row[0]) for row in rows), 1 + max(11, *(len(cell) for row in rows for cell in row[1:]))
    return "\n".join(label.ljust(margin) + "".join(cell.rjust(width) for cell in cells) for label, *cells in rows)


def as_frame(table: Mapping[str, Mapping[Any, Any]], columns: Sequence[str]) -> pd.DataFrame:
    """Gather a refit's columns in this order, which a compiled program does not keep."""
    rows = list(table[columns[0]])
    values = np.array([list(table[name].values()) for name in columns], float).T
    return pd.DataFrame(values, pd.Index(rows), pd.Index(columns))
