"""Poisson fixed effects with further sets of effects, observation by observation."""

import dataclasses
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn, cast

import numpy as np
import pandas as pd

from jaxgmm.core import EstimationError, unclustered
from jaxgmm.frames.data import Columns, Exclusion, PanelIndex, Rows, Table, Variation, first_reason, tally
from jaxgmm.frames.families.poisson._design import PoissonDesign, check_size, count_observations
from jaxgmm.frames.families.poisson._separation import BY_EFFECTS, note_separated, separated_by_effects
from jaxgmm.frames.fitting import (
    Absorbed,
    Cells,
    Description,
    Input,
    Settings,
    Specification,
    Stage,
    Weights,
    check_order,
    fit_checked,
    fitted_exactly,
    read_levels,
    unlabelled,
)
from jaxgmm.frames.formulas import identify
from jaxgmm.frames.results import Result, TestResult
from jaxgmm.models.poisson import AbsorbedPoisson
from jaxgmm.runtime import outside_traces

_PASSES = 200


def fit_absorbed(
    design: PoissonDesign,
    absorb: Sequence[Hashable],
    time_effects: bool,
    unusable: Sequence[Exclusion],
    settings: Settings,
    earlier: list[str],
) -> "AbsorbedPoissonResult":
    table, index, weights = design.table, design.index, design.weights
    unusable = [*unusable, *unlabelled(table, absorb)]
    complete = first_reason(unusable, len(table)).codes < 0
    levels = {index.units.name: index.unit} | read_levels(table, absorb, complete)
    copied = (
        dict.fromkeys([*list(levels)[1:], index.times.name], weights.values > 1)
        if weights and weights.frequency
        else {}
    )
    judged = levels | ({index.times.name: index.period} if time_effects else {})
    positive = design.outcome.values[:, 0] > 0
    exact = fitted_exactly(judged, complete, copied, positive)
    rows = _rows(table, index, [*unusable, *exact])
    notes = earlier
    if exact:
        lost = tally(first_reason(exact, len(table)))
        notes = [f"Rows that the effects fit exactly say nothing about the parameters and are dropped: {lost}.", *notes]

    periods = np.unique(index.period[rows.used]) if time_effects else np.empty(0, int)
    check_order(*[len(design.regressors.names) + len(periods)] * 2)
    check_size(len(table), len(design.regressors.names) + len(periods))
    absorbed = Absorbed(levels, rows, design.regressors.join(index.dummies(periods)), None)
    terms, dropped = absorbed.unexplained(absorbed.terms)
    if not terms.names:
        raise EstimationError(f"The effects of {absorbed} absorb every regressor: {', '.join(absorbed.terms.names)}.")
    found = identify(absorbed.net(terms), Variation.of(rows), table).refuse_if_narrow()
    notes, terms = [*notes, *dropped, *found.notes("regressors and the effects")], terms.select(found.keep)

    exposure = "" if design.exposure is None else f", times the exposure {design.exposure.names[0]}"
    conventions = {"Mean": f"exponential{exposure}", "Absorbed": absorbed.describe(), **design.conventions}
    title, units = ("Poisson fixed effects", design.outcome.names[0]), int(rows.owner.max()) + 1
    labels = pd.DataFrame({"instrument": terms.names})
    about = Description(*title, terms.names, rows, len(terms.names), conventions, notes, units, moment_labels=labels)
    about = dataclasses.replace(about, absorbed=absorbed.beyond_units(settings.dependence.clusters))
    everyone = _rows(table, index, unusable)
    try:
        specification = _specify(design, terms, levels, about, settings, checked=True)
    except EstimationError:  # looking beforehand would cost every fit a linear program
        if not (separated := separated_by_effects(list(judged.values()), positive, rows.used)).any():
            raise
        notes = [*earlier, *note_separated(table, separated)]
        return fit_absorbed(design, absorb, time_effects, [*unusable, (BY_EFFECTS, separated)], settings, notes)
    return AbsorbedPoissonResult(fit_checked(specification), design, terms, levels, everyone)


