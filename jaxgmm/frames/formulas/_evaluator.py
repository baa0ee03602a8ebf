"""Formulas, evaluated to named columns with NaN where a value is missing."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxgmm.core import check_limit
from jaxgmm.frames.data import INTERCEPT, Columns, PanelIndex, Table, TimeStep, as_float, is_numeric, lag_of, steadied
from jaxgmm.frames.formulas._dialects import refuse_foreign_syntax
from jaxgmm.frames.formulas._row_order import RowOrder
from jaxgmm.frames.formulas._syntax import (
    alias,
    blank_python,
    expand_lags,
    plain_terms,
    split_at_tilde,
    unalias,
    with_aliases,
    with_computed_outcome,
)


def _needs_panel(*_: object) -> None:
    raise ValueError(
        "lag(), lead() and diff() need a calendar. Name the column of times as time=, with unit= in a panel."
    )


@dataclass(frozen=True)
class Evaluator:
    """Evaluates formulas on one table. `lag` is the panel's, if there is one."""

    table: Table
    lag: Callable[..., Any] = _needs_panel
    like: "Evaluator | None" = None
    """That of a fit, whose data then fix the categories, and the state of transformations such as center()."""
    row_order: RowOrder | None = None

    @staticmethod
    def of(table: Table, cluster: Hashable) -> "Evaluator":
        """For a model of observations, which follows the table's calendar if it has one."""
        if table.index is None:
            return Evaluator(table, row_order=RowOrder.of_clusters(table, cluster))
        return Evaluator(table, table.index.lag, row_order=RowOrder.of_panel(table.index))

    def prepare(self, formula: str) -> str:
        """Make a formula fit for formulaic."""
        if not isinstance(formula, str):
            raise TypeError(f"A formula must be a string, not {type(formula).__name__}.")
        formula = with_computed_outcome(with_aliases(formula, self.table.frame.columns))
        refuse_foreign_syntax(formula, self.table.frame.columns)
        return formula

    def equation(self, formula: str) -> tuple[Columns, Columns]:
        """Evaluate `y ~ terms` to the outcome and the regressors."""
        left, tilde, right = split_at_tilde(self.prepare(formula))
        if "~" in blank_python(right) and "[" in right:
            raise ValueError(
                "Instruments in brackets are for iv. dynamic_panel and count_panel take instruments=, where IVStyle "
                "holds outside ones; the other panel estimators have none."
            )
        if not tilde or "~" in blank_python(right) or not left.strip():
            raise ValueError(f"The formula must have the form 'y ~ x1 + x2', but is {unalias(formula)!r}.")
        outcome = self._evaluate(f"0 + {left}", numeric=True)
        if len(outcome.names) != 1:
            raise ValueError(f"The formula needs one outcome, but has {list(outcome.names)}. For a sum, use I(a + b).")
        regressors = self._evaluate(right)
        if outcome.names[0] in regressors.names:
            raise ValueError(f"The outcome {outcome.names[0]} is also a regressor. Remove it, or start its lags at 1.")
        return outcome, regressors

    def terms(self, formula: str) -> Columns:
        """Evaluate a right-hand side, with an intercept unless it has `0 +`."""
        return self._evaluate(self.prepare(formula))

    def variables(self, names: Sequence[str], *, numeric: bool = False) -> Columns:
        """Evaluate column names or terms, with no intercept. A column's own name needs no backticks."""
        terms = [alias(name) if name in self.table.frame.columns else self.prepare(name) for name in names]
        terms = [f"({term})" if "-" in blank_python(term) else term for term in terms]  # none removes another
        return self._evaluate(" + ".join(["0", *terms]), numeric)

    def _evaluate(self, text: str, numeric: bool = False) -> Columns:
        text = expand_lags(text)
        columns = self._plain(text)
        if columns is None or (self.like and self.like._plain(text) is None):
            from jaxgmm.frames.formulas._materializer import Materializer

            like = self.like and Materializer(self.like.table, self.like.lag)
            columns = Materializer(self.table, self.lag, self.row_order, like).evaluate(text, numeric)
        names, values, _ = columns
        for name, own, used in zip(names, values.T, columns.variables, strict=True):
            if name == INTERCEPT and used and (own != 1).any():
                raise ValueError(f"The column {INTERCEPT!r} has the name of the constant term. Rename it.")
        if (infinite := np.isinf(values)).any():
            column = infinite.any(axis=0).argmax()
            raise ValueError(
                f"{names[column]} is not finite: it is {values[infinite[:, column], column][0]} in "
                f"{self.table.row(infinite[:, column])}. Correct the value, or set it to NaN if it is missing."
            )
        units = self.row_order
        return columns if units is None or units.period is None else steadied(columns, units.group, self.table)

    def _plain(self, text: str) -> Columns | None:
        """Read a sum of numeric columns and their lags. formulaic would take longer over it than a small fit does."""
        if (parsed := plain_terms(text)) is None:
            return None
        intercept, terms = parsed
        check_limit("columns", len(terms), "The number of terms in the formula")
        data = {name: self.table.column(name) for name in dict.fromkeys(name for name, _ in terms.values())}
        if not all(map(is_numeric, data.values())) or INTERCEPT in terms:
            return None
        numbers = {name: as_float(column) for name, column in data.items()}
        variables: dict[str, frozenset[str]] = {INTERCEPT: frozenset()} if intercept else {}
        values = np.ones((len(self.table), len(variables) + len(terms)), order="F")
        for term, (name, lag) in terms.items():
            values[:, len(variables)] = self.lag(numbers[name], lag) if lag else numbers[name]
            variables[term] = lag_of(frozenset([name]), lag)
        return Columns(tuple(variables), values, tuple(variables.values()))


def read_panel(
    formula: str, data: Any, unit: Hashable, time: Hashable, time_step: TimeStep, consecutive: bool = True
) -> tuple[Evaluator, PanelIndex, Columns, Columns]:
    """Index the data as a panel. Also return the formula's outcome and regressors."""
    table = Table.of(data)
    index = PanelIndex.read(table, unit, time, time_step, consecutive)
    evaluator = Evaluator(table, index.lag, row_order=RowOrder.of_panel(index))
    return evaluator, index, *evaluator.equation(formula)
