"""The labelled result of a count panel, with its average partial effects."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxgmm.core import EstimationError, Fit, warn
from jaxgmm.frames.data import MAX_CELLS, Columns, suggestion
from jaxgmm.frames.families.counts._checks import count_panel_of
from jaxgmm.frames.families.counts._refit import CountPanelRefit, Values
from jaxgmm.frames.formulas import Evaluator
from jaxgmm.frames.panels import PanelResult
from jaxgmm.frames.results import TIDY_COLUMNS, NewPanelRows, as_frame, mean_by_unit
from jaxgmm.inference import Tidy
from jaxgmm.runtime import row_by_row


def _parts(x: Float[Array, "n k"], fit: Fit) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    h0, h1 = count_panel_of(fit.model).parts(fit.params, x[:, None])
    return h0[:, 0], h1[:, 0]


@dataclass(frozen=True, repr=False, eq=False)
class CountPanelResult(PanelResult):
    """A fitted panel with a multiplicative effect. Its residuals are u = (y − h0) / h1."""

    _regressors: Columns
    _kind = CountPanelRefit

    def predict(self, data: Any = None) -> pd.Series:
        """Return h0 + h1 ū for each row of `data`, by default the fit's own, where ū is the unit's mean residual.

        Lags are read from `data`, so this looks one period ahead. A missing regressor gives NaN.
        """
        rows = NewPanelRows.of_panel(self._origin, self._index, data)
        x = rows.regressors(self._regressors.names)
        fitted_x, complete = np.asarray(self._panel.regressors), np.asarray(self._panel.complete)
        if fitted_x.shape[2] > x.shape[1]:  # each period's dummies, as the model has centred them
            dummies = fitted_x[complete.argmax(axis=0), np.arange(complete.shape[1]), x.shape[1] :]
            known = rows.in_periods(self._periods)[:, None]
            x = np.hstack([x, np.where(known, dummies.take(rows.period, axis=0, mode="clip"), np.nan)])
        h0, h1 = row_by_row(self._fitted.settings.dtype, _parts, x, fit=self._fit)
        return rows.labelled(h0 + h1 * rows.unit_effects(mean_by_unit(self.residuals())))

    def partial_effects(self, *, where: Any = None, by: Hashable = None, level: float = 0.95) -> pd.DataFrame:
        """Return the average derivative of the outcome by each regressor, in the columns of `tidy()`.

        The other regressors and u stay fixed, so this is the effect within the period. The errors allow for
        both the sampling of units and the estimation of the parameters.

        Args:
            where: the rows to average over: a condition such as "size > 10", or a flag for each row of the data.
            by: a column, for an average at each of its values; the time column gives one for each period.
        """
        table = self._numbers.partial_effects(where=where, by=by, level=level)
        if pair := _related(self._regressors):
            warn(
                f"{pair[0]} and {pair[1]} are built from the same variable, but each derivative holds the other "
                "term fixed. For the variable's own effect, change both terms in discrete_effect()."
            )
        return _labelled(table, by)

    def discrete_effect(
        self, to: Values, base: Values | None = None, *, where: Any = None, by: Hashable = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return the average change in the outcome when regressors move from `base` to `to`, and u stays fixed.

        Both map regressors to numbers, or to expressions in the data such as "x + 1". A regressor that is not
        named keeps its observed value. `where` and `by` are as in `partial_effects`.
        """
        return _labelled(self._numbers.discrete_effect(to, base, where=where, by=by, level=level), by)

    def _evaluate(self, expression: str) -> Columns:
        evaluator = Evaluator(self._fitted.about.rows.table, self._index.lag)
        term = expression if expression in evaluator.table.frame.columns else f"I(1.0 * ({expression}))"
        return evaluator.variables([term], numeric=True)

    def _regressors_at(self, values: Values, subsets: Bool[np.ndarray, "N T subsets"]) -> Float[np.ndarray, "N T k"]:
        if not isinstance(values, Mapping):
            raise TypeError(f"to and base must be dicts such as {{'x': 1}}, not {values!r}.")
        x, names = np.full((*self._cells.shape, self._panel.regressors.shape[2]), np.nan), self._regressors.names
        for name, value in values.items():
            if name not in names:
                raise ValueError(f"There is no regressor {name!r}. {suggestion(name, names, 'regressors')}")
            if not isinstance(value, Real | str):
                raise TypeError(f"The value for {name} must be a number or an expression, not {value!r}.")
            x[..., names.index(name)] = (
                self._evaluate(value).values[self._cells, 0] if isinstance(value, str) else value
            )
            if not np.isfinite(x[subsets.any(axis=2), names.index(name)]).all():
                raise ValueError(f"{name} = {value} is missing or infinite in some rows. Leave them out with where=.")
        return x

    def _flags(self, where: Any) -> Bool[np.ndarray, " n"]:
        labels = self._fitted.about.rows.table.labels
        if isinstance(where, pd.Series) and not where.index.equals(labels):
            raise ValueError("The index of where differs from that of the data. Build it from the data as fitted.")
        flags = self._evaluate(where).values[:, 0] if isinstance(where, str) else np.asarray(where)
        if flags.shape != (len(labels),) or not np.isin(flags[~pd.isna(flags)], (0, 1)).all():
            raise ValueError(f"where must be a condition, or True or False for each of {len(labels):,} rows of data.")
        return np.where(pd.isna(flags), False, flags).astype(bool)

    def _subsets(self, where: Any, by: Hashable) -> tuple[Bool[np.ndarray, "N T subsets"], pd.Index | None]:
        """Mark the cells of each average: complete ones, of the units in the fit."""
        if not self.converged:
            raise EstimationError("The fit did not converge, so there is no estimate to compute effects from.")
        table, cells = self._fitted.about.rows.table, self._exists("level")
        if where is not None:
            cells = cells & self._flags(where)[self._cells]
        if not cells.any():
            raise ValueError("where selects none of the rows that the fit used.")
        if by is None:
            return cells[..., None], None
        codes, labels = table.codes(by, np.isin(np.arange(len(table)), self._cells[cells]))
        if len(labels) * max(self._cells.size, len(labels) * len(self._regressors.names) ** 2) > MAX_CELLS // 10:
            raise ValueError(f"Column {by!r} has {len(labels):,} values, too many to average by. Group them first.")
        return cells[..., None] & (codes[self._cells, None] == np.arange(len(labels))), labels

    def _advice(self) -> list[str]:
        feedback = self.params.iloc[: count_panel_of(self._fit.model).feedback]
        notes = {
            "A feedback coefficient is negative, so the mean can be too. Weak instruments bias it downwards; try "
            "stationary or ahn_schmidt, and report confidence_set().": (feedback < 0).any(),
            "The feedback coefficients sum to 1 or more, so the outcome is not stationary.": feedback.sum() >= 1,
        }
        return [*super()._advice(), *(note for note, applies in notes.items() if applies)]


def _labelled(table: Tidy, by: Hashable) -> pd.DataFrame:
    frame = as_frame(table, TIDY_COLUMNS)
    if not np.isfinite(frame[["estimate", "std_error"]].to_numpy()).all():
        raise EstimationError(
            "The effects or their errors are not finite: h0 or h1 overflows or is undefined at these values, or "
            "clustering in several ways gives a negative variance. Choose other values, or cluster one way."
        )
    return frame if by is None else frame.rename_axis([by, None])


def _related(regressors: Columns) -> tuple[str, str] | None:
    """Find two terms that share a variable, other than its lags or its levels as a category."""
    stems = [
        re.sub(r"^(?:lag|lead)\((.*), -?\d+\)$", r"\1", re.sub(r"\[[^\]]*\]", "", name)) for name in regressors.names
    ]
    for a, b in combinations(range(len(stems)), 2):
        if stems[a] != stems[b] and regressors.variables[a] & regressors.variables[b]:
            return regressors.names[a], regressors.names[b]
    return None
