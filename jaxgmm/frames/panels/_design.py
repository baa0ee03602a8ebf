"""From a dynamic panel's columns to its model: dummies, collinearity, the size limit and instrument groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core import WORKING_SIZE, EstimationError, Model
from jaxgmm.frames.data._columns import INTERCEPT, Columns
from jaxgmm.frames.data._panel_index import MAX_CELLS, PanelIndex
from jaxgmm.frames.data._panel_sample import PanelSample
from jaxgmm.frames.fitting._fit import check_order
from jaxgmm.frames.fitting._padding import build_panel
from jaxgmm.frames.formulas._collinearity import independent, report_dropped
from jaxgmm.frames.panels._styles import GMMStyle, Group, IVStyle
from jaxgmm.frames.results._moment_labels import panel_labels
from jaxgmm.models.linear import DynamicPanel, Equation, column_count
from jaxgmm.models.shared import stack_rows
from jaxgmm.runtime import padded, standard_size, to_host

MAX_INSTRUMENTS = 5_000
TIME_EFFECTS = "time_effects"
_FEW_UNITS = 2_000  # below which padding the regressors costs less than compiling again


class PanelModel(NamedTuple):
    model: DynamicPanel
    padded: Model | None
    names: tuple[str, ...]
    omitted_periods: list[str]
    members: dict[str, Bool[np.ndarray, " m"]]
    """The moments of each instrument group, the time effects and the intercept among them."""
    level_instruments: Bool[np.ndarray, " m"]
    """The GMM-style moments of the level equation."""
    notes: list[str]
    labels: pd.DataFrame


@dataclass(frozen=True)
class PanelDesign:
    """A dynamic panel's variables, still on the rows of the data."""

    index: PanelIndex
    sample: PanelSample
    outcome: Columns
    regressors: Columns
    groups: Sequence[Group]
    intercept: bool
    time_effects: Equation | None
    transform: str
    system: bool

    def build(self, first_weight: str, dtype: str) -> PanelModel:
        self._check_size()
        dummies, constant = self._dummies(), self._constant()
        x = self._grid(np.hstack([self.regressors.values, dummies.values, constant.values]))
        names = np.array([*self.regressors.names, *dummies.names, *constant.names], object)
        slopes = range(len(self.regressors.names))
        effects = range(slopes.stop, slopes.stop + len(dummies.names))

        # Of collinear columns the intercept stays first, and the earliest period's dummy goes first.
        keep = independent(self._gram(x), [*range(effects.stop, len(names)), *slopes, *reversed(effects)])
        why = "" if self.system else ", or constant within units"
        notes = report_dropped(self.regressors.names, keep[slopes], "regressors", why)

        groups = by_label(self.groups)
        if self.intercept:
            groups[INTERCEPT] = Group(IVStyle(INTERCEPT, equation="level"), constant)
        if self.time_effects:
            groups[TIME_EFFECTS] = Group(IVStyle(TIME_EFFECTS, equation=self.time_effects), dummies)
        if not groups or not keep.any():
            check_order(0, int(keep.sum()))
        y, x = self._grid(self.outcome.values[:, 0]), x[..., keep]
        blocks = [group.block(self._grid(group.columns.values)) for group in groups.values()]
        choices = {"transform": self.transform, "system": self.system, "first_weight": first_weight}
        model, twin = build_panel(y, x, blocks, int(self._periods[0]), dtype, **choices)

        owners = np.array([column.block for column in model.columns])
        members = {label: owners == number for number, label in enumerate(groups)}
        is_gmm = np.array([isinstance(group.style, GMMStyle) for group in groups.values()])
        in_levels = np.array([column.rows.start >= self.index.n_periods for column in model.columns])
        notes += note_redundant(np.asarray(model.active), members)
        omitted = list(names[effects][~keep[effects]])
        labels = panel_labels(model, list(groups.values()), self.index)
        return PanelModel(model, twin, tuple(names[keep]), omitted, members, is_gmm[owners] & in_levels, notes, labels)

    @cached_property
    def _periods(self) -> Int[np.ndarray, " periods"]:
        """The periods in which some unit is complete."""
        return np.flatnonzero(self.sample.complete.any(axis=0))

    def _grid(self, values: np.ndarray) -> np.ndarray:
        return self.index.to_grid(values, slice(None) if self.sample.units.all() else self.sample.units)

    def _gram(self, x: Float[np.ndarray, "N T d"]) -> Float[np.ndarray, "d d"]:
        """Return X'X for the estimating equations, summed over chunks of units to save memory."""
        units, periods, count = x.shape
        width, repeats = (standard_size(count, 16), 1) if units < _FEW_UNITS else (max(count, 1), units)
        step = min(max(1, WORKING_SIZE // 64 // (periods * width)), standard_size(units, 32, steps=4))
        total = np.zeros((width, width))
        for start in range(0, units, step):
            chunk, complete = x[start : start + step].T, self.sample.complete[start : start + step].T
            arrays = padded(chunk, width, periods, step), padded(complete, periods, step)
            total += to_host("float64", transformed_gram, *arrays, self.transform, self.system, repeats=repeats)
        return total[:count, :count]

    def _dummies(self) -> Columns:
        periods = self._periods if self.time_effects else self._periods[:0]
        names = tuple(self.index.period_name(int(period)) for period in periods)
        return Columns(names, self.index.period[:, None] == periods, (frozenset(),) * len(names))

    def _constant(self) -> Columns:
        return Columns((INTERCEPT,), np.ones((len(self.index.unit), 1)), (frozenset(),)).select([self.intercept])

    def _check_size(self) -> None:
        """Refuse a problem that is too large before allocating anything of its size."""
        (units, periods), presample = self.sample.complete.shape, int(self._periods[0])
        blocks = [group.block(np.empty((0, 0, len(group.columns.names)))) for group in self.groups]
        for group, block in zip(self.groups, blocks, strict=True):
            if group.style.equation == "level" and not self.system:
                raise ValueError(f"{group.label} is for the level equation, which needs system=True.")
            if not column_count([block], periods, self.system, presample):
                raise EstimationError(
                    f"The panel is too short for {group.label}: no such lag exists. Use shorter lags."
                )
        added = len(self._periods) * bool(self.time_effects) + self.intercept
        instruments = column_count(blocks, periods, self.system, presample) + added
        variables = max(len(self.regressors.names), sum(len(group.columns.names) for group in self.groups)) + added
        cells = units * max(instruments, periods * (1 + self.system) * variables)
        if instruments > MAX_INSTRUMENTS or cells > MAX_CELLS:
            raise EstimationError(
                f"{units:,} units, {periods:,} periods and {instruments:,} instruments are past the size limit of "
                f"{MAX_INSTRUMENTS:,} instruments and {MAX_CELLS:,} numbers in an array (this needs {cells:,}). "
                "Collapse the instruments (collapse=True), or limit their lags (max_lags, or lags= in GMMStyle)."
            )


def by_label(groups: Sequence[Group]) -> dict[str, Group]:
    labelled: dict[str, Group] = {}
    for group in groups:
        label = group.label
        while label in labelled:
            label += " again"
        labelled[label] = group
    return labelled


def transformed_gram(
    x: Float[Array, "d T N"], complete: Bool[Array, "T N"], transform: str, system: bool
) -> Float[Array, "d d"]:
    columns = stack_rows(x, complete, transform, system)
    return jnp.tensordot(columns, columns, ((1, 2), (1, 2)))


def note_redundant(active: Bool[np.ndarray, " m"], members: Mapping[str, Bool[np.ndarray, " m"]]) -> list[str]:
    """Note the instruments that the user declared in vain. Of our own dummies, one always is."""
    idle = {label: (mask & ~active).sum() for label, mask in members.items() if label not in (TIME_EFFECTS, INTERCEPT)}
    counts = ", ".join(f"{count} of {label}" for label, count in idle.items() if count)
    return [f"Instruments that are empty or repeat others are not counted: {counts}."] if counts else []
