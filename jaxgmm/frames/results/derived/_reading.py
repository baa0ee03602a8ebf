"""From the user's text and functions to quantities that JAX can measure."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxgmm.core import ByCell, suggestion
from jaxgmm.core.restricted import OfFree, unrestricted
from jaxgmm.frames.data import Columns, Table
from jaxgmm.frames.fitting import Fitted, Input, Replacement, as_mask, read_columns
from jaxgmm.frames.formulas import with_terms
from jaxgmm.frames.functions import Frozen, UserFunction
from jaxgmm.frames.results.derived._measures import Average, Derivation, finest
from jaxgmm.inference import of_flat_parameters, read_expression
from jaxgmm.runtime import outside_traces

if TYPE_CHECKING:
    from jaxgmm.frames.results._refit import Refit

Quantity = str | Callable[..., Any]
Quantities = Quantity | Sequence[Quantity] | Mapping[Any, Quantity]


class NewValues(eqx.Module):
    """The columns and rows that a refit was given. An average may read more of those than the fit does."""

    names: tuple[Hashable, ...] = eqx.field(static=True)
    values: tuple[Any, ...]
    """None where they are no array of numbers."""
    rows: Any

    @staticmethod
    def of(columns: Mapping[Hashable, Any], rows: Any, checked: Sequence[Hashable]) -> "NewValues":
        def as_array(name: Hashable) -> Any:
            values = columns[name]
            if isinstance(values, pd.DataFrame) and name not in checked:  # its labels may be in any order
                return None
            values = np.asarray(values) if isinstance(values, pd.Series | pd.DataFrame | list | tuple) else values
            return values if eqx.is_array(values) and getattr(values.dtype, "kind", "O") in "biuf" else None

        return NewValues(tuple(columns), tuple(map(as_array, columns)), rows)


class _Stacked:
    """The quantities as one function of the flat parameters, to a vector. Tracing it finds the entries' `names`."""

    def __init__(self, quantities: Quantities, refit: "Refit", takes_text: bool) -> None:
        self.parameters, self.names = refit._all_names, ()
        self.unnamed = "derived" if takes_text else "average"
        if isinstance(quantities, Mapping):
            listed = [(str(name), quantity) for name, quantity in quantities.items()]
        else:
            listed = [(None, one) for one in (quantities if isinstance(quantities, list | tuple) else [quantities])]
        self.parts: list[tuple[str | None, Any, Callable[..., Any]]] = []
        for name, quantity in listed:
            if callable(quantity):
                self.parts.append((name, quantity, of_flat_parameters(quantity, self.parameters, refit._unravel)))
            elif isinstance(quantity, str) and takes_text:
                self.parts.append((name or quantity, quantity, read_expression(quantity, self.parameters)))
            else:
                takes = (
                    "derive takes text or a function of theta"
                    if takes_text
                    else "average takes a function of (theta, obs)"
                )
                raise TypeError(f"{takes}, or a dict of them by name, not {quantity!r}.")

    def __call__(self, theta: Float[Array, " d"], *obs: Any) -> Float[Array, " k"]:
        entries = []
        for name, quantity, function in self.parts:
            try:
                value = function(theta, *obs)
            except KeyError as error:
                hint = suggestion(error.args[0], self.parameters, "parameters")
                raise ValueError(f"The function asks for {error}, which is no parameter. {hint}") from error
            own = getattr(quantity, "__name__", "<lambda>").replace("<lambda>", self.unnamed)
            entries += _entries(name if name or isinstance(value, Mapping) else own, value)
        names = [f"{name}{list(cell) if cell else ''}" for name, array in entries for cell in np.ndindex(array.shape)]
        if not names:
            raise ValueError("There is no quantity to compute. Give at least one.")
        if repeated := pd.Index(names)[pd.Index(names).duplicated()].tolist():
            raise ValueError(f"Two quantities are called {repeated[0]!r}. Give them in a dict, with a name for each.")
        self.names = tuple(names)
        return jnp.concatenate([array.astype(theta.dtype).ravel() for _, array in entries])


