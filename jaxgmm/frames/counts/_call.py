"""Panels with a multiplicative effect and feedback, from a formula."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Unpack, get_args

import numpy as np

from jaxgmm.core import check_choice, warn
from jaxgmm.frames.counts._checks import fit_guarded
from jaxgmm.frames.counts._design import CountDesign, CountModel
from jaxgmm.frames.counts._mean import Mean, MeanChoice, NamedPart
from jaxgmm.frames.counts._result import CountPanelResult
from jaxgmm.frames.data._calendar import TimeStep
from jaxgmm.frames.data._columns import Columns
from jaxgmm.frames.data._count_outcome import check_counts
from jaxgmm.frames.data._panel_index import PanelIndex
from jaxgmm.frames.data._panel_sample import select_rows
from jaxgmm.frames.data._table import Table
from jaxgmm.frames.dynamic._call import TRANSFORMS, read_first_lags
from jaxgmm.frames.fitting._fit import Description
from jaxgmm.frames.fitting._options import Options, Settings, check_count
from jaxgmm.frames.formulas._evaluator import Evaluator
from jaxgmm.frames.panels._extra_moments import MomentSet, all_collapsed
from jaxgmm.frames.panels._styles import GMMStyle, Group, IVStyle, declared_groups, default_groups
from jaxgmm.frames.results._storage import recorded
from jaxgmm.models.counts import CountWeight
from jaxgmm.models.shared import Transform

_FIRST_WEIGHTS = {
    "full": "the inverse of Z'HZ, as for white noise",
    "identity": "the inverse of Z'Z",
    "unweighted": "none (the identity matrix)",
}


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
    settings, mean = Settings.read(options, linear=False), Mean.read(model, h0, h1, start)
    _check_choices(settings, constant, stationary, demean, ahn_schmidt, time_effects, collapse, max_lags)
    check_choice("transform", transform, get_args(Transform))
    check_choice("first_weight", first_weight, get_args(CountWeight))
    first_lags = read_first_lags(instruments, endogenous, predetermined, max_lags, collapse)

    table = Table.of(data)
    index = PanelIndex.read(table, unit, time, time_step)
    evaluator = Evaluator(table, index.lag)
    outcome, regressors = evaluator.equation(formula)
    if not mean.is_own:
        check_counts(outcome, table)
    regressors, feedback = mean.feedback_first(outcome.names[0], regressors.without_intercept())
    if instruments is not None:
        groups = declared_groups(instruments, evaluator)
    elif first_lags or regressors.built_from(outcome).any():
        groups = default_groups(outcome, regressors, evaluator, first_lags, max_lags, collapse)
    else:  # no lags to limit or collapse, but those of the residuals and the constant
        groups = default_groups(outcome, regressors, evaluator, {}, None if ahn_schmidt else max_lags, False)
    if any(group.style.equation == "level" for group in groups):
        raise ValueError("count_panel has no level equation for instruments. Name the variable in stationary instead.")

    standard = [group.columns for group in groups if isinstance(group.style, IVStyle)]
    sample = select_rows(table, index, [outcome, regressors, *standard], transform, False)
    linear = (
        index,
        sample,
        outcome,
        regressors,
        groups,
        bool(constant),
        "diff" if time_effects else None,
        transform,
        False,
    )
    design = CountDesign(*linear, mean, feedback, bool(collapse) or all_collapsed(groups))
    built = design.build_counts(first_weight, settings.dtype)
    moments, conventions = built.moments, {"First weight": _FIRST_WEIGHTS[first_weight]}
    if stationary:
        moments, conventions["Stationary"] = _add_stationary(design, moments, evaluator, stationary, demean, settings)
    if ahn_schmidt:
        earlier = 0 if _has_lags_of(outcome, groups) else max_lags
        if earlier != 0:
            design.check_room_for_residuals(earlier)
        moments = moments.with_ahn_schmidt(settings.dtype, demean=False, collapse=design.collapse, earlier=earlier)

    cells = index.rows[sample.units]
    fitted = fit_guarded(moments.model, _describe(design, built, moments, conventions), settings, cells)
    return CountPanelResult(fitted, index, cells, moments.members, built.regressors)


def _check_choices(
    settings: Settings,
    constant: bool,
    stationary: object,
    demean: bool,
    ahn_schmidt: bool,
    time_effects: bool,
    collapse: bool,
    max_lags: int | None,
) -> None:
    flags = {"constant": constant, "demean": demean, "ahn_schmidt": ahn_schmidt, "time_effects": time_effects}
    for name, value in (flags | {"collapse": collapse}).items():
        check_choice(name, value, (False, True))
    if max_lags is not None:
        check_count("max_lags", max_lags, 1)
    is_list = isinstance(stationary, list | tuple) and all(isinstance(name, str) for name in stationary)
    if not (is_list or isinstance(stationary, bool | str)):
        raise TypeError(f"stationary must be True, False, a name or a list of names, not {stationary!r}.")
    conflicts = {
        "hac_lags does not apply to a panel: clustering by unit allows any serial correlation.": (
            settings.hac_lags is not None
        ),
        "A multiplicative effect is never homoskedastic. Use a robust covariance.": (
            settings.covariance == "homoskedastic"
        ),
        "demean applies only to the instruments named in stationary.": not demean and not stationary,
        "Time effects are instrumented by the constant. Leave constant=True.": time_effects and not constant,
    }
    for message in (message for message, holds in conflicts.items() if holds):
        raise ValueError(message)


def _has_lags_of(outcome: Columns, groups: Sequence[Group]) -> bool:
    return any(isinstance(group.style, GMMStyle) and outcome.names[0] in group.columns.names for group in groups)


def _add_stationary(
    design: CountDesign, moments: MomentSet, evaluator: Evaluator, stationary: Any, demean: bool, settings: Settings
) -> tuple[MomentSet, str]:
    """Return the moments with those in levels, and the words for them."""
    terms = [stationary] if isinstance(stationary, str) else stationary
    names, values = design.stationary_values(None if stationary is True else evaluator.variables(terms).names)
    if not names:
        raise ValueError("stationary needs an instrument other than the constant.")
    if design.time_effects and design.outcome.names[0] in names:
        caution = (
            f"Under time effects, changes in {design.outcome.names[0]} grow with the unit's effect, so its moments in "
            "levels are false even when demeaned. Name only the other variables in stationary, or use ahn_schmidt."
        )
        warn(caution)
        moments = moments._replace(notes=[*moments.notes, caution])
    extended = moments.with_stationary(values, settings.dtype, demean=demean, collapse=design.collapse)
    return extended, f"{', '.join(names)}; {'demeaned in each period' if demean else 'not demeaned'}"


def _describe(design: CountDesign, built: CountModel, moments: MomentSet, choices: Mapping[str, str]) -> Description:
    outcome, sample, notes = design.outcome.names[0], design.sample, [*design.sample.notes, *moments.notes]
    if design.mean.is_own:
        method, mean = "Multiplicative-effects GMM", "h0 + h1 u, with the user's functions"
    else:
        method = "Linear feedback GMM" if built.feedback else "Exponential GMM"
        lags = "".join(f"g{number} {name} + " for number, name in enumerate(built.names[: built.feedback], 1))
        mean = f"{lags}exp(x'b) u, with x centred at its mean"
        if zeros := np.count_nonzero(~(sample.complete & (design._grid(design.outcome.values[:, 0]) > 0)).any(axis=1)):
            notes.append(f"{outcome} is always zero in {zeros:,} of {len(sample.complete):,} units, which are kept.")
    conventions = {
        "Mean": mean,
        "Equations": f"{TRANSFORMS[design.transform]} of u",
        "Instruments": moments.counts,
        **choices,
        "Time step": design.index.step,
    }
    if design.time_effects:
        conventions["Time effects"] = f"logs of factors on h1; omitted: {', '.join(built.omitted_periods) or 'none'}"
    counted = int(moments.active.sum())
    return Description(method, outcome, built.names, sample.rows, counted, conventions, notes, len(sample.complete))
