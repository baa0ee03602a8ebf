"""Minimum distance, from statistics and their variance alone."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxgmm.core import EstimationError, Model
from jaxgmm.frames.data import Table, observations, show_values
from jaxgmm.frames.families.own._design import SINGULAR, column, has_slopes, name_of, read_symmetric, read_weight
from jaxgmm.frames.families.own._result import DistanceResult
from jaxgmm.frames.fitting import (
    Bounds,
    Description,
    Fixed,
    Input,
    Settings,
    Specification,
    Stage,
    Starts,
    Stated,
    check_order,
    check_switches,
    fit_checked,
    front_ends,
)
from jaxgmm.frames.functions import Frozen, UserFunction, runnable, values_by_name
from jaxgmm.frames.results import hold_fixed, recorded
from jaxgmm.models.own import ROUNDING, FunctionModel, MinimumDistance, NamedWeight
from jaxgmm.runtime import to_host

NO_J_TEST = "The covariance of the statistics is singular, so there is no J test. Use hansen_jagannathan()."


def _tabulate(statistics: Any, covariance: Any, **_: Any) -> Table:
    """Make a table with a row a statistic."""
    labelled = isinstance(statistics, Mapping | pd.Series)
    values = np.asarray(pd.Series(statistics) if labelled else statistics)
    if np.iscomplexobj(values):
        raise ValueError("statistics are complex. List their real parts and then their imaginary parts.")
    values = values.astype(float)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"statistics must be a vector, not shape {values.shape}. List each distinct one once.")
    labels = pd.Series(statistics).index if labelled else pd.RangeIndex(len(values))
    if not np.isfinite(values).all():
        raise ValueError(f"The statistic {labels[int(np.isfinite(values).argmin())]!r} is not finite. Leave it out.")
    if np.shape(covariance) != values.shape * 2:
        raise ValueError(
            f"covariance must be {len(values)} by {len(values)}, a row a statistic, not {np.shape(covariance)}. "
            "For independent statistics, pass np.diag(std_errors ** 2)."
        )
    matrix, least = read_symmetric("covariance", _aligned("covariance", covariance, statistics))
    if least < -ROUNDING * len(values):
        raise ValueError(
            "covariance must be positive semidefinite, but gives a combination of the statistics a negative variance. "
            "If it was rounded, give more digits."
        )
    if np.asarray(covariance).dtype == np.float32 and least < ROUNDING:  # it was singular until it was rounded
        matrix = matrix - least * np.diag(np.diag(matrix))
    table = Table.of({"statistics": values, "covariance": matrix})
    return Table(table.frame, labels, table.matrices)


def _aligned(name: str, matrix: Any, statistics: Any) -> Any:
    """Match a frame to the statistics by its labels. Statistics that have none follow the order of its rows."""
    if not isinstance(matrix, pd.DataFrame):
        return matrix
    rows, columns = matrix.index, matrix.columns
    labels = pd.Series(statistics).index if isinstance(statistics, Mapping | pd.Series) else None
    if labels is None or (labels.identical(pd.RangeIndex(len(labels))) and set(labels) != set(rows)):
        return matrix[rows] if rows.is_unique and set(rows) == set(columns) else matrix
    if not (labels.is_unique and set(rows) == set(columns) == set(labels)):
        raise ValueError(
            f"The rows and columns of {name} must have the labels of statistics, each once. Or pass an array."
        )
    return matrix.loc[labels, labels]


def _like(weight: Any, covariance: Any) -> Any:
    """Put the rows of a weight in the covariance's order, if both are frames with the same labels."""
    if not (isinstance(weight, pd.DataFrame) and isinstance(covariance, pd.DataFrame) and weight.index.is_unique):
        return weight
    return weight.loc[covariance.index] if set(weight.index) == set(covariance.index) else weight


def _check_singular(table: Table, weight: str) -> list[str]:
    """Refuse a weight that would invert a singular covariance. Under any other, note what is lost."""
    covariance = table.numbers("covariance")
    if read_symmetric("covariance", covariance)[1] > SINGULAR:
        return []
    if weight == "efficient":
        raise ValueError(
            "covariance must be positive definite for the efficient weight, which is its inverse. Use "
            "weight='diagonal', or remove any statistic that the others determine."
        )
    if weight == "diagonal" and not np.diag(covariance).all():
        raise ValueError(
            f"The statistic {table.labels[np.diag(covariance).argmin()]!r} has a variance of zero, so its diagonal "
            "weight is infinite. Leave it out, or give another weight."
        )
    return [NO_J_TEST]


