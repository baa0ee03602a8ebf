"""Pooled, within, first-difference, between and random-effects panels from a formula."""

from collections.abc import Hashable
from typing import Any, Unpack, get_args

import jax
import numpy as np
import pandas as pd

from jaxgmm.core import EstimationError, check_choice
from jaxgmm.frames.data import Columns, TimeStep, noted
from jaxgmm.frames.families.static._design import read_design
from jaxgmm.frames.families.static._result import StaticPanelResult
from jaxgmm.frames.fitting import (
    Cells,
    Description,
    Options,
    Settings,
    Specification,
    Stage,
    check_order,
    count_rows,
    fit_checked,
    front_ends,
)
from jaxgmm.frames.results import recorded
from jaxgmm.models.static import StaticKind, StaticPanel, VarianceComponents, WeightedStaticPanel

_ESTIMATORS = {
    "within": ("Fixed effects", "least squares on deviations from unit means, which absorb any constant"),
    "first_difference": ("First differences", "least squares on differences of consecutive periods, with no constant"),
    "pooled": ("Pooled least squares", "least squares on the levels"),
    "between": ("Between", "least squares on unit means, each with the same weight"),
    "random": ("Random effects", "feasible GLS with Swamy and Arora's variance components"),
}
_VARIANTS = {"between": front_ends.BETWEEN, "random": front_ends.RANDOM_EFFECTS}


@recorded
def static_panel(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    model: StaticKind = "within",
    time_effects: bool = False,
    time_step: TimeStep = None,
    **options: Unpack[Options],
) -> StaticPanelResult:
    """Fit y_it = x_it'β + α_i + u_it by least squares, with errors clustered by unit.

    Args:
        formula: such as "y ~ x + lag(w, 1)". `lag` and `diff` follow the calendar within a unit. The within and
            first-difference models have no intercept.
        data: a pandas or Polars frame, or a dict of arrays, in any row order. NaN marks a missing value.
        unit, time: the index columns; by default the two levels of the frame's index.
        model: "within" (fixed effects), "first_difference", "pooled", "between" or "random".
        time_effects: add period dummies, as for two-way fixed effects.
        time_step: the length of a period, as in `dynamic_panel`. Only first differences, lags and hac need one:
            otherwise the times may be irregular.
        **options: weights, weight_type, cluster, hac, inference, covariance, small_sample and dtype; see
            docs/static-panels.md. Textbook errors are covariance="homoskedastic" with small_sample=True.
    """
    check_choice("model", model, get_args(StaticKind))
    settings = Settings.read(_VARIANTS.get(model, front_ends.STATIC_PANEL), options, estimator="one_step")
    consecutive = model == "first_difference" or settings.dependence.follows_calendar
    design = read_design(formula, data, unit, time, time_step, model, time_effects, settings, consecutive)
    check_order(len(design.names), len(design.names))
    sample, weights = design.sample, design.weights
    weighting = (weights.in_cells(sample.cells), weights.frequency) if weights else ()
    stage = Stage(settings.dtype, WeightedStaticPanel if weights else StaticPanel, *design.inputs(), model, *weighting)
    panel = stage.value
    used = sample.rows.trim_to_units(panel.used)

    equations = used.sum(axis=1)
    variance_rows = equations - (model == "within")
    independent_rows = count_rows(weights, sample.rows, variance_rows)
    if independent_rows <= len(design.names):
        raise EstimationError(
            f"The panel is too {'small' if model == 'between' else 'short'}: the {model.replace('_', '-')} "
            f"estimator has {independent_rows} independent equations for {len(design.names)} parameters. Add "
            f"{'units' if model == 'between' else 'data'}, or remove regressors."
        )
    method, estimator = _ESTIMATORS[model]
    conventions, notes = {"Estimator": estimator, **design.conventions}, list(design.notes)
    if (components := jax.device_get(panel.components)) is not None:
        components = components._replace(theta=sample.rows.trim_to_units(components.theta))
        notes += _check_components(components)
        conventions["Components"] = _describe_components(components)
    about = Description(
        method,
        design.outcome.names[0],
        design.names,
        design.sample.rows,
        len(design.names),
        conventions,
        notes,
        n_units=len(sample.cells),
        variance_rows=variance_rows,
        equations=equations,  # the between estimator uses every row, but has one equation a unit
        absorbed=int(model == "within"),  # the constant counts, as in Stata's xtreg
        weights=weights,
        exogenous=design.names,
        moment_labels=pd.DataFrame({"instrument": design.names}),
    )
    is_plain = model == "pooled" and not time_effects and not _has_dummies(design.regressors)
    cells = None if model == "between" else Cells(np.where(used, sample.cells, -1).ravel(), design.index, is_plain)
    return StaticPanelResult(fit_checked(Specification.of(stage, about, settings, cells=cells)), design)


def _has_dummies(regressors: Columns) -> bool:
    values = regressors.without_intercept().values
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all(axis=0).any())


def _check_components(components: VarianceComponents) -> list[str]:
    if np.isnan(components.error):
        raise EstimationError(
            "The panel is too short for random effects: the within regression, which gives the variance of the "
            "errors, has no degrees of freedom. Remove regressors, or use model='pooled'."
        )
    if np.isnan(components.effect):
        raise EstimationError(
            "There are too few units for random effects: the between regression, which gives the variance of the "
            "effects, has no degrees of freedom. Remove regressors, or use model='within'."
        )
    if not np.max(components.theta) < 1 - np.finfo(components.theta.dtype).eps ** 0.75:
        raise EstimationError(
            "The errors have no variance: the outcome does not vary within units, or the regressors fit it exactly. "
            "Use model='between'."
        )
    if components.effect > 0:
        return []
    note = "The estimated variance of the unit effects is negative and is set to zero, so this fit is the pooled one."
    return noted(note)


def _describe_components(components: VarianceComponents) -> str:
    low, high = (f"{bound(components.theta):.4f}" for bound in (np.min, np.max))
    theta = low if low == high else f"from {low} to {high}"
    return f"variance of the errors {components.error:.4g}, of the effects {components.effect:.4g}; theta {theta}"
