"""A panel's model and its extensions, and which moments belong to which group."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxgmm.core import Chunked, EstimationError
from jaxgmm.frames.data import PanelIndex
from jaxgmm.frames.fitting import Input, Stage
from jaxgmm.models.counts import StationaryInstruments
from jaxgmm.models.dynamic import AhnSchmidt
from jaxgmm.models.linear import Column, DynamicPanel, Extension, base_panel, moment_periods

AHN_SCHMIDT, STATIONARY = "ahn_schmidt", "stationary"
_RESIDUALS = ("last residual", "residual")  # the blocks of the Ahn-Schmidt moments


class Label(NamedTuple):
    instrument: str
    lag: int
    equation: str


class MomentSet(NamedTuple):
    stage: Stage
    labels: list[Label]
    members: dict[str, Bool[np.ndarray, " m"]]
    notes: list[str]

    @staticmethod
    def of(stage: Stage, blocks: Mapping[str, Sequence[str]], declared: int, notes: list[str]) -> "MomentSet":
        """Name a panel's blocks and their variables. Note what is in vain in the first `declared`, the user's own."""
        panel: Any = stage.value.example if isinstance(stage.value, Chunked) else stage.value
        names, periods = list(blocks.values()), panel.complete.shape[1]
        labels = [_label(column, names, periods) for column in panel.columns]
        owners, active = np.array([column.block for column in panel.columns]), np.asarray(stage.value.active)
        members = {label: owners == number for number, label in enumerate(blocks)}
        idle = {label: (mask & ~active).sum() for label, mask in list(members.items())[:declared]}
        counts = ", ".join(f"{count} of {label}" for label, count in idle.items() if count)
        note = f"Instruments that are empty or repeat others are not counted: {counts}."
        return MomentSet(stage, labels, members, notes + [note] * bool(counts))

    @property
    def model(self) -> DynamicPanel | Extension:
        return self.stage.value

    @property
    def active(self) -> Bool[np.ndarray, " m"]:
        layers, model = [], self.model
        while isinstance(model, Extension):
            layers, model = [model.in_use, *layers], model.inner
        return np.concatenate([model.active, *layers])

    @property
    def counts(self) -> str:
        return ", ".join(f"{label}: {(self.active & mask).sum()}" for label, mask in self.members.items())

    def table(self, index: PanelIndex) -> pd.DataFrame:
        """Return each moment's label and period."""
        names = {period: index.period_name(period) for period in index.filled_periods.tolist()}

        def period_name(row: int) -> str:
            return names.get(row % index.n_periods, f"gap {row % index.n_periods}") if row >= 0 else "all"

        rows = np.asarray(moment_periods(self.model)).tolist()
        return pd.DataFrame(self.labels).assign(period=list(map(period_name, rows)))

    def with_stationary(self, values: Input, lags: Mapping[str, int], *, demean: bool, collapse: bool) -> "MomentSet":
        """`lags` names the variables in `values`, with the lag at which each was taken."""
        stage = Stage(self.stage.dtype, StationaryInstruments, self.stage, values, demean=demean, collapse=collapse)
        if not np.any(stage.value.in_use):
            raise EstimationError(
                "stationary adds no moment: the variables never change, or change alike in every unit. Remove it."
            )
        each = stage.value.in_use.size // len(lags)
        labels = [Label(name, lag, "level") for name, lag in lags.items() for _ in range(each)]
        return self._with(STATIONARY, stage, labels, [])

    def with_ahn_schmidt(self, *, demean: bool, collapse: bool, earlier: int | None = 0) -> "MomentSet":
        complete = np.asarray(base_panel(self.model).complete)
        if not ((complete[:, 1:] & complete[:, :-1]).any(axis=1) & (complete.sum(axis=1) > 2)).any():
            raise EstimationError(
                "The panel is too short for the Ahn-Schmidt moments, which need three periods in which a unit has "
                "the outcome and every regressor, lags included. Remove ahn_schmidt, or use shorter lags."
            )
        stage = Stage(self.stage.dtype, AhnSchmidt, self.stage, demean=demean, collapse=collapse, earlier=earlier)
        if not np.any(stage.value.in_use):
            raise EstimationError(
                "The Ahn-Schmidt moments add nothing: they are empty, or the moments in levels imply them all. "
                "Remove ahn_schmidt, or keep it and remove the moments in levels, which assume more."
            )
        implied = np.count_nonzero(stage.value.nonempty) - np.count_nonzero(stage.value.in_use)
        note = f"Ahn-Schmidt moments that the others imply are not counted: {implied}."
        labels = [Label(_RESIDUALS[column.block], column.lag, "diff") for column in stage.value.added_columns]
        return self._with(AHN_SCHMIDT, stage, labels, [note] * bool(implied))

    def padded(self, mask: Bool[np.ndarray, " k"]) -> Bool[np.ndarray, " m"]:
        """Extend flags for the leading moments to all."""
        return np.pad(mask, (0, self.model.width - len(mask)))

    def _with(self, label: str, stage: Stage, labels: list[Label], notes: list[str]) -> "MomentSet":
        wider = MomentSet(stage, self.labels + labels, {}, self.notes + notes)
        members = {name: wider.padded(mask) for name, mask in self.members.items()}
        return wider._replace(members=members | {label: np.arange(wider.model.width) >= self.model.width})


def _label(column: Column, names: Sequence[Sequence[str]], periods: int) -> Label:
    equation = "level" if column.rows.start >= periods else "diff" if column.rows.stop <= periods else "both"
    return Label(names[column.block][column.variable], column.lag, equation)