def kind_of_weight(weight: Any) -> str:
    if np.ndim(weight) == 1 and np.size(weight) > 1:
        raise ValueError("weight must be a square matrix, with a row a statistic. For a diagonal one, use np.diag.")
    return weight if isinstance(weight, str) else "given by the user"


def _in_order(model: Callable[[Any], Any], labels: pd.Index, theta: Any) -> Any:
    """Put any dict that the model returns in the order of the statistics."""
    predicted = model(theta)
    if isinstance(predicted, pd.Series) and set(predicted.index) == set(labels):
        predicted = predicted.to_dict()
    if not isinstance(predicted, Mapping):
        return predicted
    if set(predicted) != set(labels):
        raise ValueError(f"The model predicts {list(predicted)}, but the statistics are {list(labels)}.")
    return [predicted[label] for label in labels]


def _gaps(predict: Frozen, theta: Any, obs: Any) -> Array:
    """The model as a function of a row, so that it is read as any other."""
    return obs["statistics"] - ravel_pytree(predict(theta))[0]


@partial(recorded, tabulate=_tabulate)
def minimum_distance(
    model: Callable[[Any], Any],
    statistics: Float[ArrayLike, " m"] | Mapping[Any, float] | pd.Series,
    covariance: Float[ArrayLike, "m m"] | pd.DataFrame,
    start: Any,
    *,
    weight: NamedWeight | Float[ArrayLike, "m m"] = "efficient",
    misspecified: bool = False,
    fixed: Fixed = None,
    bounds: Bounds = None,
    starts: Starts = None,
    seed: int = 0,
    **options: Any,
) -> DistanceResult:
    """Choose θ so that `model(theta)` is nearest to `statistics`.

    Args:
        model: a JAX function that predicts the statistics: as a vector, or if they are named, as a dict too.
        statistics: a vector, dict or series of estimates, such as covariances or reduced-form coefficients.
        covariance: their variance matrix, with any factor 1 / n in it. Its diagonal is their squared errors. It may
            be singular unless the weight is efficient. A frame is matched to named statistics by its labels.
        weight: "efficient" (the inverse of `covariance`), "diagonal" (one over its diagonal), "identity" or a matrix.
        misspecified: give errors that hold even if the model is false, for the nearest θ under this fixed weight.
        start, fixed, bounds, starts, seed: as in `gmm`.
        **options: derivatives, optimizer, tolerance, max_iterations and dtype.
    """
    check_switches(misspecified=misspecified)
    if not callable(model):
        raise TypeError(f"model must be a function of theta, not {type(model).__name__}.")
    kind = kind_of_weight(weight)
    choices = {"estimator": "two_step" if kind == "efficient" else "one_step"}
    choices["covariance"] = "doubly_corrected" if misspecified else "sandwich"
    settings = Settings.read(
        front_ends.MINIMUM_DISTANCE, options, fixed=fixed, bounds=bounds, starts=starts, seed=seed, **choices
    )
    settings, table = replace(settings, dependence=Stated()), _tabulate(statistics, covariance)
    in_order = partial(_in_order, model, table.labels)
    predict = Frozen(runnable("prediction", in_order, start) if settings.is_numerical else in_order)
    user = UserFunction.read("prediction", partial(_gaps, predict), start, table, settings.dtype)
    names, count = user.names, len(table)
    notes = user.notes + _check_singular(table, kind)

    arrays = [Input(column(name, table.numbers(name), table), np.arange(count), True) for name in table.frame.columns]
    first = (
        weight if isinstance(weight, str) else read_weight(_aligned("weight", _like(weight, covariance), statistics))
    )
    stage: Stage = Stage(settings.dtype, MinimumDistance, user.part(predict), *arrays, user.start, weight=first)
    about = Description(
        "Minimum distance",
        name_of(model, "model"),
        names,
        observations(table, [], "raise", hac=False),
        count,
        {"Weight": kind},
        notes,
        unravel=partial(FunctionModel.unravel, stage.value),
        moment_labels=pd.DataFrame({"statistic": table.labels.to_flat_index()}),
        start=values_by_name(user.start),
    )
    stage, about, settings = hold_fixed(stage, about, settings)
    check_order(count, len(about.names))
    if not (finite := to_host(settings.dtype, _finite_at_start, stage.value, settings.is_numerical)).all():
        raise EstimationError(
            f"The prediction of the statistic {table.labels[finite.argmin()]!r}, or its derivative, is not finite at "
            f"the starting values {show_values(about.names, stage.value.start)}. Choose starting values at which it is."
        )
    return DistanceResult(fit_checked(Specification.of(stage, about, settings)))


def _finite_at_start(model: Model, is_numerical: bool) -> Bool[Array, " m"]:
    return jnp.isfinite(model.residuals(model.start)) & has_slopes(model, is_numerical)
