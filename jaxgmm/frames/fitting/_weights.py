"""The column of weights: its checks, and its place in a model."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core import Fit, Model, Weighted, unclustered
from jaxgmm.frames.data import Columns, Exclusion, Rows, Table, as_float, is_numeric, not_a_number, observations
from jaxgmm.frames.fitting._options import Settings
from jaxgmm.frames.fitting._stages import Sized, Stage
from jaxgmm.frames.formulas import out_of_reach
from jaxgmm.runtime import size_class


class Weights(NamedTuple):
    name: Hashable
    values: Float[np.ndarray, " n"]
    """For each row of the data."""
    kind: str

    @staticmethod
    def read(table: Table, settings: Settings) -> "Weights | None":
        if (name := settings.weights) is None:
            return None
        if not is_numeric(column := table.column(name)):
            raise not_a_number(name, column)
        values = as_float(column)
        faults = {
            "cannot be negative": values < 0,
            "must be finite": np.isinf(values),
            "are frequencies, and must be whole numbers": (values > np.floor(values))
            & (settings.weight_type == "frequency"),
        }
        for rule, broken in faults.items():
            if broken.any():
                remedy = "Correct it, or use another weight_type" if "whole" in rule else "Correct it"
                raise ValueError(
                    f"The weights in column {name!r} {rule}, but the one in {table.row(broken)} is "
                    f"{values[broken.argmax()]:g}. {remedy}."
                )
        if not ((values > 0).any() or table.is_chunk):
            raise ValueError(f"The weights in column {name!r} are all zero or missing, so no row is left to fit.")
        return Weights(name, values, settings.weight_type)

    @property
    def frequency(self) -> bool:
        return self.kind == "frequency"

    @property
    def zero(self) -> Exclusion:
        return f"the weight {self.name} is zero", self.values == 0

    @property
    def missing(self) -> Exclusion:
        return f"the weight {self.name} is missing", np.isnan(self.values)

    @property
    def positive(self) -> Columns:
        """A term that is missing where the weight is zero, by which a panel leaves those rows out."""
        return Columns((f"a positive weight in {self.name}",), np.where(self.zero[1], np.nan, 0)[:, None], ())

    def on(self, rows: Rows) -> "Weights":
        """Check the weights of the rows that enter, and give them a mean of one unless they count."""
        enter = rows.owner >= 0
        if (missing := self.missing[1] & enter).any():
            raise ValueError(
                f"The weight in column {self.name!r} is missing in {rows.table.row(missing)}. Fill it in, or set it "
                "to zero to leave the row out."
            )
        if not self.frequency:
            used = self.values[rows.used]
            total, count = rows.table.settle("weights", lambda: np.array([used.sum(), len(used)]), np.add)
            return self._replace(values=self.values / (total / count))
        if (differs := enter & (self.by_owner(rows)[rows.owner] != self.values)).any():
            raise ValueError(
                f"Frequency weights count copies of a unit, but column {self.name!r} changes within the unit of "
                f"{rows.table.row(differs)}. Make it constant over time, or use weight_type='analytic'."
            )
        return self

    def by_owner(self, rows: Rows) -> Float[np.ndarray, " N"]:
        """Return the weight of each of the model's rows, which are observations or units."""
        values, enter = np.zeros(rows.owner.max() + 1), rows.owner >= 0
        values[rows.owner[enter]] = self.values[enter]
        return values

    def in_cells(self, cells: Int[np.ndarray, "N T"]) -> Sized:
        return Sized.rows(np.where(cells >= 0, self.values[cells], np.nan), np.nan)

    def apply(self, model: Stage, rows: Rows, height: int | None = None) -> Stage:
        """Weight the model's rows. It has `height` of them with padding, which is found out if not given."""
        values = self.by_owner(rows)
        height = size_class(len(values)) if rows.table.is_chunk else height
        padded = np.pad(values, (0, (height or model.value.sizes.size) - len(values)))
        return model.then(_weighted, Sized(values, padded), self.frequency)

    def describe(self) -> str:
        return f"{self.name}, {self.kind}" + ", scaled to a mean of one" * (not self.frequency)


def _weighted(model: Model, values: Float[np.ndarray, " n"], frequency: bool) -> Model:
    return Weighted(model, values, frequency=frequency)


def count_rows(weights: Weights | None, rows: Rows, each: Bool[np.ndarray, "N T"] | Int[np.ndarray, " N"]) -> int:
    """Add up a count for each of the model's rows, with the copies that frequency weights stand for."""
    counts = each.reshape(len(each), -1).sum(axis=1)
    return int(counts @ weights.by_owner(rows) if weights and weights.frequency else counts.sum())


def weighted_observations(
    table: Table, exclusions: Iterable[Exclusion], missing: str, settings: Settings, terms: Iterable[Columns] = ()
) -> tuple[Rows, Weights | None]:
    """Select the rows of a cross-section or time series, and read their weights. The lags in `terms` cost some."""
    weights = Weights.read(table, settings)
    unwanted = [reason for columns in terms for reason in out_of_reach(columns, table.index)]
    if weights is not None:
        exclusions, unwanted = [*exclusions, weights.missing], [weights.zero, *unwanted]
    rows = observations(table, exclusions, missing, settings.dependence.follows_row_order, unwanted)
    return rows, None if weights is None else weights.on(rows)


def row_residuals(fit: Fit) -> Float[Array, "n ..."]:
    """Return the unweighted residuals of a model of observations, NaN in the rows that it leaves out."""
    model = unweighted(fit.model)
    return jnp.where(model.sizes > 0, model.residuals(fit.params).T, jnp.nan).T


def unweighted(model: Model) -> Model:
    """Return a model of observations without their clusters and weights."""
    return model.inner if isinstance(model := unclustered(model), Weighted) else model
