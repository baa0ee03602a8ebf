"""Optimal instruments for three periods with clusters that change, from a formula."""

import dataclasses
from collections.abc import Hashable, Sequence
from functools import partial
from operator import attrgetter, itemgetter
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxgmm.core import EstimationError, Fit, Status
from jaxgmm.frames.data import Columns, PanelSample, TimeStep, select_rows, warn_of_spellings
from jaxgmm.frames.families.optimal._design import Equation, OptimalOptions, Regressors, Start, describe, read_settings
from jaxgmm.frames.families.optimal._result import MovingClustersResult, Working
from jaxgmm.frames.fitting import (
    CAUSES,
    ByCluster,
    Fitted,
    Groups,
    Input,
    Sized,
    Specification,
    Stage,
    as_list,
    check_order,
    front_ends,
    law_as_read,
)
from jaxgmm.frames.results import recorded
from jaxgmm.models.optimal import Choice, MovingClusters, OptimalEstimator, choose


class _Overlapping(ByCluster):
    def describe(self, fit: Fit, groups: Groups) -> str:
        return f"clustered by any {self.column} that units share, across the last two periods"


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

    Period 0 supplies the instruments, and the equation is period 2 less period 1. The standard errors let two units
    be correlated if they share a cluster in periods 1 and 2, even at different times. Arguments not listed here are
    those of `clustered_panel`.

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
    settings = read_settings(front_ends.MOVING_CLUSTERS, estimator, cluster, options, **switches)
    if cluster is None or settings.inference == "simulated":
        raise ValueError("moving_clusters needs a cluster column, and inference='fixed_g' or 'large_g'.")
    equation = Equation.read(formula, data, (unit, time, time_step), endogenous, predetermined)
    index, extra = equation.index, as_list(instruments)
    early = _early_instruments(equation, extra, measurement_error)
    sample, last = _select(equation, early)
    x, cells = Regressors.of(equation, sample, time_effects), sample.cells[:, last - 2 : last + 1]
    is_slope = np.isin(x.names, equation.regressors.names)
    exogenous = x.terms.select(is_slope & (np.array(x.kinds) == "exogenous"))
    in_cells = partial(Input, spare="missing")
    z = [in_cells(early, cells[:, 2]), in_cells(exogenous, cells[:, 1]), in_cells(exogenous, cells[:, 2])]
    check_order(1 + sum(part.shape[1] for part in z) * (1 + cluster_correlation), len(x.names))
    codes, labels = equation.evaluator.table.codes(cluster, np.isin(np.arange(len(index.unit)), cells))
    warn_of_spellings(labels, "clusters")

    levels = in_cells(equation.outcome, cells[:, 1:], single=True), in_cells(x.terms, cells[:, 1:])
    arguments = levels, z, Sized.rows(codes[cells].astype(np.int32)), (estimator, x.read_start(start), settings.solver)
    assumed = {"cluster_correlation": np.asarray(cluster_correlation), "endogenous_moves": bool(endogenous_moves)}
    stage = Stage(settings.dtype, _estimate, *arguments, settings.center, assumed | {"clip": bool(clip)}, repeats=10)
    fit, choice = stage.then(itemgetter(0)), stage.then(itemgetter(1))
    working = Working.review(choice.value, settings, start is not None)

    named = ", ".join(["a constant", *early.names, *["the exogenous regressors"] * bool(exogenous.names)])
    conventions = {
        "Working model": _working_model(cluster_correlation, endogenous_moves),
        "Equations": f"{index.period_name(last)} less {index.period_name(last - 1)}",
        **x.conventions,
        "Instruments": named + f", and their cluster means in {index.period_name(last - 2)}" * cluster_correlation,
    }
    about = describe(equation, sample, x, working, conventions)
    groups = Groups(min(len(np.unique(period)) for period in codes[cells[:, 1:]].T), "clusters", labels)
    settings = dataclasses.replace(settings, estimator="two_step", dependence=_Overlapping(cluster))
    specification = Specification(fit.then(attrgetter("model")), fit, about, settings, groups, choice)
    fitted = _accept(specification)._replace(converged=working.solved)
    return MovingClustersResult(fitted, index, cells[:, 1:], {}, working)


def _early_instruments(equation: Equation, extra: Sequence[str], measurement_error: bool) -> Columns:
    """Put what is known before period 1's shock on the rows of period 2."""
    regressors = equation.regressors
    valid = (equation.kinds != "exogenous") & ~(regressors.built_from(equation.outcome) & measurement_error)
    others = equation.evaluator.variables(extra) if extra else regressors.select([False] * len(valid))
    if measurement_error and (own := others.built_from(equation.outcome)).any():
        raise ValueError(f"{others.select(own).names[0]} has the outcome's measurement error. Remove it.")
    lags = [*np.where(equation.kinds[valid] == "endogenous", 2, 1), *[2] * len(others.names)]
    return equation.index.lagged(regressors.select(valid).join(others), lags)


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
    levels: tuple[Array, Array], z: list[Array], clusters: Int[Array, "N 3"], search: tuple, center: bool, assumed: dict
) -> tuple[Fit, Choice]:
    working = MovingClusters(*levels, jnp.hstack(z), clusters, **assumed)
    choice = choose(working, *search)
    return working.estimate(working.model(choice.nuisance), "two_step", center), choice


def _accept(specification: Specification) -> Fitted:
    _, estimation, about, _, groups, _ = specification
    fit, status = estimation.value, Status(int(estimation.value.status))
    if status is Status.SINGULAR_WEIGHT or groups.count <= len(about.names):
        raise EstimationError(
            f"The variance from {groups} that overlap is not positive definite. Add clusters, or "
            "remove regressors that vary in only a few of them."
        )
    if status is not Status.OK:
        raise EstimationError(
            f"The fit failed, as {CAUSES[status]}. Add instruments, and use clip=True and dtype='float64'."
        )
    return Fitted(specification, fit, law_as_read(specification, fit), True, tuple(about.notes))


def _working_model(correlated: bool, endogenous_moves: bool) -> str:
    if not correlated:
        return "independent units"
    if endogenous_moves:
        return "equal correlations within the first period's clusters, so moves may respond to the shocks"
    return "equal correlations within each period's clusters, so moves must not respond to the shocks"
