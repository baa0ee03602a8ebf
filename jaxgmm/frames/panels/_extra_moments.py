"""Extend a panel's model, and keep track of which moments belong to which group."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxgmm.core import EstimationError
from jaxgmm.frames.panels._styles import GMMStyle, Group
from jaxgmm.models.counts import StationaryInstruments
from jaxgmm.models.dynamic import AhnSchmidt
from jaxgmm.models.linear import DynamicPanel, Extension, base_panel
from jaxgmm.runtime import on_device

AHN_SCHMIDT, STATIONARY = "ahn_schmidt", "stationary"


class MomentSet(NamedTuple):
    model: DynamicPanel | Extension
    members: dict[str, Bool[np.ndarray, " m"]]
    notes: list[str]

    @property
    def active(self) -> Bool[np.ndarray, " m"]:
        layers, model = [], self.model
        while isinstance(model, Extension):
            layers, model = [model.in_use, *layers], model.inner
        return np.concatenate([model.active, *layers])

    @property
    def counts(self) -> str:
        return ", ".join(f"{label}: {(self.active & mask).sum()}" for label, mask in self.members.items())

    def with_stationary(self, values: np.ndarray, dtype: str, *, demean: bool, collapse: bool) -> "MomentSet":
        model = on_device(dtype, StationaryInstruments, self.model, values, demean=demean, collapse=collapse)
        if not np.any(model.in_use):
            raise EstimationError(
                "stationary adds no moment: the variables never change, or change alike in every unit. Remove it."
            )
        return self._with(STATIONARY, model, [])

    def with_ahn_schmidt(self, dtype: str, *, demean: bool, collapse: bool, earlier: int | None = 0) -> "MomentSet":
        complete = np.asarray(base_panel(self.model).complete)
        if not ((complete[:, 1:] & complete[:, :-1]).any(axis=1) & (complete.sum(axis=1) > 2)).any():
            raise EstimationError(
                "The panel is too short for the Ahn-Schmidt moments, which need three periods in which a unit has "
                "the outcome and every regressor, lags included. Remove ahn_schmidt, or use shorter lags."
            )
        model = on_device(dtype, AhnSchmidt, self.model, demean=demean, collapse=collapse, earlier=earlier)
        if not np.any(model.in_use):
            raise EstimationError(
                "The Ahn-Schmidt moments add nothing: they are empty, or the moments in levels imply them all. "
                "Remove ahn_schmidt, or keep it and remove the moments in levels, which assume more."
            )
        implied = np.count_nonzero(model.nonempty) - np.count_nonzero(model.in_use)
        note = f"Ahn-Schmidt moments that the others imply are not counted: {implied}."
        return self._with(AHN_SCHMIDT, model, [note] * bool(implied))

    def padded(self, mask: Bool[np.ndarray, " k"]) -> Bool[np.ndarray, " m"]:
        """Extend flags for the leading moments to all."""
        return np.pad(mask, (0, self.model.width - len(mask)))

    def _with(self, label: str, model: Extension, notes: list[str]) -> "MomentSet":
        wider = MomentSet(model, {}, self.notes + notes)
        members = {name: wider.padded(mask) for name, mask in self.members.items()}
        return wider._replace(members=members | {label: np.arange(model.width) >= self.model.width})


def all_collapsed(groups: Sequence[Group]) -> bool:
    """Whether there are GMM-style instruments and all are collapsed, so that further moments should be too."""
    return {group.style.collapse for group in groups if isinstance(group.style, GMMStyle)} == {True}
