"""Other values for some columns of the data, and the inputs that follow from them."""

import contextlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core import suggestion, tracing
from jaxgmm.frames.data import COLUMN, PanelIndex, Table, is_numeric, last_step
from jaxgmm.frames.fitting._stages import Input
from jaxgmm.frames.formulas import Replay, Untraceable, only, other_periods, take


@dataclass(frozen=True)
class Replacement(Replay):
    """The rows that are not kept are filled in as padding is."""

    moments: Bool[Array, " m"] | None = None
    sources: Sequence[Input] = ()
    """All that the model reads."""
    fixed: Float[Array, " d"] | None = None
    """All the parameters, if the fixed ones have other values."""

    def lay_out(self, source: Input) -> Array:
        """Return what `source` holds under the new values."""
        values, present = self._recomputed(source), self.present(source.cells)
        if present is None or source.spare == "repeated":
            return self.repeating(values, source.cells)
        if source.spare is None:
            raise ValueError(
                "refit cannot take rows= here, since the model's function sees the whole sample at once. Fit a sample "
                "of each size, and refit that."
            )
        return jnp.where(present, values.T, np.nan).T

    def present(self, cells: Int[np.ndarray, "n ..."]) -> Bool[Array, " n"] | None:
        """Mark the rows of a model that are kept, given the rows of the data that each holds."""
        if self.rows is None:
            return None
        own = cells.reshape(len(cells), -1).max(axis=1)
        if self.is_series:
            return self._in_cells(self._within_reach, own)
        return take(self.rows, own if self.index is None else self.index.unit[own])

    @cached_property
    def _within_reach(self) -> Bool[Array, "T 1"]:
        """A series also loses the rows whose lags are not kept, as it does in the call."""
        kept = self._kept
        for source in self.sources:
            for variables in filter(other_periods, source.terms.variables):
                with contextlib.suppress(Untraceable):  # which `_term` reports
                    kept = kept & ~self.out_of_reach(last_step(variables), other_periods(variables))
        return kept

    def repeating(self, values: Any, cells: Int[np.ndarray, "n ..."]) -> Any:
        """Put the first row that is kept in the place of each that is not."""
        if (present := self.present(cells)) is None:
            return values
        return jnp.where(present, values.T, jnp.asarray(values).T[..., present.argmax(), None]).T

    def _recomputed(self, source: Input) -> Array:
        names, _, variables = source.terms
        if not any(self.moves(last_step(needs)) for needs in variables):
            return jnp.asarray(source.exact)
        if source.single:
            return self._term(names[0], variables[0], source.exact, source.cells)
        listed = zip(names, variables, np.moveaxis(source.exact, -1, 0), strict=True)
        return jnp.stack([self._term(name, needs, old, source.cells).T for name, needs, old in listed]).T

    def _term(self, name: Any, variables: frozenset[str], old: np.ndarray, cells: np.ndarray) -> Array:
        step, known = last_step(variables), ~np.isnan(old)
        if not self.moves(step):
            return jnp.asarray(old)
        if step.name == COLUMN and (self.index is None or name in self.table.matrices):
            values = jnp.asarray(self.columns[name], float if old.dtype.kind == "f" else None)
            return values if np.array_equal(cells, np.arange(len(values))) else values[cells]  # as a function gets it
        try:
            with np.errstate(all="ignore"):
                repeated = self._in_cells(self._as_read.value(step), cells)
                values = self._in_cells(self.value(step), cells)
            if not np.allclose(repeated[known], old[known], 1e-6, 1e-6 * np.abs(old[known]).max(initial=0)):
                raise Untraceable("it")
        except Untraceable as error:
            raise _refusal(name, variables & self.columns.keys(), str(error)) from None
        # A model would skip a new NaN, and so change the sample. An infinity fails the fit instead.
        return only(jnp, known, jnp.where(jnp.isnan(values), jnp.inf, values))

    @cached_property
    def _as_read(self) -> Replay:
        """The data themselves, on which a term that is replayed must come out as it was."""
        columns = {name: self.table.numbers(name) for name in self.columns}
        rows = None if self.rows is None else np.ones(len(self.rows), bool)
        return Replay(self.table, self.index, columns, rows, xp=np)

    def _in_cells(self, values: Any, cells: Int[np.ndarray, "..."]) -> Any:
        if self.index is None:
            return take(values, cells)
        if cells.shape == self.index.rows.shape and ((cells == self.index.rows) | (cells < 0)).all():
            return values.T
        return take(values.ravel(), (self.index.period * len(self.index.units) + self.index.unit)[cells.T]).T


def _refusal(term: str, columns: frozenset[Any], part: str) -> ValueError:
    change = f"from new values of {', '.join(sorted(columns))}" if columns else "on the rows that are kept"
    return ValueError(
        f"refit cannot compute {term} {change}, since it cannot follow {'it' if part == term else part} in JAX. Fit "
        "with that term as a column of its own, and replace that column."
    )