def _entries(name: str | None, value: Any) -> Iterator[tuple[str | None, Array]]:
    if isinstance(value, Mapping):
        for key, part in value.items():
            yield from _entries(f"{name}.{key}" if name else str(key), part)
    elif value is None or isinstance(value, str) or jnp.iscomplexobj(jnp.asarray(value)):
        raise TypeError(f"{name} must be a real number, an array, or a dict of them, not {value!r}.")
    else:
        yield name, jnp.asarray(value)


def _read(role: str, function: Callable[..., Any], refit: "Refit", table: Table) -> UserFunction:
    """Check it as the moment functions are, at the estimate on the result's own data."""
    with outside_traces():
        start = np.nan_to_num(refit._source.params.to_numpy())
    return UserFunction.read(role, function, start, table, refit._dtype)


def read_derived(quantities: Quantities, refit: "Refit") -> Derivation:
    stacked = _Stacked(quantities, refit, takes_text=True)
    frozen = Frozen(stacked)
    user = _read("derived", partial(_of_a_row, frozen), refit, Table.of({"zero": [0.0]}))
    return Derivation(OfFree(user.part(frozen), refit._subspace), stacked.names)


def _of_a_row(function: Frozen, theta: Float[Array, " d"], obs: Any) -> Float[Array, " k"]:
    return function(theta) + obs["zero"]


def read_average(quantities: Quantities, refit: "Refit") -> Average:
    fitted, index = refit._fitted, refit._source._panel_index
    table = fitted.about.rows.table if index is None else with_terms(fitted.about.rows.table, index)
    stacked = _Stacked(quantities, refit, takes_text=False)
    user = _read("averaged", stacked, refit, table)
    cells = cells_of(fitted)
    rows = np.where(cells >= 0, cells, cells.max()).ravel()  # an empty cell repeats a row, and has no weight
    sources = []
    for name, values in user.columns.items():
        _check_complete(name, values, rows, fitted)
        sources.append(Input(Columns((name,), values[:, None], (table.variables(name),)), rows, True, "repeated"))
    if refit._new_values is None:
        values = tuple(source.exact for source in sources)
    else:
        with refit._own_precision():
            values = _replaced(sources, refit._new_values, table)
    weights = np.ones(len(table)) if fitted.about.weights is None else fitted.about.weights.values
    function = OfFree(user.traced, refit._subspace)
    return Average(function, stacked.names, tuple(user.columns), values, np.where(cells >= 0, weights[cells], 0))


def cells_of(fitted: Fitted) -> Int[np.ndarray, "N T"]:
    """List the rows of the data that were used, by the model's row to which each belongs. −1 fills the rest."""
    about, model, sample = fitted.about, finest(unrestricted(fitted.fit.model)), fitted.groups.sample
    owner = sample.by_cell().rows.owner if sample and isinstance(model, ByCell) else about.rows.owner
    # Where the outcome decides which units are used, a refit has them all, and leaves the others empty.
    rows = np.flatnonzero((owner >= 0) & (about.rows.used | (about.counted_by is not None)))
    rows = rows[np.argsort(owner[rows], stable=True)]
    places = np.arange(len(rows)) - np.searchsorted(owner[rows], owner[rows])
    cells = np.full((model.sizes.size, places.max() + 1), -1)
    cells[owner[rows], places] = rows
    return cells


def _check_complete(name: Hashable, values: np.ndarray, rows: Int[np.ndarray, " n"], fitted: Fitted) -> None:
    table = fitted.about.rows.table
    is_faulty = np.zeros(len(table), bool)
    is_faulty[rows] = np.isnan(values[rows]).reshape(len(rows), -1).any(axis=1)
    if is_faulty.any():
        raise ValueError(
            f"The averaged function reads {name!r}, which is missing in {is_faulty.sum():,} of the rows that the fit "
            f"used, first in {table.row(is_faulty)}. Fill it in, or fit without those rows."
        )


def _replaced(sources: Sequence[Input], new: NewValues, table: Table) -> tuple[Array, ...]:
    read = {name for source in sources for name in source.terms.variables[0]}
    given = {name: values for name, values in zip(new.names, new.values, strict=True) if name in read}
    columns = read_columns(given, table, table.index, sources, {})
    rows = None if new.rows is None else as_mask(jnp.asarray(new.rows), table, table.index)
    return tuple(map(Replacement(table, table.index, columns, rows).lay_out, sources))
