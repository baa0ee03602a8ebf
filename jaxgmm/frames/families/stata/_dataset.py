"""The user's table as Stata would hold it: numbers and strings, in a declared panel."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxgmm.core import muted
from jaxgmm.frames.data import PanelIndex, Table, TimeStep, as_float, is_numeric, plain, show

LABEL_REMEDY = (
    "If these are value labels, the codes that Stata computes with are lost: load the file with "
    "pd.read_stata(file, convert_categoricals=False)."
)


@dataclass(frozen=True)
class Dataset:
    table: Table
    unit: Hashable
    time: Hashable
    time_step: TimeStep
    recast: set[str] = field(default_factory=set)
    """The categorical columns of numbers that were asked for as numbers. A formula would make dummies of them."""

    @cached_property
    def columns(self) -> list[str]:
        return [name for name in self.table.frame.columns if isinstance(name, str)]

    @cached_property
    def index(self) -> PanelIndex:
        with muted():  # the fit gives them
            return PanelIndex.read(self.table, self.unit, self.time, self.time_step)

    @cached_property
    def has_holes(self) -> bool:
        """Whether some unit lacks a row between its first and its last."""
        present = self.index.rows >= 0
        return bool(np.count_nonzero(np.diff(present, axis=1, prepend=False) & present) > len(present))

    def is_text(self, name: str) -> bool:
        return pd.api.types.infer_dtype(plain(self.table.column(name))) in ("string", "mixed-integer", "mixed")

    def numbers(self, name: str) -> Float[np.ndarray, " n"]:
        column = self.table.column(name)
        if not is_numeric(values := plain(column)):
            dates = "If it is a date, keep Stata's number for it with pd.read_stata(file, convert_dates=False)."
            example = next(value for value in (*values.dropna().unique(), None) if not isinstance(value, int | float))
            raise ValueError(
                f"Column {name!r} is not numeric: it holds {show(example)}, where Stata has a number. "
                f"{LABEL_REMEDY if self.is_text(name) else dates} For dummies write i.{name}."
            )
        if not is_numeric(column):
            self.recast.add(name)
        return as_float(values)

    def levels(self, name: str) -> list[Any]:
        """Return a factor's values in the order of their codes, which pd.read_stata keeps for labels."""
        return self.table.column(name).dropna().drop_duplicates().sort_values().tolist()
