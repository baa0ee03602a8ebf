"""From a count panel's columns to its model."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxgmm.frames.counts._checks import check_separation
from jaxgmm.frames.counts._mean import Mean
from jaxgmm.frames.data._columns import Columns
from jaxgmm.frames.data._table import suggestion
from jaxgmm.frames.fitting._fit import check_order
from jaxgmm.frames.formulas._collinearity import independent, report_dropped
from jaxgmm.frames.panels._design import PanelDesign, by_label, note_redundant
from jaxgmm.frames.panels._extra_moments import MomentSet
from jaxgmm.frames.panels._styles import GMMStyle, Group
from jaxgmm.models.counts import CountPanel
from jaxgmm.runtime import on_device


class CountModel(NamedTuple):
    moments: MomentSet
    names: tuple[str, ...]
    regressors: Columns
    """Those kept, in the model's order. The dummies follow them there."""
    feedback: int
    omitted_periods: list[str]


@dataclass(frozen=True)
class CountDesign(PanelDesign):
    """`intercept` asks for the constant instrument; the effect absorbs a constant in the mean."""

    mean: Mean
    feedback: int
    collapse: bool

    def build_counts(self, first_weight: str, dtype: str) -> CountModel:
        self._check_size()
        dummies, slopes = self._dummies(), len(self.regressors.names)
        y, x = self._grid(self.outcome.values[:, 0]), self._grid(np.hstack([self.regressors.values, dummies.values]))
        names, keep = np.array([*self.regressors.names, *dummies.names], object), self._identified(x)
        notes = report_dropped(self.regressors.names, keep[:slopes], "regressors", ", or constant within units")
        regressors, feedback = self.regressors.select(keep[:slopes]), int(keep[: self.feedback].sum())

        if self.mean.is_own:
            x[..., slopes:] -= x[self.sample.complete][:, slopes:].mean(axis=0)
            parameters, choices = self.mean.own_parts(regressors.names, tuple(names[slopes:][keep[slopes:]]), dtype)
        else:
            position = np.arange(len(names))
            in_h1 = (position >= self.feedback) & (keep | (position >= slopes))
            check_separation(y, x[..., in_h1], self.sample.complete, list(names[in_h1]))
            parameters, choices = tuple(names[keep]), {"feedback": feedback}
        groups = by_label(self.groups)
        if not (groups or self.intercept) or not parameters:
            check_order(0, len(parameters))
        blocks = [group.block(self._grid(group.columns.values)) for group in groups.values()]
        choices |= {"transform": self.transform, "first_weight": first_weight, "presample": int(self._periods[0])}
        constant = "collapsed" if self.intercept and self.collapse and not self.time_effects else self.intercept
        model = on_device(dtype, CountPanel, y, x[..., keep], blocks, constant=constant, **choices)
        model = eqx.tree_at(lambda model: model.start, model, self.mean.starting_values(parameters, model.start))

        owners = np.array([column.block for column in model.columns])
        members = {label: owners == number for number, label in enumerate(groups)}
        notes += note_redundant(np.asarray(model.active), members)
        members |= {"constant": owners == len(groups)} if constant else {}
        omitted = list(names[slopes:][~keep[slopes:]])
        return CountModel(MomentSet(model, members, notes), parameters, regressors, feedback, omitted)

    def _identified(self, x: Float[np.ndarray, "N T k"]) -> Bool[np.ndarray, " k"]:
        """Mark the columns to keep. In the user's own mean even a constant regressor can matter."""
        slopes = len(self.regressors.names)
        candidates = [*range(0 if self.mean.is_own else slopes), *reversed(range(slopes, x.shape[2]))]
        keep = independent(self._gram(x), candidates) if candidates else np.zeros(x.shape[2], bool)
        keep[:slopes] |= self.mean.is_own
        return keep

    def stationary_values(self, wanted: Sequence[str] | None) -> tuple[list[str], Float[np.ndarray, "N T v"]]:
        """Return the instruments named, or all, each at its latest lag that precedes the period's shock."""
        available = {
            name: (values, max(group.style.lags[0] - 1, 0) if isinstance(group.style, GMMStyle) else 0)
            for group in reversed(self.groups)
            for name, values in zip(group.columns.names, group.columns.values.T, strict=True)
        }
        declared = [name for group in self.groups for name in group.columns.names]
        names = list(dict.fromkeys(declared if wanted is None else wanted))
        for name in (name for name in names if name not in available):
            raise ValueError(f"{name!r} is stationary but not an instrument. {suggestion(name, declared, 'variables')}")
        columns = [self.index.lag(*available[name]).to_numpy() for name in names]
        return names, self._grid(np.reshape(columns, (len(names), len(self.index.unit))).T)

    def check_room_for_residuals(self, lags: int | None) -> None:
        """Earlier residuals take as much room as lags of the outcome would."""
        style = GMMStyle(*self.outcome.names, lags=(1, lags), collapse=self.collapse)
        dataclasses.replace(self, groups=[*self.groups, Group(style, self.outcome)])._check_size()
