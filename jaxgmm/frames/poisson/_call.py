"""Poisson fixed effects, and its efficient alternative, from a formula."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any, Unpack

import numpy as np

from jaxgmm.core import EstimationError, check_choice, warn
from jaxgmm.frames.data._calendar import TimeStep
from jaxgmm.frames.data._columns import Columns
from jaxgmm.frames.data._count_outcome import check_counts
from jaxgmm.frames.data._panel_index import PanelIndex
from jaxgmm.frames.data._table import Table
from jaxgmm.frames.fitting._fit import Description, fit_model
from jaxgmm.frames.fitting._options import Options, Settings
from jaxgmm.frames.formulas._evaluator import Evaluator
from jaxgmm.frames.formulas._user_functions import Function
from jaxgmm.frames.poisson._design import Specification, check_size, fit_dispersion, identified_model
from jaxgmm.frames.poisson._functions import (
    EffectSpecification,
    describe_effect_model,
    read_effect_model,
    read_mean,
)
from jaxgmm.frames.poisson._result import PoissonResult
from jaxgmm.frames.poisson._sample import CountSample, Layout, read_exposure, select_counts
from jaxgmm.frames.results._storage import recorded
from jaxgmm.models.poisson import AssumingPoisson, Dispersion, EfficientPoissonFE, PoissonFE
from jaxgmm.runtime import on_device


@recorded
def poisson_fe(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    time_effects: bool = False,
    exposure: str | None = None,
    mean: Function | None = None,
    start: Any = None,
    efficient: bool = False,
    effect_mean: EffectSpecification = None,
    effect_variance: EffectSpecification = None,
    clip: bool = True,
    time_step: TimeStep = None,
    **options: Unpack[Options],
) -> PoissonResult:
    """Fit E(y | c, x) = c μ(x, θ), with an effect c for each unit and strictly exogenous x.

    Only the mean has to be right: y may be any outcome that is not negative, and errors are clustered by unit.

    Args:
        formula: such as "patents ~ lag(log(rd), 0:2)". The effects absorb the intercept.
        data: a pandas or Polars frame, or a dict of arrays, in any row order. NaN marks a missing value.
        unit, time: the index columns; by default the two levels of the frame's index.
        time_effects: multiply μ by a factor for each period.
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
        **options: covariance, cluster, inference, center, small_sample, optimizer, tolerance, max_iterations and
            dtype; see docs/estimation.md. covariance="homoskedastic" assumes independent Poisson counts.
    """
    for name, value in (("time_effects", time_effects), ("efficient", efficient), ("clip", clip)):
        check_choice(name, value, (False, True))
    if not efficient and (effect_mean is not None or effect_variance is not None or not clip):
        raise ValueError("effect_mean, effect_variance and clip apply only with efficient=True.")
    if mean is None and start is not None:
        raise ValueError("start applies to a mean function of your own. The exponential mean needs none.")
    settings, table = _read_settings(options, efficient), Table.of(data)
    index = PanelIndex.read(table, unit, time, time_step)
    evaluator = Evaluator(table, index.lag)
    outcome, terms = evaluator.equation(formula)
    check_counts(outcome, table)
    terms = terms.without_intercept()
    function = None if mean is None else read_mean(mean, start, terms, table)
    regressors = terms if function is None else function.columns
    scale = None if exposure is None else read_exposure(exposure, outcome, evaluator)

    unusable = [reason for columns in (outcome, regressors, scale) if columns for reason in columns.exclusions()]
    unusable += [] if scale is None else [("the exposure is zero", scale.values[:, 0] == 0)]
    sample = select_counts(table, index, outcome.values[:, 0], unusable, time_effects)
    layout = Layout.of(index, sample.rows.used)
    periods = {int(period): index.period_name(period) for period in sample.periods} if time_effects else {}
    specification = Specification(table, index, outcome, regressors, scale, function, dict(list(periods.items())[1:]))
    model, specification, dropped = identified_model(specification, layout)
    about = _describe(specification, sample, periods, [*sample.notes, *dropped, *_feedback(outcome, terms)])

    final, dispersion = model, None
    if efficient:
        check_size(layout.cells.size, len(about.names))
        everyone = Layout.of(index, sample.complete)
        given = {"effect_mean": effect_mean, "effect_variance": effect_variance}
        first, second = (read_effect_model(role, given[role], terms, evaluator, everyone) for role in given)
        params = _preliminary(model, about, settings)
        dispersion = fit_dispersion(specification, model, params, everyone, layout.units, (first, second), clip)
        final = on_device("float64", EfficientPoissonFE, model, params, dispersion)
        about = _describe_efficient(about, dispersion, given, clip)
    elif settings.covariance == "homoskedastic":
        final = AssumingPoisson(inner=model, start=_preliminary(model, about, settings), sizes=model.sizes)
    fitted = fit_model(final, about, settings)
    return PoissonResult(fitted, specification, layout, model.panel, sample.zero_units, dispersion)


def _read_settings(options: Mapping[str, Any], efficient: bool) -> Settings:
    for name in options.keys() & {"estimator", "max_rounds"}:
        raise ValueError(f"{name} does not apply: the model is exactly identified, so every GMM estimator is the same.")
    settings = Settings.read({**options, "estimator": "one_step"}, linear=False)
    if settings.hac_lags is not None:
        raise ValueError("hac_lags does not apply to a panel: clustering by unit allows any serial correlation.")
    if efficient and settings.covariance == "homoskedastic":
        raise ValueError("covariance='homoskedastic' assumes Poisson counts, which efficient=True does not. Drop one.")
    return settings


def _preliminary(model: PoissonFE, about: Description, settings: Settings) -> Any:
    """Return the plain estimate, on which the final model rests."""
    plain = {"cluster": None, "inference": "large_g", "center": False, "covariance": "corrected"}
    fitted = fit_model(model, about, dataclasses.replace(settings, **plain))
    if not fitted.converged:
        raise EstimationError("The preliminary Poisson fit did not converge. Raise max_iterations, or start elsewhere.")
    return np.asarray(fitted.fit.final.params, float)


def _feedback(outcome: Columns, terms: Columns) -> list[str]:
    """Warn about regressors that are built from the outcome."""
    if not (built := terms.select(terms.built_from(outcome)).names):
        return []
    note = (
        f"{', '.join(built)} is built from the outcome, so it is not strictly exogenous and the estimates are biased "
        "in a short panel. Use count_panel, which allows feedback."
    )
    warn(note)
    return [note]


def _describe(
    specification: Specification, sample: CountSample, periods: dict[int, str], notes: list[str]
) -> Description:
    form = "exponential" if specification.mean is None else "the user's function"
    exposure = "" if specification.exposure is None else f", times the exposure {specification.exposure.names[0]}"
    conventions = {"Mean": f"{form}{exposure}, times an effect for each unit", "Time step": specification.index.step}
    if periods:
        omitted = (name for period, name in periods.items() if period not in specification.effects)
        conventions["Time effects"] = f"in logs; omitted: {', '.join(omitted)}"
    outcome, names, units = specification.outcome.names[0], specification.names, int(sample.rows.owner.max()) + 1
    return Description("Poisson fixed effects", outcome, names, sample.rows, len(names), conventions, notes, units)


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
        notes.append(
            "The estimated dispersion need not give the counts a positive definite variance, which can make the "
            "estimates much noisier than those of Poisson fixed effects. Use clip=True."
        )
        warn(notes[-1])
    return dataclasses.replace(about, method=f"Efficient {about.method}", conventions=conventions, notes=notes)
