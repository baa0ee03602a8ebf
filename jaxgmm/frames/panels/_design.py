"""A panel's variables and instruments: their grids, dummies, collinearity, the size limit and instrument groups."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jaxgmm.core import LIMITS, EstimationError, check_limit
from jaxgmm.frames.data import MAX_CELLS, Columns, PanelIndex, PanelSample, Variation
from jaxgmm.frames.fitting import Input
from jaxgmm.frames.formulas import Identified, identify
from jaxgmm.frames.panels._styles import GMMStyle, Group, IVStyle
from jaxgmm.models.linear import Block, Equation, column_count

TRANSFORMS = {"fd": "first differences", "fod": "forward orthogonal deviations"}


@dataclass(frozen=True)
class PanelDesign:
    """A panel's variables, still on the rows of the data."""

    index: PanelIndex
    sample: PanelSample
    outcome: Columns
    regressors: Columns
    groups: Sequence[Group]
    intercept: bool
    time_effects: Equation | None
    transform: str
    system: bool

    @property
    def all_collapsed(self) -> bool:
        """Whether there are GMM-style instruments and all are collapsed, so that further moments should be too."""
        return {style.collapse for style, _ in self.groups if isinstance(style, GMMStyle)} == {True}

    def by_label(self) -> dict[str, Group]:
        labelled: dict[str, Group] = {}
        for group in self.groups:
            label = group.label
            while label in labelled:
                label += " again"
            labelled[label] = group
        return labelled

    def input(self, columns: Columns, single: bool = False) -> Input:
        return Input(columns, self.sample.cells, single, "missing")

    def blocks(self, groups: Mapping[str, Group]) -> list[Block]:
        return [group.block(self.input(group.columns)) for group in groups.values()]

    def identify(self, terms: Columns) -> Identified:
        variation = Variation.of(self.sample.rows, "levels" if self.system else self.transform, self.index.period)
        return identify(terms, variation, self.sample.rows.table).refuse_if_narrow()

    def without_instruments(self, absorbed: Collection[str]) -> Self:
        """Drop standard instruments that the effects span. Their rounding error would count as an instrument."""
        if not absorbed or (self.system and self.time_effects != "both"):
            return self
        groups = []
        for group in self.groups:
            style, columns = group
            kept = columns.select([not group.is_transformed or name not in absorbed for name in columns.names])
            if kept.names == columns.names:
                groups.append(group)
            elif kept.names:
                choices = {name: value for name, value in vars(style).items() if name != "names"}
                groups.append(Group(IVStyle(*kept.names, **choices), kept))
        return replace(self, groups=groups)

    def dummies(self) -> Columns:
        return self.index.dummies(self.sample.periods[: None if self.time_effects else 0])

    def check_size(self) -> None:
        """Refuse a problem that is too large before allocating anything of its size."""
        (units, periods), presample = self.sample.complete.shape, int(self.sample.periods[0])
        blocks = [group.block(np.empty((0, 0, len(group.columns.names)))) for group in self.groups]
        for group, block in zip(self.groups, blocks, strict=True):
            if not self.system and (block.equation == "level" or getattr(block, "level_lag", None) is not None):
                raise ValueError(f"{group.label} is for the level equation, which needs system=True.")
            if not column_count([block], periods, self.system, presample):
                raise EstimationError(
                    f"The panel is too short for {group.label}: no such lag exists. Use shorter lags."
                )
        added = len(self.sample.periods) * bool(self.time_effects) + self.intercept
        instruments = column_count(blocks, periods, self.system, presample) + added
        variables = max(len(self.regressors.names), sum(len(group.columns.names) for group in self.groups)) + added
        cells = units * max(instruments, periods * (1 + self.system) * variables)
        most, remedy = LIMITS["instruments"]
        if instruments > most or cells > MAX_CELLS:
            raise EstimationError(
                f"{units:,} units, {periods:,} periods and {instruments:,} instruments are past the size limit of "
                f"{most:,} instruments and {MAX_CELLS:,} numbers in an array (this needs {cells:,}). {remedy}."
            )
        check_limit("panel periods", periods, "The number of periods")
