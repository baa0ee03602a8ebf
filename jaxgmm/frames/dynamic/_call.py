"""Difference and system GMM from a formula."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal, Unpack, get_args

from jaxgmm.core import check_choice
from jaxgmm.frames.data._calendar import TimeStep
from jaxgmm.frames.data._columns import INTERCEPT
from jaxgmm.frames.data._panel_index import PanelIndex
from jaxgmm.frames.data._panel_sample import select_rows
from jaxgmm.frames.data._table import Table
from jaxgmm.frames.fitting._fit import Description, fit_model
from jaxgmm.frames.fitting._options import Options, Settings
from jaxgmm.frames.formulas._evaluator import Evaluator
from jaxgmm.frames.panels._design import PanelDesign, PanelModel
from jaxgmm.frames.panels._extra_moments import MomentSet, all_collapsed
from jaxgmm.frames.panels._result import AhnSchmidtResult, DynamicPanelResult
from jaxgmm.frames.panels._styles import GMMStyle, IVStyle, declared_groups, default_groups, limit_by_sargan
from jaxgmm.frames.results._storage import recorded
from jaxgmm.models.linear import Equation, FirstWeight
from jaxgmm.models.shared import Transform

TRANSFORMS = {"fd": "first differences", "fod": "forward orthogonal deviations"}
_FIRST_WEIGHTS = {
    "full": "full, xtabond2's h(3)",
    "block": "block, xtabond2's h(2)",
    "identity": "identity, xtabond2's h(1)",
}
_EQUATIONS = {"both": "both equations", "diff": "the transformed equation", "level": "the level equation"}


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
        **options: estimator, covariance, cluster, inference, center, small_sample, optimizer, tolerance,
            max_iterations, max_rounds and dtype; see docs/estimation.md.
    """
    check_choice("ahn_schmidt", ahn_schmidt, (False, True))
    settings = Settings.read(options, linear=not ahn_schmidt)
    check_choice("transform", transform, get_args(Transform))
    check_choice("system", system, (False, True))
    check_choice("time_effects", time_effects, (False, True, *get_args(Equation)))
    check_choice("first_weight", first_weight, get_args(FirstWeight))
    if settings.hac_lags is not None:
        raise ValueError("hac_lags does not apply to a panel: clustering by unit allows any serial correlation.")
    if time_effects == "level" and not system:
        raise ValueError("time_effects='level' is for the level equation, which needs system=True.")
    if ahn_schmidt and settings.covariance == "homoskedastic":
        raise ValueError("The Ahn-Schmidt moments have no homoskedastic covariance. Use a robust one.")
    first_lags = read_first_lags(instruments, endogenous, predetermined, max_lags, collapse)

    table, system = Table.of(data), bool(system)
    index = PanelIndex.read(table, unit, time, time_step)
    evaluator = Evaluator(table, index.lag)
    outcome, regressors = evaluator.equation(formula)
    intercept, regressors = system and INTERCEPT in regressors.names, regressors.without_intercept()
    if instruments is None:
        depth = 1 if isinstance(max_lags, str) else max_lags  # Sargan's rule has to wait for the sample
        groups = default_groups(outcome, regressors, evaluator, first_lags, depth, collapse)
    else:
        groups = declared_groups(instruments, evaluator)
    standard = [group.columns for group in groups if isinstance(group.style, IVStyle)]
    sample = select_rows(table, index, [outcome, regressors, *standard], transform, system)
    if max_lags == "sargan":
        groups = limit_by_sargan(groups, len(sample.complete))
    dummies = time_effects if isinstance(time_effects, str) else "both" if time_effects else None
    design = PanelDesign(index, sample, outcome, regressors, groups, intercept, dummies, transform, system)
    built = design.build(first_weight, settings.dtype)

    moments = MomentSet(built.model, built.members, built.notes)
    if ahn_schmidt:  # a system's residuals are centred by its intercept
        moments = moments.with_ahn_schmidt(settings.dtype, demean=not system, collapse=all_collapsed(groups))

    tested = {label: mask for label, mask in moments.members.items() if label != INTERCEPT}
    if built.level_instruments.any():
        tested["levels"] = moments.padded(built.level_instruments)
    fitted = fit_model(
        moments.model, _describe(design, built, moments), settings, None if ahn_schmidt else built.padded
    )
    return (AhnSchmidtResult if ahn_schmidt else DynamicPanelResult)(fitted, index, index.rows[sample.units], tested)


def read_first_lags(
    instruments: object,
    endogenous: str | Sequence[str],
    predetermined: str | Sequence[str],
    max_lags: int | str | None,
    collapse: bool,
) -> dict[str, int]:
    """Return each named variable's first valid lag, unless the instruments are declared another way as well."""
    if isinstance(max_lags, str):
        check_choice("max_lags, unless it is a number,", max_lags, ("sargan",))
    first_lags = named_first_lags(endogenous, predetermined)
    if instruments is not None and (first_lags or max_lags is not None or collapse):
        raise ValueError(
            "endogenous, predetermined, max_lags and collapse only build the default instruments. With instruments=, "
            "put lags and collapse in each GMMStyle."
        )
    return first_lags


def named_first_lags(endogenous: str | Sequence[str], predetermined: str | Sequence[str]) -> dict[str, int]:
    late, early = ([names] if isinstance(names, str) else list(names or ()) for names in (endogenous, predetermined))
    if both := set(late) & set(early):
        raise ValueError(f"{both.pop()!r} is named as both endogenous and predetermined. Choose one.")
    return dict.fromkeys(late, 2) | dict.fromkeys(early, 1)


def _describe(design: PanelDesign, built: PanelModel, moments: MomentSet) -> Description:
    sample, model = design.sample, built.model
    conventions = {
        "Equations": TRANSFORMS[design.transform] + " and levels" * design.system,
        "Instruments": moments.counts,
        "First weight": _FIRST_WEIGHTS[model.first_weight],
        "Constant": "in the level equation, which it also instruments" if design.intercept else "none",
        "Time step": design.index.step,
    }
    if moments.model is not model:
        conventions["Ahn-Schmidt"] = f"each unit's last {'' if design.system else 'demeaned '}residual in levels"
        conventions["First weight"] += "; a separate block for the Ahn-Schmidt moments"
    if design.time_effects:
        instrumented = _EQUATIONS[design.time_effects if design.system else "diff"]
        omitted = ", ".join(built.omitted_periods) or "none"
        conventions["Time effects"] = f"instruments for {instrumented}; omitted: {omitted}"
    return Description(
        f"{'System' if design.system else 'Difference'} GMM",
        design.outcome.names[0],
        built.names,
        sample.rows,
        int(moments.active.sum()),
        conventions,
        [*sample.notes, *moments.notes],
        n_units=len(sample.complete),
        variance_rows=int((sample.complete if model.variance_from_levels else sample.transformed).sum()),
        moment_labels=built.labels,
    )
