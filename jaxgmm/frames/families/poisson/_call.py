"""Poisson fixed effects, and its efficient alternative, from a formula."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxgmm.core import EstimationError, check_limit
from jaxgmm.frames.data import Columns, PanelIndex, Table, TimeStep, check_counts, noted
from jaxgmm.frames.families.poisson._absorbed import AbsorbedPoissonResult, fit_absorbed
from jaxgmm.frames.families.poisson._design import PoissonDesign, identified_model
from jaxgmm.frames.families.poisson._dispersion import check_dispersion, of_units
from jaxgmm.frames.families.poisson._functions import (
    EffectSpecification,
    describe_effect_model,
    read_effect_model,
    read_mean,
)
from jaxgmm.frames.families.poisson._plan import Plan
from jaxgmm.frames.families.poisson._result import PoissonResult
from jaxgmm.frames.families.poisson._sample import CountSample, Layout, read_exposure, select_counts
from jaxgmm.frames.fitting import (
    Description,
    Options,
    Settings,
    Weights,
    check_switches,
    fit_checked,
    front_ends,
    read_absorb,
    refuse,
)
from jaxgmm.frames.formulas import Evaluator, RowOrder, read_panel, stored_lags
from jaxgmm.frames.functions import Function, values_by_name
from jaxgmm.frames.results import recorded
from jaxgmm.models.poisson import Dispersion


@recorded
def poisson_fe(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    time_effects: bool = False,
    absorb: Hashable | list[Hashable] = None,
    exposure: str | None = None,
    mean: Function | None = None,
    start: Any = None,
    efficient: bool = False,
    effect_mean: EffectSpecification = None,
    effect_variance: EffectSpecification = None,
    clip: bool = True,
    time_step: TimeStep = None,
    **options: Unpack[Options],
) -> PoissonResult | AbsorbedPoissonResult:
    """Fit E(y | c, x) = c μ(x, θ), with an effect c for each unit and strictly exogenous x.

    Only the mean has to be right: y may be any outcome that is not negative, and errors are clustered by unit.

    Args:
        formula: such as "patents ~ lag(log(rd), 0:2)". The effects absorb the intercept.
        data: a pandas or Polars frame, or a dict of arrays, in any row order. NaN marks a missing value.
        unit, time: the index columns; by default the two levels of the frame's index. With `unit` alone its rows
            have no order, which rules out lags, `time_effects` and `efficient`.
        time_effects: multiply μ by a factor for each period.
        absorb: columns whose levels each have a further effect, which is not reported. They may be many.
        exposure: a column or term, in levels, that multiplies μ.
        mean: μ as a JAX function `mean(theta, obs)`, where `obs[name]` is a term of the formula or a column of the
            data. Default: exp(x'θ).
        start: the starting values that `mean` needs: a dict, an array, or any pytree of them.
        efficient: use Verdier's optimal instruments for overdispersed and serially correlated counts.
        effect_mean, effect_variance: with `efficient`, models for E(c | x) and Var(c | x). Default: constants.
            Terms such as "x + size" give one that is log-linear in their unit means. A pair (function, start)
            gives `function(eta, unit)`, where `unit[name]` is the unit's mean of a term or column.
        clip: with `efficient`, keep the estimated variance of the counts positive definite.
        time_step: the length of a period, as in `dynamic_panel`.
        **options: covariance, weights, weight_type, cluster, hac, inference, center, small_sample, optimizer,
            tolerance, max_iterations, bounds, starts, seed and dtype; see docs/estimation.md.
            covariance="homoskedastic" assumes independent Poisson counts.
    """
    check_switches(time_effects=time_effects, efficient=efficient, clip=clip)
    if not efficient and (effect_mean is not None or effect_variance is not None or not clip):
        raise ValueError("effect_mean, effect_variance and clip apply only with efficient=True.")
    if mean is None and start is not None:
        raise ValueError("start applies to a mean function of your own. The exponential mean needs none.")
    absorb = read_absorb(absorb)
    if absorb and (efficient or mean is not None):
        raise ValueError(
            "absorb does not take mean or efficient=True, since it fits by reweighted least squares. Write the "
            "effects in the formula, as C(name), or drop one or the other."
        )
    settings = _read_settings(options, efficient, bool(absorb))
    if unit is not None and time is None:
        needs = {"time_effects": time_effects, "efficient": efficient, "time_step": time_step is not None}
        refuse({f"{name} needs the column of periods. Name it as time=.": given for name, given in needs.items()})
        table = Table.of(data)
        index = PanelIndex.without_time(table, unit)
        evaluator = Evaluator(table, index.lag, row_order=RowOrder.of_panel(index))
        outcome, terms = evaluator.equation(formula)
    else:
        consecutive = efficient or settings.dependence.follows_calendar
        evaluator, index, outcome, terms = read_panel(formula, data, unit, time, time_step, consecutive)
    table, dates = evaluator.table, index.note_scattered_dates() if time_effects else []
    check_counts(outcome, table)
    terms = terms.without_intercept()
    function, regressors = (None, terms) if mean is None else read_mean(mean, start, terms, table)
    scale = None if exposure is None else read_exposure(exposure, outcome, evaluator)

    unusable = [reason for columns in (outcome, regressors, scale) if columns for reason in columns.exclusions()]
    unusable += [] if scale is None else [("the exposure is zero", scale.values[:, 0] == 0)]
    if weights := Weights.read(table, settings):
        unusable.append(weights.zero)
    if absorb:
        design = PoissonDesign(table, index, outcome, regressors, scale, None, {}, weights)
        return fit_absorbed(design, absorb, time_effects, unusable, settings, [*dates, *_feedback(design, terms)])
    sample = select_counts(table, index, outcome.values[:, 0], unusable, time_effects)
    layout = Layout.of(index, sample.rows.used)
    periods = {int(period): index.period_name(period) for period in sample.periods} if time_effects else {}
    check_limit("columns", len(periods), "The number of time effects")
    effects, weights = dict(list(periods.items())[1:]), weights and weights.on(sample.rows)
    climbs_later = any(options.get(name) is not None for name in ("bounds", "starts"))
    design = PoissonDesign(table, index, outcome, regressors, scale, function, effects, weights, climbs_later)
    model, design, dropped = identified_model(design, layout, sample.rows)
    about = _describe(design, sample, periods, [*dates, *sample.notes, *dropped, *_feedback(design, terms)])

    everyone, effect_models = Layout.of(index, sample.complete), None
    given = {"effect_mean": effect_mean, "effect_variance": effect_variance}
    if efficient:
        effect_models = [read_effect_model(role, given[role], terms, evaluator, everyone) for role in given]
    plan, dispersion = Plan(design, everyone, effect_models, clip), None
    specification, plain, found = plan.steps(model, layout, about, settings)
    if plain is not None and not fit_checked(plain).converged:
        raise EstimationError("The preliminary Poisson fit did not converge. Raise max_iterations, or start elsewhere.")
    if found is not None:
        check_dispersion(found.value)
        dispersion = of_units(found.value, np.flatnonzero(layout.units[everyone.units]))
        specification = specification._replace(about=_describe_efficient(about, dispersion, given, clip))
    # Where dependence crosses units, the time effects may be left without a variance.
    dummies = None if settings.dependence.is_independent else index.dummies(np.array(list(design.effects), int))
    fitted = fit_checked(specification, dummies=dummies)
    return PoissonResult(fitted, plan, layout, model.value.panel, sample.zero_units, dispersion)


def _read_settings(options: Mapping[str, Any], efficient: bool, absorbs: bool) -> Settings:
    plain = front_ends.EFFICIENT_POISSON if efficient else front_ends.POISSON_FE
    # On a bound the weight matters, and the efficient alternative has no likelihood to go by.
    estimator = "two_step" if efficient and options.get("bounds") is not None else "one_step"
    settings = Settings.read(front_ends.ABSORBED_POISSON if absorbs else plain, options, estimator=estimator)
    if not settings.dependence.is_robust and settings.weights is not None and settings.weight_type != "frequency":
        raise ValueError(
            "covariance='homoskedastic' assumes Poisson counts, whose variance no analytic weight changes. Use a "
            "robust one."
        )
    return settings


def _feedback(design: PoissonDesign, terms: Columns) -> list[str]:
    """Warn about regressors that are built from the outcome."""
    stored = stored_lags(terms, design.outcome, design.table, design.index)
    if not (built := [*terms.select(terms.built_from(design.outcome)).names, *stored]):
        return []
    return noted(
        f"{', '.join(built)} is built from the outcome, so it is not strictly exogenous and the estimates are biased "
        "in a short panel. Use count_panel, which allows feedback."
    )


def _describe(design: PoissonDesign, sample: CountSample, periods: dict[int, str], notes: list[str]) -> Description:
    form = "exponential" if design.mean is None else "the user's function"
    exposure = "" if design.exposure is None else f", times the exposure {design.exposure.names[0]}"
    conventions = {"Mean": f"{form}{exposure}, times an effect for each unit", **design.conventions}
    if periods:
        omitted = (name for period, name in periods.items() if period not in design.effects)
        conventions["Time effects"] = f"in logs; omitted: {', '.join(omitted)}"
    outcome, names, units = design.outcome.names[0], design.names, int(sample.rows.owner.max()) + 1
    return Description(
        "Poisson fixed effects",
        outcome,
        names,
        sample.rows,
        len(names),
        conventions,
        notes,
        units,
        weights=design.weights,
        moment_labels=pd.DataFrame({"instrument": names}),
        start={} if design.mean is None else values_by_name(design.mean.start),
    )


def _describe_efficient(
    about: Description, dispersion: Dispersion, given: Mapping[str, EffectSpecification], clip: bool
) -> Description:
    theta, gamma = float(np.asarray(dispersion.overdispersion)), float(np.asarray(dispersion.serial_covariance))
    at_bound = abs(gamma) == theta / 2
    state = ("clipped" if at_bound else "within its bounds") if clip else "not clipped"
    conventions = {
        **about.conventions,
        "Dispersion": f"overdispersion {theta:.4g}, serial covariance {gamma + 0:.4g}; {state}",
        **{role.replace("_", " ").capitalize(): describe_effect_model(model) for role, model in given.items()},
    }
    notes = list(about.notes)
    if abs(gamma) > theta / 2:
        notes += noted(
            "The estimated dispersion need not give the counts a positive definite variance, which can make the "
            "estimates much noisier than those of Poisson fixed effects. Use clip=True."
        )
    return dataclasses.replace(about, method=f"Efficient {about.method}", conventions=conventions, notes=notes)
