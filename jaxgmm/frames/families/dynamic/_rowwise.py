"""A dynamic panel's design under xtabond2's rules, by which each row of the equations is kept or lost by itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxgmm.frames.data import Columns, Exclusion, PanelIndex, PanelSample, Table, Variation, first_reason, noted
from jaxgmm.frames.families.dynamic._design import DynamicDesign
from jaxgmm.frames.fitting import Settings, Sized, Stage
from jaxgmm.frames.formulas import Identified, identify
from jaxgmm.frames.panels import Group
from jaxgmm.models.linear import PanelRows, RowwisePanel
from jaxgmm.runtime import in_class, to_host


def outside_subset(subset: Any, table: Table) -> list[Exclusion]:
    """Read a column's name, or a flag for each row."""
    if subset is None:
        return []
    if isinstance(subset, pd.Series) and not subset.index.equals(table.labels):
        raise ValueError("subset has another index than the data. Build it from the data, or pass an array.")
    flags = np.asarray(table.column(subset) if isinstance(subset, str | int) else subset)
    if flags.shape != (len(table),) or pd.isna(flags).any() or not np.isin(flags, (0, 1)).all():
        raise ValueError(f"subset must be True or False for each of the {len(table):,} rows, or name such a column.")
    if not flags.any():
        raise ValueError("The subset has no rows. Check its condition.")
    return [("outside the subset", ~flags.astype(bool))]


class Selection(NamedTuple):
    """The grids of the units that have an equation."""

    sample: PanelSample
    """Its `complete` marks all that may enter some row."""
    kept: Bool[np.ndarray, "N T"]
    rows: PanelRows
    span: int
    """xtabond2's grid ends with the last row of a unit that is ever kept."""

    @staticmethod
    def of(
        table: Table,
        index: PanelIndex,
        equation: Columns,
        groups: Sequence[Group],
        unwanted: Sequence[Exclusion],
        transform: str,
        system: bool,
    ) -> "Selection":
        def on_grid(exclusions: Sequence[Exclusion]) -> Bool[np.ndarray, "N T"]:
            return (first_reason(exclusions, len(table)).codes < 0)[index.rows] & (index.rows >= 0)

        missing, required = list(equation.exclusions()), [group for group in groups if group.is_required]
        observed, kept = on_grid(missing), on_grid([*unwanted, *missing])
        lacking = [list(group.columns.exclusions()) for group in required]
        marks = (in_class(np.where(on_grid(exclusions), 0, np.nan)) for exclusions in lacking)
        blocks = list(map(Group.block, required, marks))
        rows = to_host("float64", PanelRows.of, in_class(observed).T, in_class(kept).T, blocks, transform, system)
        transformed, level = np.split(rows.used.T[: len(kept)], [index.n_periods], axis=1)

        earlier = np.roll(transformed, -1, axis=1)
        own = earlier if transform == "fod" else transformed
        counted, has_row = (level, level | own) if system else (own, own)
        cells = index.unit, index.period
        causes = [*unwanted, *missing, *(exclusion for exclusions in lacking for exclusion in exclusions)]
        exclusions = [(reason, applies & ~counted[cells]) for reason, applies in causes]
        entering = observed & (np.cumsum((has_row | earlier).any(axis=0)) > 0)
        sample = PanelSample.of(table, index, exclusions, counted, has_row, entering, transformed, transform)
        rows = PanelRows(*(in_class(mask.T[: len(kept)][sample.units]).T for mask in rows))  # pyright: ignore
        span = int(index.period[np.asarray(kept.any(axis=1))[index.unit]].max()) + 1
        return Selection(sample, kept[sample.units], rows, span)

    def note_differences(self, settings: Settings, transform: str, system: bool) -> list[str]:
        """xtabond2 looks for a forward deviation's weight and cluster where it stores it, a period later."""
        has_cluster = self.kept if system else self.sample.cells >= 0
        lost = (settings.weights is not None) & ~self.kept | (settings.cluster is not None) & ~has_cluster
        if transform != "fod" or not (count := np.count_nonzero(self.sample.transformed & lost)):
            return []
        return noted(
            f"{count:,} forward deviations are of a period whose next is absent or left out. With weights or clusters "
            "xtabond2 appears to lose those. They are kept here, so its numbers will differ."
        )


@dataclass(frozen=True)
class RowwiseDesign(DynamicDesign):
    selection: Selection

    def identify(self, terms: Columns) -> Identified:
        """Judge collinearity in the rows used, since a period without one may still enter another's."""
        units, periods = np.nonzero(self.sample.complete)
        variation = _Stacked(self.sample.cells[units, periods], units, periods, self.transform)
        variation.masks = self.selection.rows
        return identify(terms, variation, self.sample.rows.table).refuse_if_narrow()

    def _panel(self, dtype: str, arrays: Sequence[Any], weighting: Sequence[Any], **choices: Any) -> Stage:
        kept = Sized.rows(self.selection.kept)
        return Stage(dtype, RowwisePanel, *arrays, kept, *weighting, span=self.selection.span, **choices)

    def _conventions(self, *args: Any) -> dict[str, str]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return super()._conventions(*args) | {
            "Missing": "a value or weight costs only the rows that hold it (xtabond2)"
        }


class _Stacked(Variation):
    masks: PanelRows

    def transformed(self, levels: Float[np.ndarray, "k r"]) -> Float[np.ndarray, "k s"]:
        grid = np.zeros((len(levels), *self.masks.observed.shape))
        grid[:, self.period, self.owner] = levels
        return to_host("float64", PanelRows.stack, self.masks, grid, self.kind)[:, np.asarray(self.masks.used)]
