"""Optimal instruments for a dynamic panel with clusters, from a formula."""

import dataclasses
from collections.abc import Hashable, Sequence
from operator import itemgetter
from typing import Any, Unpack

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core import EstimationError, Model
from jaxgmm.frames.data import Rows, TimeStep, select_rows
from jaxgmm.frames.families.optimal._design import Equation, OptimalOptions, Regressors, Start, describe, read_settings
from jaxgmm.frames.families.optimal._result import OptimalResult, Working
from jaxgmm.frames.fitting import Input, Sized, Specification, Stage, fit_checked, front_ends
from jaxgmm.frames.results import recorded
from jaxgmm.models.optimal import Choice, ClusteredAutoregression, ClusteredPanel, OptimalEstimator, choose


@recorded
def clustered_panel(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    cluster: Hashable = None,
    endogenous: str | Sequence[str] = (),
    predetermined: str | Sequence[str] = (),
    time_effects: bool = False,
    estimator: OptimalEstimator = "two_step",
    cluster_correlation: bool = True,
    clip: bool = True,
    start: Start = None,
    time_step: TimeStep = None,
    **options: Unpack[OptimalOptions],
) -> OptimalResult:
    """Fit a dynamic panel with Verdier's (2014) optimal instruments, which also use the past of a unit's cluster.

    There is one instrument for each regressor, built from a working model. If that model is wrong the estimate
    loses precision, but it and its clustered standard errors stay valid.

    Args:
        formula: such as "y ~ lag(y, 1) + x". `lag` and `diff` follow the calendar within a unit. The intercept is
            absorbed by the units' effects.
        data: a pandas or Polars frame, or a dict of arrays, in any row order. NaN marks a missing value.
        unit, time: the index columns; by default the two levels of the frame's index.
        cluster: the column that groups units; by default each is alone. For units that move, see `moving_clusters`.
        endogenous: variables that may be correlated with the current shock. Their lags are predetermined.
        predetermined: variables that may respond to past shocks, as lags of the outcome do. Regressors that are
            not named are strictly exogenous.
        time_effects: add period dummies.
        estimator: "two_step" builds the instruments at a preliminary estimate, "iterated" at the estimate itself.
            If the iteration has no root, the result is the two-step one, with a warning and `converged` false.
        cluster_correlation: False builds the instruments as for independent units. The variance is still clustered.
        clip: keep the nuisance values in their valid ranges. The result's `nuisance` shows any change.
        start: the preliminary estimate, by name or in order; by default two-stage least squares.
        time_step: the length of a period, as in `dynamic_panel`.
        **options: inference, small_sample and dtype; for the iteration, tolerance and max_rounds.
    """
    switches = {"time_effects": time_effects, "cluster_correlation": cluster_correlation, "clip": clip}
    settings = read_settings(front_ends.CLUSTERED_PANEL, estimator, cluster, options, **switches)
    equation = Equation.read(formula, data, (unit, time, time_step), endogenous, predetermined)
    index, outcome = equation.index, equation.outcome
    sample = select_rows(equation.evaluator.table, index, [outcome, equation.regressors], "fod", False)
    x, y = Regressors.of(equation, sample, time_effects), Input(outcome, sample.cells, single=True, spare="missing")
    x = _lengthen_state(x)
    _check_length(x)
    autoregression = x.kinds == ("predetermined",) and _is_first_lag(x.values[..., 0], y.exact, sample.complete)
    cells = sample.cells[:, int(autoregression) :]  # the closed form's grid starts after y_0

    groups = _cluster_index(sample.rows, cluster)
    values = None if autoregression else Input(x.terms, sample.cells, spare="missing")
    clusters = Sized.rows(groups), Sized.count(groups.max() + 1)
    arguments = y, values, x.kinds, clusters, (estimator, x.read_start(start), settings.solver)
    assumed = {"cluster_correlation": np.asarray(cluster_correlation), "clip": bool(clip)}
    stage = Stage(settings.dtype, _instrument, *arguments, assumed, repeats=10)
    model, choice = stage.then(itemgetter(0)), stage.then(itemgetter(1))
    working = Working.review(choice.value, settings, start is not None, _states(x))

    conventions = {
        "Working model": _working_model(autoregression, x, cluster_correlation and cluster is not None),
        "Equations": "forward orthogonal deviations",
        **x.conventions,
    }
    about = describe(equation, sample, x, working, conventions)
    fitted = fit_checked(Specification.of(model, about, dataclasses.replace(settings, estimator="two_step"), choice))
    return OptimalResult(fitted._replace(converged=working.solved), index, cells, {}, working)


