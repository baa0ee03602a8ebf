"""From a count panel's columns to its model and description."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgmm.frames.data import INTERCEPT, Columns, noted, suggestion
from jaxgmm.frames.families.counts._checks import check_separation
from jaxgmm.frames.families.counts._mean import Mean
from jaxgmm.frames.fitting import Description, Stage, Weights, check_order
from jaxgmm.frames.panels import TRANSFORMS, GMMStyle, Group, MomentSet, PanelDesign
from jaxgmm.models.counts import CountPanel, WeightedCountPanel

_FIRST_WEIGHTS = {
    "full": "the inverse of Z'HZ, as for white noise",
    "identity": "the inverse of Z'Z",
    "unweighted": "none (the identity matrix)",
}


class CountModel(NamedTuple):
    moments: MomentSet
    names: tuple[str, ...]
    regressors: Columns
    """Those kept, in the model's order. The dummies follow them there."""
    feedback: int
    omitted_periods: tuple[str, ...]
    conventions: dict[str, str]


@dataclass(frozen=True)
class CountDesign(PanelDesign):
    """`intercept` asks for the constant instrument; the effect absorbs a constant in the mean."""

    mean: Mean
    feedback: int
    asks_collapse: bool
    weights: Weights | None

    @property
    def collapse(self) -> bool:
        return self.asks_collapse or self.all_collapsed

    def build(self, first_weight: str, dtype: str) -> CountModel:
        self.check_size()
        dummies, slopes, weights = self.dummies(), len(self.regressors.names), self.weights
        terms, y = self.regressors.join(dummies), self.input(self.outcome, single=True)
        found = self.identify(dummies if self.mean.is_own else terms)  # in the user's mean even a constant can matter
        keep = np.concatenate([np.ones(len(terms.names) - len(found.keep), bool), found.keep])
        notes = found.notes(why=", or constant within units")
        regressors, feedback = self.regressors.select(keep[:slopes]), int(keep[: self.feedback].sum())

        if self.mean.is_own:
            rows = self.sample.cells[self.sample.complete]
            counts = weights.values[rows] if weights else np.ones(len(rows))
            terms.values[:, slopes:] -= counts @ dummies.values[rows] / counts.sum()
            effects = dummies.select(keep[slopes:]).names
            parameters, choices, habits = self.mean.own_parts(
                terms.select(keep), effects, self.sample.rows.table, dtype
            )
            notes += habits
        else:
            position = np.arange(len(keep))
            in_h1 = terms.select((position >= self.feedback) & (keep | (position >= slopes)))
            check_separation(y.exact, self.input(in_h1).exact, self.sample.complete, in_h1.names)
            parameters, choices = terms.select(keep).names, dict[str, Any](feedback=feedback)
        groups = self.without_instruments(found.absorbed).by_label()
        if not (groups or self.intercept) or not parameters:
            check_order(0, len(parameters))
        choices |= {"transform": self.transform, "first_weight": first_weight, "presample": int(self.sample.periods[0])}
        constant = "collapsed" if self.intercept and self.collapse and not self.time_effects else self.intercept
        arrays = self.mean.starting_values(parameters), y, self.input(terms.select(keep)), self.blocks(groups)
        if weights:
            cells = np.where(self.sample.complete, self.sample.cells, -1)
            choices |= {"weights": weights.in_cells(cells), "frequency": weights.frequency}
        panel = Stage(dtype, _count_panel, *arrays, constant=constant, **choices)

        variables = {label: group.columns.names for label, group in groups.items()}
        if self.intercept:
            variables["constant"] = (INTERCEPT,)
        moments = MomentSet.of(panel, variables, len(groups), notes)
        omitted, conventions = dummies.select(~keep[slopes:]).names, {"First weight": _FIRST_WEIGHTS[first_weight]}
        return CountModel(moments, parameters, regressors, feedback, omitted, conventions)

    def with_stationary(self, built: CountModel, wanted: Sequence[str] | None, demean: bool) -> CountModel:
        """Add moments in levels for the instruments named, or all, each at its latest lag before the period's shock."""
        declared = self.outcome.take([]).join(*(group.columns for group in self.groups))
        lags = [
            max(style.lags[0] - 1, 0) if isinstance(style, GMMStyle) else 0
            for style, columns in self.groups
            for _ in columns.names
        ]
        known, outcome, moments = declared.names, self.outcome.names[0], built.moments
        names = list(dict.fromkeys(known if wanted is None else wanted))
        for name in (name for name in names if name not in known):
            raise ValueError(f"{name!r} is stationary but not an instrument. {suggestion(name, known, 'variables')}")
        if not names:
            raise ValueError("stationary needs an instrument other than the constant.")
        if self.time_effects and outcome in names:
            caution = (
                f"Under time effects, changes in {outcome} grow with the unit's effect, so its moments in levels are "
                "false even when demeaned. Name only the other variables in stationary, or use ahn_schmidt."
            )
            moments = moments._replace(notes=moments.notes + noted(caution))
        chosen = list(map(known.index, names))
        taken = {known[at]: lags[at] for at in chosen}
        values = self.input(self.index.lagged(declared.take(chosen), list(taken.values())))
        moments = moments.with_stationary(values, taken, demean=demean, collapse=self.collapse)
        words = f"{', '.join(names)}; {'demeaned in each period' if demean else 'not demeaned'}"
        return built._replace(moments=moments, conventions=built.conventions | {"Stationary": words})

    def with_ahn_schmidt(self, built: CountModel, max_lags: int | None) -> CountModel:
        """Earlier residuals stand in for lags of the outcome where those are no instruments, and take as much room."""
        outcome = self.outcome.names[0]
        has_lags = any(isinstance(style, GMMStyle) and outcome in columns.names for style, columns in self.groups)
        if not has_lags:
            residuals = Group(GMMStyle(outcome, lags=(1, max_lags), collapse=self.collapse), self.outcome)
            dataclasses.replace(self, groups=[*self.groups, residuals]).check_size()
        earlier = 0 if has_lags else max_lags
        moments = built.moments.with_ahn_schmidt(demean=False, collapse=self.collapse, earlier=earlier)
        return built._replace(moments=moments)

    def describe(self, built: CountModel) -> Description:
        outcome, sample, notes = self.outcome.names[0], self.sample, [*self.sample.notes, *built.moments.notes]
        if self.mean.is_own:
            method, mean = "Multiplicative-effects GMM", "h0 + h1 u, with the user's functions"
        else:
            method = "Linear feedback GMM" if built.feedback else "Exponential GMM"
            lags = "".join(f"g{number} {name} + " for number, name in enumerate(built.names[: built.feedback], 1))
            mean = f"{lags}exp(x'b) u, with x centred at its mean"
            if zeros := np.count_nonzero(~(sample.complete & (self.outcome.values[sample.cells, 0] > 0)).any(axis=1)):
                notes.append(f"{outcome} is always zero in {zeros:,} of {len(sample.cells):,} units, which are kept.")
        conventions = {
            "Mean": mean,
            "Equations": f"{TRANSFORMS[self.transform]} of u",
            "Instruments": built.moments.counts,
            **built.conventions,
            "Time step": self.index.step,
        }
        if self.time_effects:
            omitted = ", ".join(built.omitted_periods) or "none"
            conventions["Time effects"] = f"logs of factors on h1; omitted: {omitted}"
        counted, labels = int(built.moments.active.sum()), built.moments.table(self.index)
        return Description(
            method,
            outcome,
            built.names,
            sample.rows,
            counted,
            conventions,
            notes,
            len(sample.cells),
            weights=self.weights,
            moment_labels=labels,
            start=self.mean.start or {},
        )


def _count_panel(given: Float[Array, " d"], *arrays: Any, **choices: Any) -> CountPanel:
    panel = (WeightedCountPanel if "weights" in choices else CountPanel)(*arrays, **choices)
    return eqx.tree_at(lambda panel: panel.start, panel, jnp.where(jnp.isnan(given), panel.start, given))
