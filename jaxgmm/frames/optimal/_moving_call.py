"""Optimal instruments for three periods with clusters that change, from a formula."""

import dataclasses
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, Unpack

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core import EstimationError, Fit, Solver, Status
from jaxgmm.frames.data._calendar import TimeStep
from jaxgmm.frames.data._columns import Columns
from jaxgmm.frames.data._panel_sample import PanelSample, select_rows
from jaxgmm.frames.fitting._diagnosis import CAUSES, Groups
from jaxgmm.frames.fitting._fit import Description, Fitted, check_order, reference_law
from jaxgmm.frames.fitting._options import Settings
from jaxgmm.frames.optimal._design import Equation, OptimalOptions, Regressors, Start, read_settings
from jaxgmm.frames.optimal._result import OptimalResult, Working
from jaxgmm.frames.results._report import TestResult
from jaxgmm.frames.results._storage import recorded
from jaxgmm.models.optimal import Choice, MovingClusters, OptimalEstimator, choose
from jaxgmm.runtime import on_device


@dataclass(frozen=True, repr=False, eq=False)
class MovingClustersResult(OptimalResult):
    """A fit whose variance is clustered two ways. `n_clusters` is the smaller of the two periods' counts."""

    @property
    def conventions(self) -> dict[str, str]:
        """Every choice that could explain a difference from other software."""
        clustering = f"clustered two ways, by {self._fitted.settings.cluster} in each of the last two periods"
        return super().conventions | {"Moments": clustering}

    def bootstrap(self, *_: Any, **__: Any) -> NoReturn:
        """Not available: it needs independent groups."""
        raise EstimationError(
            "This needs independent groups of units, which clusters that overlap are not. Use the standard errors, "
            "or if no unit leaves some wider region, clustered_panel with that region as the cluster."
        )

    ibragimov_muller = clustering_level = bootstrap

    def _specification_tests(self) -> list[TestResult]:
        return [self.underidentification]


@recorded
def moving_clusters(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    cluster: Hashable,
    endogenous: str | Sequence[str] = (),
    predetermined: str | Sequence[str] = (),
    instruments: str | Sequence[str] = (),
    measurement_error: bool = False,
    endogenous_moves: bool = False,
    time_effects: bool = True,
    estimator: OptimalEstimator = "two_step",
    cluster_correlation: bool = True,
    clip: bool = True,
    start: Start = None,
    time_step: TimeStep = None,
    **options: Unpack[OptimalOptions],
) -> MovingClustersResult:
    """Fit one differenced equation with optimal instruments, for units that may change cluster: Verdier (2014), 1.6.

    Period 0 supplies the instruments, and the equation is period 2 less period 1. The standard errors are clustered
    two ways, by the clusters of periods 1 and 2. Arguments not listed here are those of `clustered_panel`.

    Args:
        cluster: the column with each unit's cluster in each period.
        instruments: further variables, whose values in period 0 are used.
        measurement_error: the outcome is measured with error, so its lags are not instruments. Name others.
        endogenous_moves: moves may respond to the shocks, so only period 0's clusters enter the instruments.
        time_effects: give the differenced equation a constant.
        cluster_correlation: False gives two-stage least squares on a unit's own instruments.
    """
    switches = {"measurement_error": measurement_error, "endogenous_moves": endogenous_moves, "clip": clip}
    switches |= {"time_effects": time_effects, "cluster_correlation": cluster_correlation}
    settings = read_settings(estimator, cluster, options, **switches)
    if cluster is None or settings.inference == "simulated":
        raise ValueError("moving_clusters needs a cluster column, and inference='fixed_g' or 'large_g'.")
    equation = Equation.read(formula, data, (unit, time, time_step), endogenous, predetermined)
    index, extra = equation.index, [instruments] if isinstance(instruments, str) else list(instruments)
    early = _early_instruments(equation, extra, measurement_error)
    sample, last = _select(equation, early)
    x, cells = Regressors.of(equation, sample, time_effects), index.rows[sample.units][:, last - 2 : last + 1]
    is_slope = np.isin(x.names, equation.regressors.names)
    exogenous = x.values[:, last - 1 : last + 1, is_slope & (np.array(x.kinds) == "exogenous")]
    z = np.hstack([early.values[cells[:, 2]], exogenous.reshape(len(cells), -1)])
    check_order(1 + z.shape[1] * (1 + cluster_correlation), len(x.names))
    codes, labels = equation.evaluator.table.codes(cluster, np.isin(np.arange(len(index.unit)), cells))

    levels = (equation.outcome.values[cells[:, 1:], 0], x.values[:, last - 1 : last + 1])
    arrays = (*levels, z, codes[cells].astype(np.int32), np.asarray(cluster_correlation), x.read_start(start))
    choices = (bool(endogenous_moves), bool(clip), estimator, settings.center, settings.solver)
    fit, choice = on_device(settings.dtype, _estimate, *arrays, *choices, repeats=10)
    working = Working.review(choice, settings, start is not None)

    named = ", ".join(["a constant", *early.names, *["the exogenous regressors"] * bool(exogenous.size)])
    conventions = working.conventions | {
        "Working model": _working_model(cluster_correlation, endogenous_moves),
        "Equations": f"{index.period_name(last)} less {index.period_name(last - 1)}",
        **x.conventions,
        "Instruments": named + f", and their cluster means in {index.period_name(last - 2)}" * cluster_correlation,
        "Time step": index.step,
    }
    title, notes = ("Optimal instruments", equation.outcome.names[0]), [*sample.notes, *x.notes, *working.notes]
    about = Description(*title, x.names, sample.rows, len(x.names), conventions, notes, n_units=len(cells))
    clusters = min(len(np.unique(period)) for period in codes[cells[:, 1:]].T)
    fitted = _accept(fit, about, settings, clusters, labels)._replace(converged=working.solved)
    return MovingClustersResult(fitted, index, cells[:, 1:], {}, working)