def _instrument(
    y: Float[Array, "N T"], x: Float[Array, "N T d"] | None, kinds: tuple, clusters: tuple, search: tuple, assumed: dict
) -> tuple[Model, Choice]:
    """Return the moments unit by unit, and how their instruments were chosen."""
    if x is None:
        working = ClusteredAutoregression(y, *clusters, **assumed)
    else:
        working = ClusteredPanel(y, x, kinds, *clusters, **assumed)
    choice = choose(working, *search)
    return working.model(choice.nuisance).inner, choice


def _is_first_lag(x: Float[np.ndarray, "N T"], y: Float[np.ndarray, "N T"], complete: Bool[np.ndarray, "N T"]) -> bool:
    lagged = _lagged(y)
    return np.array_equal(complete, ~np.isnan(y + lagged)) and np.array_equal(x[complete], lagged[complete])


def _lagged(values: Float[np.ndarray, "N T ..."]) -> Float[np.ndarray, "N T ..."]:
    return np.concatenate([np.full_like(values[:, :1], np.nan), values[:, :-1]], axis=1)


def _lengthen_state(x: Regressors) -> Regressors:
    """Treat the lags of an endogenous regressor like it. Otherwise two regressors are forecast from one state."""
    kinds, waiting = list(x.kinds), [at for at, kind in enumerate(x.kinds) if kind == "endogenous"]
    while waiting:
        gaps = np.abs(x.values - _lagged(x.values[..., waiting.pop()])[..., None])
        for at in np.flatnonzero((gaps == 0).any(axis=(0, 1)) & ~(gaps > 0).any(axis=(0, 1))):
            if kinds[at] == "predetermined":
                kinds[at] = "endogenous"
                waiting.append(int(at))
    return x._replace(kinds=tuple(kinds))


def _cluster_index(rows: Rows, cluster: Hashable) -> Int[np.ndarray, " N"]:
    if cluster is None:
        return np.arange(rows.owner.max() + 1, dtype=np.int32)
    rows.table.codes(cluster, rows.owner >= 0)  # so that only a move can raise below
    try:
        return rows.groups(cluster)[0]
    except ValueError as error:
        raise ValueError(f"{error} Use its first one, or for three periods, jaxgmm.moving_clusters.") from None


def _check_length(x: Regressors) -> None:
    """An endogenous regressor is forecast two steps ahead, which takes an estimate of the VAR's slope."""
    if "endogenous" not in x.kinds:
        return
    kinds = np.array(x.kinds)
    state = np.where(kinds == "endogenous", _lagged(x.values), x.values)[..., kinds != "exogenous"]
    known = ~np.isnan(state.sum(axis=2))
    if (known[:, 1:] & known[:, :-1]).sum(axis=1).max() < 2:
        raise EstimationError(
            "The panel is too short to model an endogenous regressor: some unit must have three periods in which its "
            "lag and the predetermined regressors are known. For three periods in all, use jaxgmm.moving_clusters."
        )


def _states(x: Regressors) -> list[str]:
    pairs = zip(x.names, x.kinds, strict=True)
    return [f"lag({name}, 1)" if kind == "endogenous" else name for name, kind in pairs if kind != "exogenous"]


def _working_model(autoregression: bool, x: Regressors, correlated: bool) -> str:
    dynamics = f"a VAR in {', '.join(_states(x))}" if _states(x) else "strictly exogenous regressors"
    dependence = "equal correlations within clusters" if correlated else "independent units"
    return f"{'a stationary AR(1)' if autoregression else dynamics}, with {dependence}"
