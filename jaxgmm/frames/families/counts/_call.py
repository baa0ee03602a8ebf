"""Panels with a multiplicative effect and feedback, from a formula."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Unpack, get_args

from jaxgmm.core import check_choice
from jaxgmm.frames.data import TimeStep, check_counts, select_rows
from jaxgmm.frames.families.counts._checks import fit_guarded, note_many_lags
from jaxgmm.frames.families.counts._design import CountDesign
from jaxgmm.frames.families.counts._mean import Mean, MeanChoice, NamedPart
from jaxgmm.frames.families.counts._result import CountPanelResult
from jaxgmm.frames.fitting import (
    Options,
    Settings,
    Specification,
    Weights,
    as_list,
    check_switches,
    front_ends,
    read_count,
    refuse,
)
from jaxgmm.frames.formulas import read_panel, stored_lags
from jaxgmm.frames.panels import GMMStyle, InstrumentChoice, IVStyle
from jaxgmm.frames.results import recorded
from jaxgmm.models.counts import CountWeight
from jaxgmm.models.shared import Transform


@recorded
def count_panel(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    model: MeanChoice = "auto",
    h0: NamedPart | None = None,
    h1: NamedPart | None = None,
    start: Mapping[str, float] | None = None,
    instruments: Sequence[GMMStyle | IVStyle] | None = None,
    endogenous: str | Sequence[str] = (),
    predetermined: str | Sequence[str] = (),
    max_lags: int | None = None,
    collapse: bool = False,
    constant: bool = True,
    stationary: bool | str | Sequence[str] = False,
    demean: bool = True,
    ahn_schmidt: bool = False,
    time_effects: bool = False,
    transform: Transform = "fd",
    first_weight: CountWeight = "full",
    time_step: TimeStep = None,
    **options: Unpack[Options],
) -> CountPanelResult:
    """Fit y = h0(θ, x) + h1(θ, x) u by GMM, where u holds a unit's effect and x may respond to past shocks.

    Args:
        formula: such as "patents ~ lag(patents, 1) + log_rd". The effect absorbs the intercept.
        model: "exponential" for exp(x'β) u; "linear_feedback" for γ'(lags of y) + exp(x'β) u; "auto" for the
            second if the formula has a lag of the outcome, else the first.
        h0, h1: your own JAX functions of `theta` and `x`, two dicts of numbers by name. Default: 0 and 1.
        start: starting values by name, for some parameters or all. With h0 or h1 it defines the parameters, which
            otherwise are named after the regressors and start at zero.
        constant: use a constant instrument in each period, or a single one if the others are collapsed.
        stationary: add moments in levels for these instruments, or with True for all. Their covariance with the
            effect must not change over time.
        demean: subtract each period's mean from the stationary instruments, which may then share a trend.
        ahn_schmidt: add the moments that hold if the shocks are serially uncorrelated.
        time_effects: multiply h1 by a free factor in each period.
        first_weight: "full" or "identity" as in `dynamic_panel`, or "unweighted" for the identity matrix itself.
        data, unit, time, instruments, endogenous, predetermined, max_lags, collapse, transform, time_step, **options:
            as in `dynamic_panel`. Regressors that are not named are strictly exogenous.
    """
    settings, mean = Settings.read(front_ends.COUNT_PANEL, options), Mean.read(model, h0, h1, start)
    check_switches(constant=constant, demean=demean, ahn_schmidt=ahn_schmidt, time_effects=time_effects)
    check_switches(collapse=collapse)
    if max_lags is not None:
        read_count("max_lags", max_lags, 1)
    _check_choices(constant, stationary, demean, time_effects)
    check_choice("transform", transform, get_args(Transform))
    check_choice("first_weight", first_weight, get_args(CountWeight))
    choice = InstrumentChoice.read(instruments, endogenous, predetermined, max_lags, collapse)

    evaluator, index, outcome, regressors = read_panel(formula, data, unit, time, time_step)
    if not mean.is_own:
        check_counts(outcome, evaluator.table)
    regressors, feedback = mean.feedback_first(outcome.names[0], regressors.without_intercept())
    feeds_back = regressors.built_from(outcome).any() or stored_lags(regressors, outcome, evaluator.table, index)
    if not (choice.first_lags or feeds_back):  # only the residuals and the constant have lags
        choice = choice._replace(max_lags=None if ahn_schmidt else max_lags, collapse=False)
    groups, notes = choice.groups(outcome, regressors, evaluator, index)
    if any(group.style.equation == "level" for group in groups):
        raise ValueError("count_panel has no level equation for instruments. Name the variable in stationary instead.")

    standard = [group.columns for group in groups if group.is_required]
    if weights := Weights.read(evaluator.table, settings):
        standard.append(weights.positive)
    sample = select_rows(evaluator.table, index, [outcome, regressors, *standard], transform, False)
    sample.notes.extend(notes)
    linear = outcome, regressors, groups, bool(constant), "diff" if time_effects else None, transform, False
    design = CountDesign(index, sample, *linear, mean, feedback, bool(collapse), weights and weights.on(sample.rows))
    built = design.build(first_weight, settings.dtype)
    if stationary:
        wanted = None if stationary is True else evaluator.variables(as_list(stationary)).names
        built = design.with_stationary(built, wanted, demean)
    if ahn_schmidt:
        built = design.with_ahn_schmidt(built, max_lags)
    fitted = fit_guarded(Specification.of(built.moments.stage, design.describe(built), settings), sample.cells)
    if any(isinstance(style, GMMStyle) and style.lags[1] is None and not style.collapse for style, _ in groups):
        fitted = note_many_lags(fitted)
    return CountPanelResult(fitted, index, sample.cells, built.moments.members, built.regressors)


def _check_choices(constant: bool, stationary: object, demean: bool, time_effects: bool) -> None:
    is_list = isinstance(stationary, list | tuple) and all(isinstance(name, str) for name in stationary)
    if not (is_list or isinstance(stationary, bool | str)):
        raise TypeError(f"stationary must be True, False, a name or a list of names, not {stationary!r}.")
    conflicts = {
        "demean applies only to the instruments named in stationary.": not demean and not stationary,
        "Time effects are instrumented by the constant. Leave constant=True.": time_effects and not constant,
    }
    refuse(conflicts)
