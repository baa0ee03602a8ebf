"""From the user's function and start to a checked fit: what the calls of this family share."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, get_args

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxgmm.core import (
    EstimationError,
    Independent,
    Model,
    Moments,
    Status,
    check_choice,
    check_limit,
    value_and_slopes,
)
from jaxgmm.frames.data import Columns, Exclusion, Rows, Table, noted, show_values
from jaxgmm.frames.fitting import (
    Description,
    Fitted,
    Input,
    Settings,
    Specification,
    Stage,
    Weights,
    check_order,
    check_switches,
    fit_checked,
    on_rows,
    weighted_observations,
)
from jaxgmm.frames.functions import UserFunction, runnable, values_by_name
from jaxgmm.frames.results import hold_fixed
from jaxgmm.models.own import FunctionModel
from jaxgmm.runtime import precision, to_host

Missing = Literal["raise", "drop", "keep"]
SINGULAR = 5e-14  # the eigenvalue that rounding can leave in place of zero


@dataclass(frozen=True)
class OwnDesign(UserFunction):
    """A function that is the whole model."""

    subject: str
    missing: Missing

    @staticmethod
    def of(
        role: str,
        function: Callable[..., Any],
        data: Any,
        start: Any,
        missing: Missing,
        vectorized: bool,
        dtype: str,
        may_host: bool = False,
    ) -> "OwnDesign":
        """If it `may_host`, a function that JAX cannot trace runs in NumPy."""
        check_choice("missing", missing, get_args(Missing))
        check_switches(vectorized=vectorized)
        table, subject, is_kept = Table.of(data), name_of(function, f"{role}s"), missing == "keep"
        if may_host:
            function = runnable(role, function, start, table, whole=bool(vectorized), sees_missing=is_kept)
        read = partial(UserFunction.read, role, function, start, table, dtype, bool(vectorized), is_kept)
        return OwnDesign(**vars(table.once("function", read).on(role, table, dtype)), subject=subject, missing=missing)

    def exclusions(self, names: Iterable[Hashable] | None = None) -> Iterator[Exclusion]:
        """Mark the rows that lack one of these columns, by default any that the function reads."""
        for name in self.columns if names is None else names:
            cells = self.columns[name].reshape(len(self.table), -1)
            if (infinite := np.asarray(np.isinf(cells).any(axis=1))).any():
                row = self.table.row(infinite)
                raise ValueError(f"Column {name!r} is not finite: it is infinite in {row}. Correct it.")
            if self.missing != "keep":
                yield f"{name} is missing", np.asarray(np.isnan(cells).any(axis=1))

    def rows(self, exclusions: Iterable[Exclusion], settings: Settings, instruments: Iterable[Columns] = ()) -> Rows:
        missing = "drop" if self.missing == "drop" else "raise"
        return weighted_observations(self.table, exclusions, missing, settings, [*self.terms.values(), *instruments])[0]

    def input(self, terms: Columns, rows: Rows, single: bool = False) -> Input:
        """A function of the whole sample would see padding, so it gets none."""
        return Input(terms, np.flatnonzero(rows.used), single, None if self.vectorized else "repeated")

    def obs(self, rows: Rows) -> dict[Hashable, Input]:
        return {name: self.input(terms, rows, single=True) for name, terms in self.terms.items()}

    @property
    def terms(self) -> dict[Hashable, Columns]:
        return {name: column(name, values, self.table) for name, values in self.columns.items()}

    @property
    def layout(self) -> dict[str, bool]:
        """The arguments that tell a model how to call the function."""
        return {"vectorized": self.vectorized, "masked": self.missing == "keep"}

    def fit(
        self,
        method: str,
        stage: Stage,
        rows: Rows,
        settings: Settings,
        conventions: Mapping[str, str],
        **described: Any,
    ) -> Fitted:
        """Check the model at its start, and fit it. `described` are further fields of its `Description`."""
        table, run = self.table, partial(to_host, settings.dtype)
        width, unravel = table.once("model", partial(_width_and_unravel, stage))
        check_limit("moments", width, "The number of moments")
        described |= {"unravel": unravel, "start": values_by_name(self.start)}
        about = Description(method, self.subject, self.names, rows, width, conventions, **described)
        stage, about, settings = hold_fixed(stage, about, settings)
        finite = run(_finite_at_start, stage.value, settings.is_numerical) if table.checks_rows else None
        check_order(width, len(about.names))
        if finite:
            _check_start(finite[0], finite[1], show_values(about.names, stage.value.start), rows, self.missing)
        stage = stage if self.vectorized else on_rows(stage, rows.used)
        if weights := Weights.read(table, settings):
            about, stage = replace(about, weights=weights.on(rows)), weights.on(rows).apply(stage, rows)
        stage = table.gathered(stage, rows, about.weights, settings)
        if not (finite or run(_sums_are_finite, stage.value)):
            table.inspect()
        fitted = fit_checked(Specification.of(stage, about, settings))
        return fitted._replace(notes=(*self.notes, *fitted.notes, *noted(*_collapse(fitted))))


def _width_and_unravel(model: Stage) -> tuple[int, Callable[[Array], Any]]:
    with precision(model.dtype):
        return model.value.width, partial(FunctionModel.unravel, model.value)  # bound methods do not pickle by name


def name_of(function: Callable[..., Any], anonymous: str) -> str:
    return getattr(function, "__name__", "<lambda>").replace("<lambda>", anonymous)


def column(name: Any, values: np.ndarray, table: Table) -> Columns:
    return Columns((name,), values[:, None], (table.variables(name),))


def read_symmetric(name: str, values: Any) -> tuple[Float[np.ndarray, "m m"], float]:
    """Check a matrix. Also return its least eigenvalue, once its diagonal is scaled to one."""
    if np.iscomplexobj(values):
        raise ValueError(f"{name} must be real, with rows for the real parts and then for the imaginary parts.")
    matrix = np.atleast_2d(np.asarray(values, float))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix).all():
        raise ValueError(f"{name} must be a finite square matrix with a row a moment, but has shape {matrix.shape}.")
    spreads = np.sqrt(np.abs(np.diag(matrix)))
    scaled = matrix / np.outer(*[np.where(spreads > 0, spreads, 1)] * 2)
    if not np.allclose(scaled, scaled.T, atol=1e-5):
        raise ValueError(f"{name} must be symmetric and positive definite, but it differs from its transpose.")
    return (matrix + matrix.T) / 2, np.linalg.eigvalsh(scaled + scaled.T)[0] / 2


def read_weight(weight: Any) -> Float[np.ndarray, "m m"] | None:
    if isinstance(weight, str) or (np.ndim(weight) == 1 and np.size(weight) > 1):
        raise ValueError(
            "weight is the first step's square matrix, with a row a moment. To weight the observations, give the name "
            "of a column as weights=."
        )
    if weight is None:
        return None
    matrix, least = read_symmetric("weight", weight)
    if least <= SINGULAR:
        raise ValueError("weight must be symmetric and positive definite. To ignore a moment, remove it.")
    return matrix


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


def _finite_at_start(model: Model, is_numerical: bool) -> tuple[Bool[Array, "n m"], Bool[Array, " m"]]:
    return jnp.isfinite(model.cluster_sums(model.start)), has_slopes(model, is_numerical)


def _sums_are_finite(model: Model) -> Bool[Array, ""]:
    return jnp.isfinite(jnp.vstack(value_and_slopes(Moments(model, Independent()).total, model.start, 1))).all()


def has_slopes(model: Model, is_numerical: bool) -> Bool[Array, " m"]:
    """Mark the moments whose derivatives are finite at the start. Secants need none."""
    if is_numerical:
        return jnp.ones(model.width, bool)
    return jnp.isfinite(Moments(model, Independent()).jacobian(model.start)).all(axis=1)


def _check_start(
    values: Bool[np.ndarray, "n m"], slopes: Bool[np.ndarray, " m"], start: str, rows: Rows, missing: str
) -> None:
    if not values.all():
        moment = int(values.all(axis=0).argmin())
        row = rows.table.row(rows.owner == values[:, moment].argmin())
        fault = f"Moment {moment} (counting from 0) is not finite in {row}"
    elif not slopes.all():
        fault = f"The derivative of moment {int(slopes.argmin())} (counting from 0) is not finite"
    else:
        return
    masking = " With missing='keep', mask each term that holds NaN with jnp.where, since 0 times NaN is NaN."
    raise EstimationError(
        f"{fault} at the starting values {start}. Choose starting values at which it is.{masking * (missing == 'keep')}"
    )
