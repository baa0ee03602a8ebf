"""The summaries of a grid of simulations, set like a comparison of fits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxgmm.batch import GridRow
from jaxgmm.frames.fitting import read_count
from jaxgmm.frames.results._compare import Comparison
from jaxgmm.frames.results._typesetting import Grid

_TITLES = {"mean": "Mean", "bias": "Bias", "sd": "SD", "rmse": "RMSE", "coverage": "Coverage"}


@dataclass(frozen=True, repr=False, eq=False)
class SimulationTable(Comparison):
    """A row for each design of a grid. A pickle keeps its text alone; for the numbers, pickle `to_frame()`."""

    _frame: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Return the numbers, indexed by design, in columns such as `bias(x)` and `bias(x) se`, and `failed`."""
        return self._frame.copy()


def tabulate(rows: Sequence[GridRow], alpha: float, digits: int) -> SimulationTable:
    form = f"z.{read_count('digits', digits, 1)}f"
    columns, parameters = list(dict.fromkeys(column for row in rows for column in row.cells)), list(rows[0].design)
    titles = _TITLES | {"rejection_rate": f"Rejects at {100 * alpha:g}%"}

    def text(row: GridRow, column: tuple[str, str]) -> str:
        if column not in row.cells:
            return ""
        value, error = ("n/a" if math.isnan(number) else format(number, form) for number in row.cells[column])
        return f"{value} ({error})"

    def numbers(row: GridRow) -> dict[str, Any]:
        pairs = {f"{name}({entry})": row.cells.get((name, entry), (math.nan,) * 2) for name, entry in columns}
        flat = {name + suffix: x for name, pair in pairs.items() for suffix, x in zip(("", " se"), pair, strict=True)}
        return flat | {"failed": row.failed}

    head = [
        [*[""] * len(parameters), *(titles[name] for name, _ in columns), ""],
        [*parameters, *(entry for _, entry in columns), "Failed"],
    ]
    body = [[*map(_label, row.design.values()), *(text(row, at) for at in columns), f"{row.failed:,}"] for row in rows]
    counts = " or ".join(f"{count:,}" for count in sorted({row.replications for row in rows}))
    note = f"Monte Carlo errors in parentheses. {counts} replications, of which the failed ones are left out."
    index = pd.MultiIndex.from_frame(pd.DataFrame([row.design for row in rows]))
    frame = pd.DataFrame(list(map(numbers, rows)), index if index.nlevels > 1 else index.get_level_values(0))
    return SimulationTable(Grid(head, [body], [note]), frame)


def _label(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
