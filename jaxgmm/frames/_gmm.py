"""GMM for the user's own moment function."""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxgmm.core._errors import EstimationError
from jaxgmm.core._fingerprint import fingerprint
from jaxgmm.core._precision import precision
from jaxgmm.frames._compiled import on_device, to_host
from jaxgmm.frames._diagnosis import show_values
from jaxgmm.frames._fitting import Description, check_order, fit_model
from jaxgmm.frames._options import Options, Settings
from jaxgmm.frames._result import Result
from jaxgmm.frames._rows import Exclusion, Rows, observations
from jaxgmm.frames._table import Table, as_float, is_numeric, not_a_number
from jaxgmm.models import MomentFunction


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
    source, start = _Source(data), _as_pytree(start)
    names = _parameter_names(start)
    with precision(settings.dtype):
        function, columns = _trace(moments, start, source)
    rows = observations(source.table, _exclusions(columns, source.table), missing, hac=bool(settings.hac_lags))
    columns = {name: values[rows.used] for name, values in columns.items()}
    matrix = None if weight is None else _check_weight(weight)
    model = on_device(settings.dtype, MomentFunction, function, columns, start, weight=matrix)
    finite_values, finite_slopes = to_host(settings.dtype, _finite_at_start, model)
    check_order(finite_slopes.size, len(names))
    _check_start(finite_values, finite_slopes, show_values(names, model.start), rows)

    conventions = {"First weight": "the identity" if weight is None else "given by the user"}
    title = f"GMM: {getattr(moments, '__name__', 'moments').replace('<lambda>', 'moments')}"
    about = Description(title, names, rows, finite_slopes.size, conventions, unravel=model.unravel)
    return Result(fit_model(model, about, settings))


class _Source:
    """The data as numeric arrays by name. A dict may hold matrices, which a frame cannot."""

    def __init__(self, data: Any):
        self.matrices: dict[Any, np.ndarray] = {}
        if isinstance(data, Mapping):
            self.matrices = {name: np.asarray(values) for name, values in data.items() if np.ndim(values) > 1}
            data = {**data, **{name: np.zeros(len(values)) for name, values in self.matrices.items()}}
        self.table = Table.of(data)

    def read(self, name: Any) -> np.ndarray:
        column = self.table.column(name)
        if not is_numeric(column):
            raise not_a_number(name, column)
        values = self.matrices.get(name, column.to_numpy())
        if values.dtype.kind in "iub":  # integers can index; wide ones cannot overflow
            return values if values.dtype.kind == "b" else values.astype(np.int64)
        return values.astype(float) if name in self.matrices else as_float(column)


class _Probe(Mapping):
    """An observation that records which columns are read."""

    def __init__(self, source: _Source):
        self.source, self.columns = source, {}

    def __getitem__(self, name: Any) -> Array:
        self.columns[name] = self.source.read(name)
        return jnp.asarray(self.columns[name][0])

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"obs is a dict and has no attribute {name!r}. For a column write obs[{name!r}].")

    def __contains__(self, name: object) -> bool:
        return name in self.source.table.frame.columns

    def __iter__(self) -> Iterator[Any]:
        return iter(self.source.table.frame.columns)

    def __len__(self) -> int:
        return self.source.table.frame.shape[1]


@dataclass(frozen=True)
class _Traced:
    """A function that is compiled afresh if a global or an array that it reads has changed."""

    function: Callable[[Any, Any], Any]
    fingerprint: str

    def __call__(self, theta: Any, obs: Any) -> Any:
        return self.function(theta, obs)

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Traced) and other.function is self.function and other.fingerprint == self.fingerprint


def _trace(moments: Callable[[Any, Any], Any], start: Any, source: _Source) -> tuple[_Traced, dict[Any, np.ndarray]]:
    """Find the columns that the function reads, and check that JAX can follow it."""
    probe = _Probe(source)
    try:
        jax.eval_shape(lambda theta: moments(theta, probe), start)
        first_row = {name: values[0] for name, values in probe.columns.items()}
        program = jax.make_jaxpr(lambda theta, obs: moments(theta, obs))(start, first_row)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "The moment function must be pure JAX: use jax.numpy rather than numpy or math, and jnp.where rather "
            f"than `if` on parameters or data. JAX said: {str(error).splitlines()[0]}"
        ) from error
    except KeyError as error:
        raise ValueError(f"The moment function asks for {error}, which is not in start. Add it there.") from error
    if not probe.columns:
        raise ValueError("The moment function reads nothing from obs. It must return one observation's moments.")
    return _Traced(moments, fingerprint(program)), probe.columns


def _as_pytree(start: Any) -> Any:
    """Keep dicts in the user's order, which JAX would sort, and make lists of numbers arrays."""
    if isinstance(start, Mapping | pd.Series):
        return OrderedDict((name, _as_pytree(value)) for name, value in start.items())
    if type(start) in (list, tuple) and not all(isinstance(value, Real) for value in start):
        return type(start)(map(_as_pytree, start))
    try:
        values = np.asarray(start, float) if type(start) in (list, tuple) else jax.tree.map(np.float64, start)
    except (TypeError, ValueError) as error:
        raise TypeError(f"Starting values must be numbers or arrays, not {start!r}.") from error
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(values)):
        raise ValueError(f"Starting values must be finite, not {start!r}.")
    return values


def _parameter_names(start: Any) -> tuple[str, ...]:
    names = []
    for path, leaf in jax.tree.leaves_with_path(start):
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
        stem = stem if stem and not stem[0].isdigit() else f"theta{'.' * bool(stem)}{stem}"
        names += [f"{stem}{list(cell) if cell else ''}" for cell in np.ndindex(np.shape(leaf))]
    if not names:
        raise ValueError("start is empty. Give a starting value for each parameter.")
    return tuple(names)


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
    slopes = jax.jacfwd(model.total)(model.start, model.sizes)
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
