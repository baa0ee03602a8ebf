"""Difference and system GMM from a formula."""

import operator
from collections.abc import Hashable, Sequence
from typing import Any, Literal, Unpack, get_args

import numpy as np

from jaxgmm.core import check_choice
from jaxgmm.frames.data import INTERCEPT, TimeStep, select_rows
from jaxgmm.frames.families.dynamic._design import DynamicDesign, limit_by_sargan
from jaxgmm.frames.families.dynamic._result import AhnSchmidtResult
from jaxgmm.frames.families.dynamic._rowwise import RowwiseDesign, Selection, outside_subset
from jaxgmm.frames.fitting import Options, Settings, Weights, check_switches, count_rows, fit_checked, front_ends
from jaxgmm.frames.formulas import read_panel
from jaxgmm.frames.panels import DynamicPanelResult, GMMStyle, InstrumentChoice, IVStyle
from jaxgmm.frames.results import recorded
from jaxgmm.models.linear import Equation, FirstWeight
from jaxgmm.models.shared import Transform
from jaxgmm.runtime import DeviceChoice


@recorded
def dynamic_panel(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    instruments: Sequence[GMMStyle | IVStyle] | None = None,
    endogenous: str | Sequence[str] = (),
    predetermined: str | Sequence[str] = (),
    max_lags: int | Literal["sargan"] | None = None,
    collapse: bool = False,
    transform: Transform = "fd",
    system: bool = False,
    ahn_schmidt: bool = False,
    time_effects: bool | Equation = False,
    first_weight: FirstWeight = "full",
    time_step: TimeStep = None,
    subset: Any = None,
    xtabond2: bool = False,
    device: DeviceChoice = None,
    **options: Unpack[Options],
) -> DynamicPanelResult:
    """Fit a dynamic panel by difference or system GMM. The defaults are xtabond2's `noleveleq twostep robust`.

    Args:
        formula: such as "n ~ lag(n, 1:2) + lag(w, 0:1) + k". `lag` and `diff` follow the calendar within a unit.
            There is an intercept only in the system.
        data: a pandas or Polars frame, or a dict of arrays, in any row order. NaN marks a missing value. Or a
            `pyarrow.dataset` that has each unit's rows together; see docs/size.md.
        unit, time: the index columns; by default the two levels of the frame's index.
        instruments: `GMMStyle` and `IVStyle` groups. Without them, the next four arguments build the groups:
            lags of the outcome are GMM-style, and regressors that are not named are strictly exogenous.
        endogenous: variables to instrument by their lags from 2.
        predetermined: variables to instrument by their lags from 1.
        max_lags: how many lags of each variable to use; by default all. "sargan" takes as many as keep a period's
            instruments within a twentieth of the units.
        collapse: one instrument for each lag, rather than for each period and lag.
        transform: "fd" for first differences, "fod" for forward orthogonal deviations.
        system: add the equations in levels (Blundell and Bond).
        ahn_schmidt: add the quadratic moments of serially uncorrelated errors, which need no stationary start.
        time_effects: add period dummies: True, or the equation that they instrument ("both", "diff", "level").
        first_weight: "full", "block" or "identity": xtabond2's h(3), h(2) and h(1).
        time_step: the length of a period: a number, or for dates such as "year", "5 years" or "quarter". By
            default it is inferred, and the summary says what it is.
        subset: True for each row that may have an equation, or the name of such a column. The other rows still
            supply lags and differences, as under Stata's `if`. It implies the next.
        xtabond2: follow that program where a weight is zero or missing, or an instrument of one equation is missing,
            and in weighted AR tests; see docs/dynamic-panels.md.
        device: JAX devices, such as `jax.devices()`, among which the units are sharded.
        **options: estimator, covariance, weights, weight_type, cluster, inference, center, small_sample, optimizer,
            tolerance, max_iterations, max_rounds, bounds, starts, seed and dtype; see docs/estimation.md.
    """
    check_switches(ahn_schmidt=ahn_schmidt, system=system, xtabond2=xtabond2)
    settings = Settings.read(front_ends.AHN_SCHMIDT if ahn_schmidt else front_ends.DYNAMIC_PANEL, options)
    check_choice("transform", transform, get_args(Transform))
    check_choice("time_effects", time_effects, (False, True, *get_args(Equation)))
    check_choice("first_weight", first_weight, get_args(FirstWeight))
    if time_effects == "level" and not system:
        raise ValueError("time_effects='level' is for the level equation, which needs system=True.")
    by_row = xtabond2 or subset is not None
    if ahn_schmidt and by_row:
        raise ValueError("The Ahn-Schmidt moments multiply errors of several periods, and take no subset or xtabond2.")
    choice = InstrumentChoice.read(instruments, endogenous, predetermined, max_lags, collapse)

    evaluator, index, outcome, regressors = read_panel(formula, data, unit, time, time_step)
    system = bool(system)
    intercept, regressors = system and INTERCEPT in regressors.names, regressors.without_intercept()
    groups, notes = choice.groups(outcome, regressors, evaluator, index)
    table, weights, selection = evaluator.table, Weights.read(evaluator.table, settings), None
    if by_row:
        unwanted = outside_subset(subset, table) + ([weights.zero, weights.missing] if weights else [])
        selection = Selection.of(table, index, outcome.join(regressors), groups, unwanted, transform, system)
        sample, notes = selection.sample, notes + selection.note_differences(settings, transform, system)
    else:
        required = [group.columns for group in groups if group.is_required] + ([weights.positive] if weights else [])
        sample = select_rows(table, index, [outcome, regressors, *required], transform, system)
    sample.notes.extend(notes)
    weights = weights and weights.on(sample.rows)
    if max_lags == "sargan":
        units = count_rows(weights, sample.rows, np.ones(len(sample.complete), int))
        groups = limit_by_sargan(groups, table.settle("units", lambda: units, operator.add))
    dummies = time_effects if isinstance(time_effects, str) else "both" if time_effects else None
    parts = index, sample, outcome, regressors, groups, intercept, dummies, transform, system
    design = RowwiseDesign(*parts, selection) if selection else DynamicDesign(*parts)
    specification, tested = design.specify(first_weight, ahn_schmidt, settings, weights)
    kind = AhnSchmidtResult if ahn_schmidt else DynamicPanelResult
    return kind(fit_checked(specification), index, sample.cells, tested)
