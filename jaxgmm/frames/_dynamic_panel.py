"""Difference and system GMM from a formula."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Unpack, get_args

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxgmm.core._errors import EstimationError
from jaxgmm.core._estimate import check_choice
from jaxgmm.frames._calendar import TimeStep
from jaxgmm.frames._collinearity import independent, report_dropped
from jaxgmm.frames._compiled import on_device, to_host
from jaxgmm.frames._fitting import Description, check_order, fit_model
from jaxgmm.frames._formula import INTERCEPT, Columns, Evaluator
from jaxgmm.frames._options import Options, Settings
from jaxgmm.frames._panel_index import MAX_CELLS, PanelIndex
from jaxgmm.frames._panel_result import DynamicPanelResult
from jaxgmm.frames._panel_sample import select_rows
from jaxgmm.frames._styles import GMMStyle, Group, IVStyle, declared_groups, default_groups
from jaxgmm.frames._table import Table
from jaxgmm.models._dynamic_panel import DynamicPanel, FirstWeight, stack_rows
from jaxgmm.models._layout import Equation, column_count
from jaxgmm.models._transforms import Transform

MAX_INSTRUMENTS = 5_000

_TIME_EFFECTS = "time_effects"
_TRANSFORMS = {"fd": "first differences", "fod": "forward orthogonal deviations"}
_FIRST_WEIGHTS = {
    "full": "full, xtabond2's h(3)",
    "block": "block, xtabond2's h(2)",
    "identity": "identity, xtabond2's h(1)",
}
_EQUATIONS = {"both": "both equations", "diff": "the transformed equation", "level": "the level equation"}


def dynamic_panel(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    instruments: Sequence[GMMStyle | IVStyle] | None = None,
    endogenous: str | Sequence[str] = (),
    predetermined: str | Sequence[str] = (),
    max_lags: int | None = None,
    collapse: bool = False,
    transform: Transform = "fd",
    system: bool = False,
    time_effects: bool | Equation = False,
    first_weight: FirstWeight = "full",
    time_step: TimeStep = None,
    **options: Unpack[Options],
) -> DynamicPanelResult:
    """Fit a dynamic panel by difference or system GMM. The defaults are xtabond2's `noleveleq twostep robust`.

    Args:
        formula: such as "n ~ lag(n, 1:2) + lag(w, 0:1) + k". `lag` and `diff` follow the calendar within a unit.
            There is an intercept only in the system.
        data: a pandas or Polars frame, or a dict of arrays, in any row order. NaN marks a missing value.
        unit, time: the index columns; by default the two levels of the frame's index.
        instruments: `GMMStyle` and `IVStyle` groups. Without them, the next four arguments build the groups:
            lags of the outcome are GMM-style, and regressors that are not named are strictly exogenous.
        endogenous: variables to instrument by their lags from 2.
        predetermined: variables to instrument by their lags from 1.
        max_lags: how many lags of each variable to use; by default all.
        collapse: one instrument for each lag, rather than for each period and lag.
        transform: "fd" for first differences, "fod" for forward orthogonal deviations.
        system: add the equations in levels (Blundell and Bond).
        time_effects: add period dummies: True, or the equation that they instrument ("both", "diff", "level").
        first_weight: "full", "block" or "identity": xtabond2's h(3), h(2) and h(1).
        time_step: the length of a period: a number, or for dates such as "year", "5 years" or "quarter". By
            default it is inferred, and the summary says what it is.
        **options: estimator, covariance, cluster, inference, center, small_sample, optimizer, tolerance,
            max_iterations, max_rounds and dtype; see docs/estimation.md.
    """
    settings = Settings.read(options, linear=True)
    check_choice("transform", transform, get_args(Transform))
    check_choice("system", system, (False, True))
    check_choice("time_effects", time_effects, (False, True, *get_args(Equation)))
    check_choice("first_weight", first_weight, get_args(FirstWeight))
    if settings.hac_lags is not None:
        raise ValueError("hac_lags does not apply to a panel: clustering by unit allows any serial correlation.")
    table = Table.of(data)
    index = PanelIndex.read(table, unit, time, time_step)
    evaluator = Evaluator(table, index.lag)
    outcome, regressors = evaluator.equation(formula)
    constant = regressors.select([system and name == INTERCEPT for name in regressors.names])
    regressors = regressors.without_intercept()

    first_lags = _first_lags(endogenous, predetermined)
    if instruments is None:
        groups = default_groups(outcome, regressors, evaluator, first_lags, max_lags, collapse)
    elif first_lags or max_lags is not None or collapse:
        raise ValueError(
            "endogenous, predetermined, max_lags and collapse only build the default instruments. With instruments=, "
            "put lags and collapse in each GMMStyle."
        )
    else:
        groups = declared_groups(
            [instruments] if isinstance(instruments, GMMStyle | IVStyle) else instruments, evaluator
        )

    required = [outcome, regressors, *(group.columns for group in groups if isinstance(group.style, IVStyle))]
    sample = select_rows(table, index, required, transform, bool(system))
    periods = np.flatnonzero(sample.complete.any(axis=0)) if time_effects else np.empty(0, int)
    shape = _Shape(*sample.complete.shape, bool(system), int(sample.complete.any(axis=0).argmax()))
    _check_size(shape, groups, len(regressors.names) + len(constant.names) + len(periods), len(periods))

    dummies = Columns(tuple(map(index.period_name, periods)), index.period[:, None] == periods, ())
    dummy_equation: Equation = time_effects if isinstance(time_effects, str) else "both"
    named_groups = _name_groups(groups)
    if time_effects:
        named_groups[_TIME_EFFECTS] = Group(IVStyle(_TIME_EFFECTS, equation=dummy_equation), dummies)
    if constant.names:
        named_groups[INTERCEPT] = Group(IVStyle(INTERCEPT, equation="level"), constant)

    names = np.array([*regressors.names, *dummies.names, *constant.names], object)
    x = index.to_grid(np.hstack([regressors.values, dummies.values, constant.values]), sample.units)
    slopes, effects = (
        range(len(regressors.names)),
        range(len(regressors.names), len(names) - len(constant.names)),
    )
    gram = to_host("float64", _gram, x, sample.complete, transform, shape.system)
    keep = independent(gram, [*range(effects.stop, len(names)), *slopes, *reversed(effects)])
    why = "" if system else ", or constant within units"
    notes = [*sample.notes, *report_dropped(regressors.names, keep[slopes], "regressors", why)]
    check_order(len(keep), int(keep.sum()))

    blocks = [group.block(index.to_grid(group.columns.values, sample.units)) for group in named_groups.values()]
    y, x = index.to_grid(outcome.values[:, 0], sample.units), x[..., keep]
    choices = {"transform": transform, "system": shape.system, "first_weight": first_weight}
    model = on_device(settings.dtype, DynamicPanel, y, x, blocks, presample=shape.presample, **choices)
    del blocks, x
    active = np.asarray(model.active)
    members = _members(model, list(named_groups))
    notes += _redundant(active, members)

    conventions = {
        "Equations": _TRANSFORMS[transform] + (" and levels" if system else ""),
        "Instruments": ", ".join(f"{name}: {(active & mask).sum()}" for name, mask in members.items()),
        "First weight": _FIRST_WEIGHTS[first_weight],
        "Constant": "in the level equation, which it also instruments" if constant.names else "none",
        "Time step": index.step,
    }
    if time_effects:
        instrumented = _EQUATIONS[dummy_equation if system else "diff"]
        omitted = ", ".join(names[effects][~keep[effects]]) or "none"
        conventions["Time effects"] = f"instruments for {instrumented}; omitted: {omitted}"
    members.pop(INTERCEPT, None)
    if (levels := _level_instruments(model, list(named_groups.values()))).any():
        members["levels"] = levels
    variance_rows = sample.complete if system and first_weight == "identity" else sample.transformed
    about = Description(
        f"{'System' if system else 'Difference'} GMM: {outcome.names[0]}",
        tuple(names[keep]),
        sample.rows,
        int(active.sum()),
        conventions,
        notes,
        n_units=shape.units,
        variance_rows=int(variance_rows.sum()),
    )
    return DynamicPanelResult(fit_model(model, about, settings), index, index.rows[sample.units], members)


class _Shape(NamedTuple):
    units: int
    periods: int
    system: bool
    presample: int


def _first_lags(endogenous: str | Sequence[str], predetermined: str | Sequence[str]) -> dict[str, int]:
    late, early = ([names] if isinstance(names, str) else list(names or ()) for names in (endogenous, predetermined))
    if both := set(late) & set(early):
        raise ValueError(f"{both.pop()!r} is named as both endogenous and predetermined. Choose one.")
    return dict.fromkeys(late, 2) | dict.fromkeys(early, 1)


def _check_size(shape: _Shape, groups: Sequence[Group], regressors: int, dummies: int) -> None:
    """Refuse a problem that is too large before allocating anything of its size."""
    variables = [len(group.columns.names) for group in groups]
    blocks = [group.block(np.empty((0, 0, count))) for group, count in zip(groups, variables, strict=True)]
    instruments = column_count(blocks, shape.periods, shape.system, shape.presample) + dummies
    per_unit = max(instruments, shape.periods * (1 + shape.system) * max(regressors, sum(variables) + dummies))
    if instruments > MAX_INSTRUMENTS or shape.units * per_unit > MAX_CELLS:
        raise EstimationError(
            f"{shape.units:,} units, {shape.periods:,} periods and {instruments:,} instruments are past the size "
            f"limit of {MAX_INSTRUMENTS:,} instruments and {MAX_CELLS:,} numbers in an array (this needs "
            f"{shape.units * per_unit:,}). Collapse the instruments (collapse=True), or limit their lags (max_lags, "
            "or lags= in GMMStyle)."
        )


def _name_groups(groups: Sequence[Group]) -> dict[str, Group]:
    named: dict[str, Group] = {}
    for group in groups:
        name = group.label
        while name in named:
            name += " again"
        named[name] = group
    return named


def _gram(x: Float[Array, "N T d"], complete: Bool[Array, "N T"], transform: str, system: bool) -> Float[Array, "d d"]:
    """Return X'X for the estimating equations."""
    columns = stack_rows(jnp.moveaxis(x, 2, 0), complete, transform, system).reshape(x.shape[2], -1)
    return columns @ columns.T


def _members(model: DynamicPanel, groups: Sequence[str]) -> dict[str, Bool[np.ndarray, " m"]]:
    blocks = np.array([column.block for column in model._columns])
    return {name: blocks == number for number, name in enumerate(groups)}


def _level_instruments(model: DynamicPanel, groups: Sequence[Group]) -> Bool[np.ndarray, " m"]:
    periods = model.outcome.shape[1]
    return np.array([isinstance(groups[c.block].style, GMMStyle) and c.rows.start >= periods for c in model._columns])


def _redundant(active: Bool[np.ndarray, " m"], members: dict[str, Bool[np.ndarray, " m"]]) -> list[str]:
    """Note the instruments that the user declared in vain. Some dummy is always redundant."""
    declared = {name: mask for name, mask in members.items() if name not in (_TIME_EFFECTS, INTERCEPT)}
    counts = [f"{(mask & ~active).sum()} of {name}" for name, mask in declared.items() if (mask & ~active).any()]
    notes = [f"Instruments that are empty or repeat others are not counted: {', '.join(counts)}."] * bool(counts)
    for name in (name for name, mask in declared.items() if not mask.any()):
        raise EstimationError(f"The panel is too short for {name}: no such lag exists. Use shorter lags.")
    return notes