def _early_instruments(equation: Equation, extra: Sequence[str], measurement_error: bool) -> Columns:
    """Put what is known before period 1's shock on the rows of period 2."""
    regressors, lag = equation.regressors, equation.index.lag
    valid = (equation.kinds != "exogenous") & ~(regressors.built_from(equation.outcome) & measurement_error)
    others = equation.evaluator.variables(extra) if extra else regressors.select([False] * len(valid))
    if measurement_error and (own := others.built_from(equation.outcome)).any():
        raise ValueError(f"{others.select(own).names[0]} has the outcome's measurement error. Remove it.")
    lags = [*np.where(equation.kinds[valid] == "endogenous", 2, 1), *[2] * len(others.names)]
    own = regressors.select(valid)
    names, values = own.names + others.names, np.hstack([own.values, others.values])
    for column, periods in enumerate(lags):
        values[:, column] = lag(values[:, column], periods)
    return Columns(tuple(map("lag({}, {})".format, names, lags)), values, own.variables + others.variables)


def _select(equation: Equation, early: Columns) -> tuple[PanelSample, int]:
    """Find the units with an equation and its instruments, and the period in which that equation ends."""
    index, table, levels = equation.index, equation.evaluator.table, [equation.outcome, equation.regressors]
    whole = np.hstack([columns.values for columns in levels]).sum(axis=1)  # NaN in an incomplete row
    earlier_row = index.lag(np.zeros(len(table)), 2)
    needs = Columns((*early.names, "the row two periods back"), np.column_stack([early.values, earlier_row]), ())
    ends = np.unique(index.period[~np.isnan(whole + np.asarray(index.lag(whole, 1)) + needs.values.sum(axis=1))])
    if len(ends) != 1:
        found = ", ".join(index.period_name(int(end)) for end in ends) or "no period"
        raise EstimationError(
            "moving_clusters fits one differenced equation, with instruments from the period before it, but the data "
            f"give one in {found}. Keep three consecutive periods, and one more for each lag past the first."
        )
    last = int(ends[0])
    needs.values[index.period == last - 1] = 0  # period 1 only serves period 2, so it needs no instruments
    needs.values[~np.isin(index.period, (last - 1, last)), -1] = np.nan
    return select_rows(table, index, [*levels, needs], "fd", False), last


def _estimate(
    y: Float[Array, "N 2"],
    x: Float[Array, "N 2 d"],
    z: Float[Array, "N k"],
    clusters: Int[Array, "N 3"],
    correlated: Bool[Array, ""],
    start: Float[Array, " d"] | None,
    endogenous_moves: bool,
    clip: bool,
    estimator: str,
    center: bool,
    solver: Solver,
) -> tuple[Fit, Choice]:
    options = {"endogenous_moves": endogenous_moves, "cluster_correlation": correlated, "clip": clip}
    working = MovingClusters(y, x, z, clusters, **options)
    choice = choose(working, estimator, start, solver)
    return working.estimate(working.model(choice.nuisance), "two_step", center), choice


def _accept(fit: Fit, about: Description, settings: Settings, clusters: int, labels: pd.Index) -> Fitted:
    status = Status(int(fit.status))
    if status is Status.SINGULAR_WEIGHT or clusters <= len(about.names):
        raise EstimationError(
            f"The two-way clustered variance from {clusters:,} clusters is not positive definite. Add clusters, or "
            "remove regressors that vary in only a few of them."
        )
    if status is not Status.OK:
        raise EstimationError(
            f"The fit failed, as {CAUSES[status]}. Add instruments, and use clip=True and dtype='float64'."
        )
    settings = dataclasses.replace(settings, estimator="two_step")
    law = reference_law(fit, about, settings, Groups(clusters, "clusters"))
    return Fitted(fit, law, True, clusters, labels, settings, about, tuple(about.notes))


def _working_model(correlated: bool, endogenous_moves: bool) -> str:
    if not correlated:
        return "independent units"
    if endogenous_moves:
        return "equal correlations within the first period's clusters, so moves may respond to the shocks"
    return "equal correlations within each period's clusters, so moves must not respond to the shocks"
