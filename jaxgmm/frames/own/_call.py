"""GMM for the user's own moment function."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Literal, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxgmm.core import EstimationError, Independent, Moments, Status
from jaxgmm.frames.data import Columns, Exclusion, Rows, Table, noted, observations, show_values
from jaxgmm.frames.fitting import (
    Description,
    Fitted,
    Input,
    Options,
    Settings,
    Specification,
    Stage,
    check_order,
    fit_checked,
    on_rows,
)
from jaxgmm.frames.formulas import parameter_names, read_start, trace_on_table
from jaxgmm.frames.results import Result, recorded
from jaxgmm.models import MomentFunction
from jaxgmm.runtime import precision, to_host


@recorded
def gmm(
    moments: Callable[[Any, Any], Any],
    data: Any,
    start: Any,
    *,
    weight: Float[ArrayLike, "m m"] | None = None,
    missing: Literal["raise", "drop"] = "raise",
    **options: Unpack[Options],
) -> Result:
    """Fit E[moments(theta, obs)] = 0. Every derivative comes from autodiff.

    Args:
        moments: a JAX function that returns one observation's moments as a vector. `theta` has the structure
            of `start`, and `obs[name]` is that observation's value in a column.
        data: a pandas or Polars frame, or a dict of arrays with a row an observation (matrices too).
        start: the starting values: a dict, an array, or any pytree of them.
        weight: the first-step W in g'W g, symmetric and positive definite. Default: the identity.
        missing: "drop" leaves out rows with NaN in a column that `moments` reads, with a warning.
        **options: estimator, covariance, cluster, hac_lags, inference, center, small_sample, optimizer,
            tolerance, max_iterations, max_rounds and dtype; see docs/estimation.md.
    """
    settings = Settings.read(options, linear=False)
    if settings.covariance == "homoskedastic":
        raise ValueError("covariance='homoskedastic' needs residuals and instruments, as in iv(). Use a robust one.")
    if not callable(moments):
        raise TypeError(f"moments must be a function of (theta, obs), not {type(moments).__name__}.")
    table, start = Table.of(data), read_start(start)
    names = parameter_names(start)
    with precision(settings.dtype):
        function, columns = trace_on_table("moment", moments, start, table)
    rows = observations(table, _exclusions(columns, table), missing, hac=bool(settings.hac_lags))
    terms = {name: Columns((name,), values[:, None], (frozenset([name]),)) for name, values in columns.items()}
    used = np.flatnonzero(rows.used)
    obs = {name: Input(term, used, single=True, spare="repeated") for name, term in terms.items()}
    matrix = None if weight is None else _check_weight(weight)
    stage = Stage(settings.dtype, MomentFunction, function, obs, start, weight=matrix)
    model = stage.value
    finite_values, finite_slopes = to_host(settings.dtype, _finite_at_start, model)
    check_order(finite_slopes.size, len(names))
    _check_start(finite_values, finite_slopes, show_values(names, model.start), rows)

    conventions = {"First weight": "the identity" if weight is None else "given by the user"}
    subject = getattr(moments, "__name__", "moments").replace("<lambda>", "moments")
    unravel = partial(MomentFunction.unravel, model)  # equinox's bound methods do not pickle by name
    about = Description("GMM", subject, names, rows, finite_slopes.size, conventions, unravel=unravel)
    fitted = fit_checked(Specification.of(on_rows(stage, len(used)), about, settings))
    return Result(fitted._replace(notes=(*fitted.notes, *noted(*_collapse(fitted)))))


def _collapse(fitted: Fitted) -> Iterator[str]:
    """An exactly identified fit does without a singular Ω. That is suspect if the search made it singular."""
    if fitted.fit.estimator != fitted.settings.estimator and fitted.run(_is_regular_at_start, fitted.fit.moments):
        yield (
            "At the estimate some moments repeat others or are zero in every row, although they differ at the start. "
            "Unless the fit is perfect, this is a degenerate root, with meaningless standard errors. Start elsewhere."
        )


def _is_regular_at_start(moments: Moments) -> Bool[Array, ""]:
    """Centring leaves out a moment that reads no data, which is a constraint on the parameters."""
    centred = moments.centred()
    return centred.weight_status(centred.efficient_weight(moments.model.start)) == Status.OK.value


def _exclusions(columns: Mapping[Any, np.ndarray], table: Table) -> Iterator[Exclusion]:
    for name, values in columns.items():
        cells = values.reshape(len(values), -1)
        if (infinite := np.asarray(np.isinf(cells).any(axis=1))).any():
            raise ValueError(f"Column {name!r} is not finite: it is infinite in {table.row(infinite)}. Correct it.")
        yield f"{name} is missing", np.asarray(np.isnan(cells).any(axis=1))


def _check_weight(weight: Any) -> Float[np.ndarray, "m m"]:
    matrix = np.atleast_2d(np.asarray(weight, float))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix).all():
        raise ValueError(f"weight must be a finite square matrix with a row a moment, but has shape {matrix.shape}.")
    if (np.diag(matrix) > 0).all():
        scaled = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        if np.allclose(scaled, scaled.T, atol=1e-5) and np.linalg.eigvalsh(scaled + scaled.T)[0] > 1e-13:
            return (matrix + matrix.T) / 2
    raise ValueError("weight must be symmetric and positive definite. To ignore a moment, remove it.")


def _finite_at_start(model: MomentFunction) -> tuple[Bool[Array, "n m"], Bool[Array, " m"]]:
    slopes = Moments(model, Independent()).jacobian(model.start)
    return jnp.isfinite(model.cluster_sums(model.start)), jnp.isfinite(slopes).all(axis=1)


def _check_start(values: Bool[np.ndarray, "n m"], slopes: Bool[np.ndarray, " m"], start: str, rows: Rows) -> None:
    if not values.all():
        moment = int(values.all(axis=0).argmin())
        row = rows.table.row(rows.owner == values[:, moment].argmin())
        fault = f"Moment {moment} (counting from 0) is not finite in {row}"
    elif not slopes.all():
        fault = f"The derivative of moment {int(slopes.argmin())} (counting from 0) is not finite"
    else:
        return
    raise EstimationError(f"{fault} at the starting values {start}. Choose starting values at which it is.")
