"""The summaries of a grid of simulations, set like a comparison of fits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxgmm.core import read_count
from jaxgmm.tables._typesetting import Comparison

if TYPE_CHECKING:
    import pandas as pd

_TITLES = {
    **{"mean": "Mean", "bias": "Bias", "sd": "SD", "rmse": "RMSE", "median_bias": "Median bias", "mad": "MAD"},
    **{"quantile": "Quantile", "se_ratio": "SE / SD", "coverage": "Coverage", "length": "Median length"},
}


class Cell(NamedTuple):
    value: float
    std_error: float
    failed: int


class GridRow(NamedTuple):
    design: dict[str, Any]
    """The parameters, and the estimator, that tell it from the other rows."""
    cells: dict[tuple[str, str], Cell]
    """By statistic and entry."""
    replications: int


@dataclass(frozen=True, repr=False, eq=False)
class SimulationTable(Comparison):
    """A row for each design of a grid. A pickle keeps its text alone; for the numbers, pickle `to_frame()`."""

    _frame: "pd.DataFrame"

    def to_frame(self) -> "pd.DataFrame":
        """Return the numbers, indexed by design, in columns such as `bias(x)` and `bias(x) se`, and `failed`.

        With `failures="separate"` each summary also has its own count, as in `bias(x) failed`. `failed` is the largest.
        """
        return self._frame.copy()


def tabulate(rows: Sequence[GridRow], alpha: float, digits: int, failures: str) -> SimulationTable:
    import pandas as pd

    form = f"z.{read_count('digits', digits, 1)}f"
    columns, parameters = list(dict.fromkeys(column for row in rows for column in row.cells)), list(rows[0].design)
    titles = _TITLES | {"rejection_rate": f"Rejects at {100 * alpha:g}%"}

    def text(row: GridRow, column: tuple[str, str]) -> str:
        if column not in row.cells:
            return ""
        value, error = ("n/a" if math.isnan(number) else format(number, form) for number in row.cells[column][:2])
        return f"{value} ({error})"

    def numbers(row: GridRow) -> dict[str, Any]:
        suffixes = ("", " se", " failed") if failures == "separate" else ("", " se")
        cells = {f"{name}({entry})": row.cells.get((name, entry), (math.nan,) * 3) for name, entry in columns}
        flat = {name + suffix: x for name, cell in cells.items() for suffix, x in zip(suffixes, cell, strict=False)}
        return flat | {"failed": _failed(row)[-1]}

    def line(row: GridRow) -> list[str]:
        failed = " to ".join(f"{count:,}" for count in _failed(row))
        return [*map(_label, row.design.values()), *(text(row, column) for column in columns), failed]

    head = [
        [*[""] * len(parameters), *(titles[name] for name, _ in columns), ""],
        [*parameters, *(entry for _, entry in columns), "Failed"],
    ]
    counts = " or ".join(f"{count:,}" for count in sorted({row.replications for row in rows}))
    left_out = "each summary leaves out its own failures" if failures == "separate" else "the failed ones are left out"
    note = f"Monte Carlo errors in parentheses. {counts} replications, of which {left_out}."
    index = pd.MultiIndex.from_frame(pd.DataFrame([row.design for row in rows]))
    frame = pd.DataFrame(list(map(numbers, rows)), index if index.nlevels > 1 else index.get_level_values(0))
    return SimulationTable(head, [list(map(line, rows))], [note], frame)


def _failed(row: GridRow) -> list[int]:
    """Return the fewest and the most replications that a summary lost, or one count if all lost as many."""
    counts = [cell.failed for cell in row.cells.values()]
    return sorted({min(counts), max(counts)})


def _label(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