def _rows(table: Table, index: PanelIndex, exclusions: Sequence[Exclusion]) -> Rows:
    reasons = first_reason(exclusions, len(table))
    if not (used := reasons.codes < 0).any():
        raise EstimationError(f"No row says anything about the parameters. They are lost as follows: {tally(reasons)}.")
    units = np.bincount(index.unit, used) > 0
    return Rows(table, reasons, np.where(used, (np.cumsum(units) - 1)[index.unit], -1))


def _specify(
    design: PoissonDesign, terms: Columns, levels: dict, about: Description, settings: Settings, checked: bool
) -> Specification:
    rows, used = about.rows, np.flatnonzero(about.rows.used)
    weights: Weights | None = design.weights and design.weights.on(rows)
    absorbed = Absorbed(levels, rows, terms, weights.values if weights else None)
    y, x, exposure = (
        columns and Input(columns, used, columns is not terms, "repeated")
        for columns in (design.outcome, terms, design.exposure)
    )
    arguments = y, x, exposure, absorbed.effects, absorbed.shares, bool(weights and weights.frequency)
    model = Stage("float64", AbsorbedPoisson, *arguments, repeats=_PASSES)
    if checked:
        _check(model.value, rows)
    return Specification.of(
        model, dataclasses.replace(about, weights=weights), settings, cells=Cells(used, design.index)
    )


def _check(model: AbsorbedPoisson, rows: Rows) -> None:
    separated = rows.used.copy()
    separated[rows.used] = rows.trim_to_used(model.separated)
    if separated.any():
        raise EstimationError(
            "The estimate does not exist, because of separation: the regressors and effects together predict a zero "
            f"count exactly in {separated.sum():,} of the rows, the first being {rows.table.row(separated)}. Remove "
            "such a regressor, merge its category with another, or drop those rows."
        )
    if np.isnan(model.start).any():
        raise EstimationError("The Poisson fit with absorbed effects did not converge. Rescale the largest regressors.")


def _needs_the_effects(name: str) -> Any:
    def refuse(self: Any, *args: Any, **kwargs: Any) -> NoReturn:
        raise ValueError(
            f"{name} is not available with absorb, which does not keep the effects. Use fitted_values, or write the "
            "effects in the formula, as C(name)."
        )

    refuse.__name__, refuse.__doc__ = name, "Not available."
    return refuse


@dataclass(frozen=True, repr=False, eq=False)
class AbsorbedPoissonResult(Result):
    """A fitted count panel with several sets of multiplicative effects."""

    _design: PoissonDesign
    _terms: Columns
    _levels: dict
    _everyone: Rows

    def fitted_values(self) -> pd.Series:
        """Return μ̂, effects included, for the rows used, labelled by unit and time, or else as the data are."""
        rows, model = self._fitted.about.rows, cast(AbsorbedPoisson, unclustered(self._fit.model))
        labels = self._design.labels(np.flatnonzero(rows.used))
        return pd.Series(rows.trim_to_used(model.fitted).astype(float), labels, name="fitted")

    def residuals(self) -> pd.Series:
        """Return y − μ̂, labelled like `fitted_values`."""
        outcome = self._design.outcome.values[self._fitted.about.rows.used, 0]
        return self.fitted_values().rsub(outcome).rename("residual")

    @cached_property
    def j_stat(self) -> TestResult:
        """Unavailable: there are as many moments as parameters."""
        return TestResult("Hansen J", math.nan, math.nan, 0, "chi2", self._no_surplus)

    predict, log_effects = map(_needs_the_effects, ("predict", "log_effects"))

    @property
    def _panel_index(self) -> PanelIndex:
        return self._design.index

    def _repeatable(self) -> Specification:
        """A level whose counts were all zero may have others now, and the model skips those that do not."""
        about = dataclasses.replace(self._fitted.about, rows=self._everyone, counted_by=count_observations)
        with outside_traces():  # `refit` may be the first to ask, inside a replication
            return _specify(self._design, self._terms, self._levels, about, self._fitted.settings, checked=False)

    def _counts(self) -> dict[str, int]:
        return {name: count for name, count in super()._counts().items() if name != "Moments"}

    def _specification_tests(self) -> list[TestResult]:
        return []