def read_columns(
    columns: Any, table: Table, index: PanelIndex | None, sources: Sequence[Input], roles: Mapping[Hashable, str]
) -> dict[Hashable, Any]:
    """Check new columns, and keep those that `sources` read. `roles` has the columns that shape the sample."""
    if not isinstance(columns, Mapping | pd.DataFrame):
        raise TypeError(f"columns must be a dict of new values by name, not {type(columns).__name__}.")
    read = {name for source in sources for variables in source.terms.variables for name in variables}
    kept = {}
    for name, values in columns.items():
        if name not in table.frame.columns:
            raise ValueError(
                f"The data have no column {name!r}. Replace columns, from which refit computes the terms. "
                + suggestion(name, sorted(read, key=str), "columns in use")
            )
        if isinstance(values, pd.Series) and not values.index.equals(table.labels):
            raise ValueError(f"The index of {name!r} differs from that of the data. Give its rows in the data's order.")
        if name in roles or (name in read and name not in table.matrices and not is_numeric(table.column(name))):
            if isinstance(values, pd.Series | np.ndarray) and np.array_equal(values, table.column(name)):
                continue
            why = f"it is the fit's {roles[name]}" if name in roles else "it does not hold numbers"
            raise ValueError(f"refit cannot replace {name!r}: {why}. Call the estimator again instead.")
        if name in read:
            kept[name] = _checked(name, values, table, index)
    if len(columns) and not kept:
        raise ValueError(f"The fit uses none of these columns. It reads: {', '.join(sorted(map(str, read)))}.")
    return kept


def _checked(name: Hashable, values: Any, table: Table, index: PanelIndex | None) -> Any:
    if isinstance(values, pd.DataFrame):
        axes = (table.labels, table.labels) if index is None else (index.units, index.times)
        for given, known in zip(values.axes, axes, strict=True):
            if set(given) == set(known) and list(given) != list(known):
                raise ValueError(f"The labels of {name!r} are in another order than the fit's. Reindex that frame.")
    values = np.asarray(values) if isinstance(values, pd.Series | pd.DataFrame | list | tuple) else values
    if getattr(values, "dtype", np.dtype(object)).kind not in "biuf":
        raise TypeError(f"{name!r} must be an array of real numbers, not {getattr(values, 'dtype', type(values))}.")
    rows = table.numbers(name).shape
    if values.shape != rows and (index is None or values.shape != index.rows.shape):
        grid = "" if index is None else f", or {index.rows.shape} for the sorted units by the calendar's periods"
        raise ValueError(f"{name!r} needs shape {rows}, a value for each row of the data{grid}, not {values.shape}.")
    return values


def _selectable(table: Table, index: PanelIndex | None) -> tuple[pd.Index, str]:
    return (table.labels, "rows of the data") if index is None or index.is_series else (index.units, "sorted units")


def read_rows(rows: Any, table: Table, index: PanelIndex | None) -> Any:
    """Check a count of leading rows or units, or a mask of them."""
    if rows is None:
        return None
    labels, what = _selectable(table, index)
    total = len(labels)
    if isinstance(rows, pd.Series) and not rows.index.equals(labels):
        raise ValueError(f"The index of rows must be that of the {what}. Or pass an array.")
    is_traced = tracing.is_traced(rows)
    values = rows if is_traced else np.asarray(rows)
    if values.ndim or values.dtype.kind not in "iuf":
        return _read_mask("rows", values, total, f"{what}, or a count of the leading ones")
    if not is_traced and not (0 <= values.item() <= total and values.item() % 1 == 0):
        raise ValueError(
            f"rows must be a whole number of at most {total:,}, the {what}, not {rows}. Fit a larger sample."
        )
    return values


def read_moments(moments: Any, count: int) -> Any:
    if isinstance(moments, pd.Series) and not moments.index.equals(pd.RangeIndex(count)):
        raise ValueError(f"The index of moments must be that of .moments, 0 to {count - 1}. Or pass an array.")
    return None if moments is None else _read_mask("moments", moments, count, "rows of .moments")


def _read_mask(name: str, mask: Any, count: int, what: str) -> Any:
    is_traced = tracing.is_traced(mask)
    mask = (jnp if is_traced else np).asarray(mask)
    if mask.shape != (count,) or mask.dtype != bool:
        raise ValueError(
            f"{name} needs True or False for each of the {count:,} {what}, not {mask.dtype} of shape {mask.shape}."
        )
    return mask


def as_mask(rows: Array | None, table: Table, index: PanelIndex | None) -> Bool[Array, " n"] | None:
    """A traced count that cannot be had keeps no row, and so fails the fit."""
    if rows is None or rows.ndim:
        return rows
    total = len(_selectable(table, index)[0])
    return (jnp.arange(total).astype(rows.dtype) < rows) & (rows <= total) & (rows % 1 == 0)
