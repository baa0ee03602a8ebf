"""From a dynamic panel's columns to its specification."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxgmm.frames.data import INTERCEPT, Columns
from jaxgmm.frames.fitting import Description, Settings, Specification, Stage, Weights, check_order
from jaxgmm.frames.panels import TRANSFORMS, GMMStyle, Group, IVStyle, MomentSet, PanelDesign
from jaxgmm.models.linear import DynamicPanel, WeightedDynamicPanel, base_panel, sargan_lags

_FIRST_WEIGHTS = {
    "full": "full, xtabond2's h(3)",
    "block": "block, xtabond2's h(2)",
    "identity": "identity, xtabond2's h(1)",
}
_EQUATIONS = {"both": "both equations", "diff": "the transformed equation", "level": "the level equation"}


class DynamicDesign(PanelDesign):
    def specify(
        self, first_weight: str, ahn_schmidt: bool, settings: Settings, weights: Weights | None
    ) -> tuple[Specification, dict[str, Bool[np.ndarray, " m"]]]:
        """Also return the groups of moments that can be tested."""
        self.check_size()
        constant = Columns((INTERCEPT,), np.ones((len(self.index.unit), 1)), (frozenset(),)).select([self.intercept])
        dummies = self.dummies()
        found = self.identify(self.regressors.join(dummies, constant))
        notes = found.notes(why="" if self.system else ", or constant within units")
        terms, groups = found.terms.select(found.keep), self.without_instruments(found.absorbed).by_label()
        omitted, declared = [name for name in dummies.names if name not in terms.names], len(groups)
        if self.intercept:
            groups[INTERCEPT] = Group(IVStyle(INTERCEPT, equation="level"), constant)
        if self.time_effects:
            groups["time_effects"] = Group(IVStyle("time_effects", equation=self.time_effects), dummies)
        if not groups or not terms.names:
            check_order(0, len(terms.names))

        arrays = self.input(self.outcome, single=True), self.input(terms), self.blocks(groups)
        choices = {"transform": self.transform, "system": self.system, "first_weight": first_weight}
        weighting = (weights.in_cells(self.sample.cells), weights.frequency) if weights else ()
        panel = self._panel(settings.dtype, arrays, weighting, presample=int(self.sample.periods[0]), **choices)
        of_variance = self.sample.complete if self.system and first_weight == "identity" else self.sample.transformed
        panel = self.sample.rows.table.gathered(panel, self.sample.rows, weights, settings, of_variance)
        variables = {label: group.columns.names for label, group in groups.items()}
        moments = MomentSet.of(panel, variables, declared, [*self.sample.notes, *notes])
        if ahn_schmidt:  # a system's residuals are centred by its intercept
            moments = moments.with_ahn_schmidt(demean=not self.system, collapse=self.all_collapsed)

        model, listed, sample = base_panel(panel.value), list(groups.values()), self.sample
        tested = {label: mask for label, mask in moments.members.items() if label != INTERCEPT}
        is_gmm = np.array([isinstance(listed[column.block].style, GMMStyle) for column in model.columns])
        if (levels := is_gmm & [column.rows.start >= self.index.n_periods for column in model.columns]).any():
            tested["levels"] = moments.padded(levels)
        behind = sample.rows.trim_to_units(model.complete) if model.variance_from_levels else sample.transformed
        about = Description(
            f"{'System' if self.system else 'Difference'} GMM",
            self.outcome.names[0],
            terms.names,
            sample.rows,
            int(moments.active.sum()),
            self._conventions(moments, first_weight, ahn_schmidt, omitted),
            moments.notes,
            n_units=len(sample.complete),
            variance_rows=behind.sum(axis=1),
            weights=weights,
            moment_labels=moments.table(self.index),
            exogenous={name for group in listed if group.is_transformed for name in group.columns.names},
        )
        return Specification.of(moments.stage, about, settings), tested

    def _panel(self, dtype: str, arrays: Sequence[Any], weighting: Sequence[Any], **choices: Any) -> Stage:
        return Stage(dtype, WeightedDynamicPanel if weighting else DynamicPanel, *arrays, *weighting, **choices)

    def _conventions(
        self, moments: MomentSet, first_weight: str, ahn_schmidt: bool, omitted: Sequence[str]
    ) -> dict[str, str]:
        conventions = {
            "Equations": TRANSFORMS[self.transform] + " and levels" * self.system,
            "Instruments": moments.counts,
            "First weight": _FIRST_WEIGHTS[first_weight],
            "Constant": "in the level equation, which it also instruments" if self.intercept else "none",
            "Time step": self.index.step,
        }
        if ahn_schmidt:
            conventions["Ahn-Schmidt"] = f"each unit's last {'' if self.system else 'demeaned '}residual in levels"
            conventions["First weight"] += "; a separate block for the Ahn-Schmidt moments"
        if self.time_effects:
            instrumented = _EQUATIONS[self.time_effects if self.system else "diff"]
            conventions["Time effects"] = f"instruments for {instrumented}; omitted: {', '.join(omitted) or 'none'}"
        return conventions


def limit_by_sargan(groups: Sequence[Group], units: int) -> list[Group]:
    """Give the GMM-style groups the lags that Sargan's rule allows them together."""
    depth = sargan_lags(units, sum(len(columns.names) for style, columns in groups if isinstance(style, GMMStyle)))

    def limited(style: GMMStyle) -> GMMStyle:
        lags = style.lags[0], style.lags[0] + depth - 1
        return GMMStyle(*style.names, lags=lags, collapse=style.collapse, equation=style.equation)

    return [Group(limited(style) if isinstance(style, GMMStyle) else style, columns) for style, columns in groups]
