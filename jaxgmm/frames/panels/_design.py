"""A panel's variables and instruments: their grids, dummies, collinearity, the size limit and instrument groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxgmm.core import WORKING_SIZE, EstimationError
from jaxgmm.frames.data import MAX_CELLS, Columns, PanelIndex, PanelSample
from jaxgmm.frames.fitting import Input
from jaxgmm.frames.panels._styles import GMMStyle, Group
from jaxgmm.models.linear import Block, Equation, column_count
from jaxgmm.models.shared import stack_rows
from jaxgmm.runtime import padded, size_class, standard_size, to_host

TRANSFORMS = {"fd": "first differences", "fod": "forward orthogonal deviations"}
MAX_INSTRUMENTS = 5_000
_FEW_UNITS = 2_000  # below which padding the regressors costs less than compiling again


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

    def gram(self, terms: Columns) -> Float[np.ndarray, "d d"]:
        """Return X'X for the estimating equations, summed over chunks of units to save memory."""
        x = self.input(terms).exact
        units, periods, count = x.shape
        width, repeats = (standard_size(count, 16), 1) if units <= _FEW_UNITS else (max(count, 1), size_class(units))
        step = min(max(1, WORKING_SIZE // 64 // (periods * width)), size_class(units))
        total = np.zeros((width, width))
        for start in range(0, units, step):
            chunk, complete = x[start : start + step].T, self.sample.complete[start : start + step].T
            arrays = padded(chunk, width, periods, step), padded(complete, periods, step)
            total += to_host("float64", transformed_gram, *arrays, self.transform, self.system, repeats=repeats)
        return total[:count, :count]

    def dummies(self) -> Columns:
        return self.index.dummies(self.sample.periods[: None if self.time_effects else 0])

    def check_size(self) -> None:
        """Refuse a problem that is too large before allocating anything of its size."""
        (units, periods), presample = self.sample.complete.shape, int(self.sample.periods[0])
        blocks = [group.block(np.empty((0, 0, len(group.columns.names)))) for group in self.groups]
        for group, block in zip(self.groups, blocks, strict=True):
            if group.style.equation == "level" and not self.system:
                raise ValueError(f"{group.label} is for the level equation, which needs system=True.")
            if not column_count([block], periods, self.system, presample):
                raise EstimationError(
                    f"The panel is too short for {group.label}: no such lag exists. Use shorter lags."
                )
        added = len(self.sample.periods) * bool(self.time_effects) + self.intercept
        instruments = column_count(blocks, periods, self.system, presample) + added
        variables = max(len(self.regressors.names), sum(len(group.columns.names) for group in self.groups)) + added
        cells = units * max(instruments, periods * (1 + self.system) * variables)
        if instruments > MAX_INSTRUMENTS or cells > MAX_CELLS:
            raise EstimationError(
                f"{units:,} units, {periods:,} periods and {instruments:,} instruments are past the size limit of "
                f"{MAX_INSTRUMENTS:,} instruments and {MAX_CELLS:,} numbers in an array (this needs {cells:,}). "
                "Collapse the instruments (collapse=True), or limit their lags (max_lags, or lags= in GMMStyle)."
            )


def transformed_gram(
    x: Float[Array, "d T N"], complete: Bool[Array, "T N"], transform: str, system: bool
) -> Float[Array, "d d"]:
    columns = stack_rows(x, complete, transform, system)
    return jnp.tensordot(columns, columns, ((1, 2), (1, 2)))
