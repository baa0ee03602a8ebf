"""A panel's model and its extensions, and which moments belong to which group."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxgmm.core import EstimationError
from jaxgmm.frames.fitting import Input, Stage
from jaxgmm.models.counts import StationaryInstruments
from jaxgmm.models.dynamic import AhnSchmidt
from jaxgmm.models.linear import DynamicPanel, Extension, base_panel

AHN_SCHMIDT, STATIONARY = "ahn_schmidt", "stationary"


class MomentSet(NamedTuple):
    stage: Stage
    members: dict[str, Bool[np.ndarray, " m"]]
    notes: list[str]

    @staticmethod
    def of(stage: Stage, labels: Iterable[str], declared: int, notes: list[str]) -> "MomentSet":
        """Label a panel's blocks, and note what is in vain among the first `declared`, which are the user's."""
        owners, active = np.array([column.block for column in stage.value.columns]), np.asarray(stage.value.active)
        members = {label: owners == number for number, label in enumerate(labels)}
        idle = {label: (mask & ~active).sum() for label, mask in list(members.items())[:declared]}
        counts = ", ".join(f"{count} of {label}" for label, count in idle.items() if count)
        note = f"Instruments that are empty or repeat others are not counted: {counts}."
        return MomentSet(stage, members, notes + [note] * bool(counts))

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

    def with_stationary(self, values: Input, *, demean: bool, collapse: bool) -> "MomentSet":
        stage = Stage(self.stage.dtype, StationaryInstruments, self.stage, values, demean=demean, collapse=collapse)
        if not np.any(stage.value.in_use):
            raise EstimationError(
                "stationary adds no moment: the variables never change, or change alike in every unit. Remove it."
            )
        return self._with(STATIONARY, stage, [])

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
        return self._with(AHN_SCHMIDT, stage, [note] * bool(implied))

    def padded(self, mask: Bool[np.ndarray, " k"]) -> Bool[np.ndarray, " m"]:
        """Extend flags for the leading moments to all."""
        return np.pad(mask, (0, self.model.width - len(mask)))

    def _with(self, label: str, stage: Stage, notes: list[str]) -> "MomentSet":
        wider = MomentSet(stage, {}, self.notes + notes)
        members = {name: wider.padded(mask) for name, mask in self.members.items()}
        return wider._replace(members=members | {label: np.arange(wider.model.width) >= self.model.width})
