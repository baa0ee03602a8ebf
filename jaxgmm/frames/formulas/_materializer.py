"""Formulas with transformations, interactions or categories: formulaic parses and encodes them."""

import inspect
import itertools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.parser.types import Factor

from jaxgmm.frames.data import (
    COLUMN,
    INTERCEPT,
    Columns,
    Operation,
    Source,
    Table,
    as_float,
    holds_labels,
    is_numeric,
    not_a_number,
    rounding,
    show,
    warn_of_spellings,
)
from jaxgmm.frames.formulas._arithmetic import check_arithmetic
from jaxgmm.frames.formulas._expression import Interpreter
from jaxgmm.frames.formulas._functions import columns_in, formula_functions
from jaxgmm.frames.formulas._pooling import categories, check_by_row, pooled_state
from jaxgmm.frames.formulas._row_order import Order, RowOrder
from jaxgmm.frames.formulas._size import check_columns, check_formula
from jaxgmm.frames.formulas._syntax import alias, unalias
from jaxgmm.frames.formulas._values import Value

_OBJECT = np.dtype(object)  # given a mere type or name, pandas' astype silences all threads' warnings for a moment


class _Encoder(PandasMaterializer):
    """Finds the Python code of a formula already evaluated, in its context. Records how it encodes that."""

    table: Table

    @PandasMaterializer.override
    def _init(self) -> None:
        self.parts: dict[str, Any] = {}  # the step behind each column of a factor, by its label
        self.steps = {INTERCEPT: Operation(COLUMN, ())}  # and of a term

    @PandasMaterializer.override
    def _evaluate(self, expr: str, metadata: Any, spec: ModelSpec) -> tuple[Any, set[Any]]:
        value = self.context[expr]
        return pd.Series(value.marked) if _is_text(value.data) else value.data, set()

    @PandasMaterializer.override
    def _encode_evaled_factor(
        self, factor: Any, spec: ModelSpec, drop_rows: Sequence[int], reduced_rank: bool = False
    ) -> dict[str, Any]:
        """Name the levels, and pass a missing or unknown one as the first. Such rows are dealt with later.

        formulaic would warn of them, and in finding the levels it has pandas change the warning filters.
        """
        encoder, levels = factor.metadata.encoder, _levels(self, factor)
        if levels is not None and (not encoder or encoder.__qualname__.startswith("C.")):
            given = inspect.getclosurevars(encoder).nonlocals["levels"] if encoder else None  # C()'s argument
            known = _categories(spec, factor) if given is None else list(given)
            known = known or categories(self.table, factor.expr, levels) or [0]  # if all are missing
            spec.encoder_state.setdefault(factor.expr, (Factor.Kind.CATEGORICAL, {"categories": known}))
            has_unused = self.table.is_chunk and isinstance(levels.dtype, pd.CategoricalDtype)
            if not (found := levels.isin(known)).all() or has_unused:
                filled = levels.astype(_OBJECT).where(found, known[0])
                factor = factor.replace(values=FactorValues(filled, factor.metadata))
        encoded = super()._encode_evaled_factor(factor, spec, drop_rows, reduced_rank)
        value = self.context.get(factor.expr) or Value(None, step=Operation(COLUMN, [unalias(factor.expr)]))
        parts = [value.step or value] if factor.expr in encoded else _parts(value, levels, encoded.values())
        self.parts.update(zip(encoded, parts, strict=True))
        return encoded

    @PandasMaterializer.override
    def _get_columns_for_term(self, factors: list[dict[str, Any]], spec: ModelSpec, scale: float = 1) -> dict[str, Any]:
        for labels in itertools.product(*factors):
            self.steps[":".join(labels)] = Operation("<product>", [scale, *map(self.parts.get, labels)], (), True)
        return super()._get_columns_for_term(factors, spec, scale)


@dataclass(frozen=True)
class Materializer:
    table: Table
    lag: Callable[..., Any]
    row_order: RowOrder | None = None
    like: "Materializer | None" = None
    """That of a fit, whose encodings this one repeats."""

    @cached_property
    def _functions(self) -> dict[str, Any]:
        return formula_functions(self.lag)

    def evaluate(self, text: str, numeric: bool) -> Columns:
        check_formula(text)
        try:
            formula = self._parse(text)
        except ValueError:
            check_arithmetic(text, lambda _: False)  # which may know the cause
            raise
        columns, _, encoder = self._materialize(formula, numeric, {})
        check_arithmetic(text, lambda factor: _is_quantity(encoder, factor))
        return columns

    def _materialize(
        self, formula: SimpleFormula, numeric: bool, state: dict[str, Any]
    ) -> tuple[Columns, ModelSpec, _Encoder]:
        spec = self.like and self.like._materialize(formula, numeric, state)[1]
        needs = {factor.expr: self._columns_in(factor) for term in formula for factor in term.factors}
        self._check_text(needs, numeric)
        data = {alias(name): self._clean(name, False) for names in needs.values() for name in names}
        codes = (factor.expr for term in formula for factor in term.factors if factor.eval_method.value == "python")
        with np.errstate(divide="ignore", over="ignore"):  # an infinity is reported later
            evaluated = {code: self._run(code, needs[code], state) for code in dict.fromkeys(codes)}
        if not spec:  # or else the fit has fixed the columns
            looked_up = {code: data[code] for code in needs if code in data}
            check_columns(formula, looked_up | {code: value.data for code, value in evaluated.items()}, len(self.table))
        encoder = _Encoder(pd.DataFrame(data, index=self.table.frame.index, copy=False), context=evaluated)
        encoder.table = self.table
        try:
            with np.errstate(all="ignore"):
                matrix: Any = encoder.get_model_matrix(spec or formula, na_action="ignore", output="numpy")
        except OverflowError as error:
            raise ValueError("A number in the formula is past the limit of float64, which is about 1e308.") from error
        except FormulaicError as error:
            raise ValueError(unalias(str(error))) from error

        values = np.array(matrix, dtype=float, order="F").reshape(len(self.table), -1)
        variables: list[frozenset[str]] = []
        for term, _, labels in matrix.model_spec.structure:
            read = frozenset().union(*(needs[factor.expr] for factor in term.factors))
            positions = matrix.model_spec.term_indices[term]
            variables += [Source.of(read, encoder.steps[label]) for label in labels]
            for factor in term.factors:
                absent = np.broadcast_to(evaluated.get(factor.expr, Value(None)).missing, len(values))
                if (levels := _levels(encoder, factor)) is not None:  # formulaic codes a missing level as the base
                    self._check_levels(factor, levels, matrix.model_spec)
                    absent = absent | levels.isna().to_numpy()
                values[np.ix_(absent, positions)] = np.nan
        names = tuple(map(unalias, matrix.model_spec.column_names))
        return Columns(names, values, tuple(variables)), matrix.model_spec, encoder

    def _run(self, code: str, needs: frozenset[str], state: dict[str, Any]) -> Value:
        columns = {alias(name): self._clean(name, as_levels=code.startswith("C(")) for name in needs}
        error = rounding(self.table, needs)
        pooled = partial(pooled_state, self.table)
        value = Interpreter(columns, self._functions, len(self.table), state, error, pooled).run(code)
        check_by_row(self.table, code, value)
        data = getattr(value.data, "__wrapped__", value.data)
        if not isinstance(data, dict) and np.shape(data)[:1] != (len(self.table),):
            raise ValueError(
                f"{unalias(code)} does not give a value for each row. For a lag or a difference in a panel write "
                "lag(x, 1) or diff(x); otherwise build the column first."
            )

        def reordered(order: Order) -> Value:
            def lag(values: Any, periods: int = 1) -> pd.Series:
                return _take(self.lag(_take(values, np.argsort(order)), periods), order)

            moved = {name: _take(column, order) for name, column in columns.items()}
            with np.errstate(all="ignore"):
                return Interpreter(moved, formula_functions(lag), len(order), state, error).run(code)

        if self.row_order:
            self.row_order.check(code, value, reordered)
        return value

    def _check_levels(self, factor: Factor, levels: pd.Series, spec: ModelSpec) -> None:
        known = _categories(spec, factor)
        seen = known if self.table.is_chunk and known else levels.dropna().unique()
        warn_of_spellings(pd.Index(seen, name=unalias(factor.expr)), "categories")
        unseen = (levels.notna() & ~levels.isin(known or ())).to_numpy()
        if known is not None and unseen.any():
            raise ValueError(
                f"{unalias(factor.expr)} is {show(levels.iloc[unseen.argmax()])} in {self.table.row(unseen)}, which is "
                "not among the categories that have a coefficient. Recode it, or drop such rows."
            )

    @staticmethod
    def _parse(text: str) -> SimpleFormula:
        try:
            formula = Formula.from_spec(text, ordering="none")
        except (FormulaicError, SyntaxError) as error:
            raise ValueError(
                f"Cannot read {unalias(text).removeprefix('0 + ').strip()!r} as a formula: "
                f"{unalias(str(error)).splitlines()[0]} Put a column name with spaces or signs in backticks."
            ) from error
        if not isinstance(formula, SimpleFormula):
            raise ValueError(f"Cannot read {unalias(text).strip()!r}: a formula here has no parts divided by | or ~.")
        return formula

    def _columns_in(self, factor: Factor) -> frozenset[str]:
        if factor.eval_method is Factor.EvalMethod.LITERAL:
            return frozenset()
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            return frozenset([unalias(factor.expr)])
        return columns_in(factor.expr, self.table.frame.columns, self._functions)

    def _clean(self, name: str, as_levels: bool) -> pd.Series:
        """Widen numbers to float64, since x**2 overflows small integers; reduce categories to those seen."""
        column = self.table.column(name)
        if self.like and is_numeric(column) != is_numeric(self.like.table.column(name)):
            if not is_numeric(column):
                raise not_a_number(name, column)
            column = column.astype(pd.CategoricalDtype())
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column if self.table.is_chunk else column.cat.remove_unused_categories()
        if not is_numeric(column):
            return column.astype(_OBJECT) if column.dtype.kind == "O" else column
        values = as_float(column)
        if as_levels and np.isfinite(values).all() and (values % 1 == 0).all():
            values = values.astype(np.int64)
        return pd.Series(values, name=name)

    def _check_text(self, needs: Mapping[str, frozenset[str]], numeric: bool) -> None:
        """Refuse text that was meant as numbers before it becomes a dummy for each distinct value."""
        for expr, names in needs.items():
            for name in sorted(names):
                column = self.table.column(name)
                as_label = expr.startswith("C(") or re.search(
                    r"""['"]|\.(dt|str)\.|\.(astype|is(na|null)|not(na|null))\(""", expr
                )
                if not (is_numeric(column) or as_label or (holds_labels(column) and not numeric)):
                    raise not_a_number(name, column)


def _parts(factor: Value, levels: pd.Series | None, columns: Iterable[Any]) -> list[Operation]:
    """Return the step to each column of a basis, such as poly(x, 2), or of a category, where the level decides it."""
    whole, columns = factor.step or factor, list(map(np.asarray, columns))
    if levels is None:
        results = (Value.of(column, (), len(column)) for column in columns)
        return [Operation("<part>", [whole, at], (), True, result=result) for at, result in enumerate(results)]
    codes, seen = pd.factorize(levels)
    level = Operation("<level>", [whole, np.asarray(seen)], (), True, result=Value(codes, codes < 0))
    examples = np.zeros(len(seen) + 1, int)  # a row with each level, and one for those that have none
    examples[codes] = np.arange(len(codes))
    return [Operation("<contrast>", [level, column[examples]], (), True) for column in columns]


def _take(values: Any, order: Order) -> pd.Series:
    return pd.Series(values).iloc[order].reset_index(drop=True)


def _is_text(data: Any) -> bool:
    return type(data) in (pd.Series, np.ndarray) and data.ndim == 1 and data.dtype.kind in "OU"


def _is_quantity(encoder: _Encoder, factor: Factor) -> bool:
    """Whether a factor is one column of numbers, and no dummy."""
    evaluated = encoder.factor_cache.get(factor.expr)
    if evaluated is None or evaluated.metadata.kind is not Factor.Kind.NUMERICAL:
        return False
    values = np.asarray(getattr(evaluated.values, "__wrapped__", evaluated.values))
    return values.ndim == 1 and not (np.isin(values, (0, 1)) | pd.isna(values)).all()


def _levels(materializer: PandasMaterializer, factor: Factor) -> pd.Series | None:
    """Return a categorical factor's values, or None for any other factor."""
    evaluated = materializer.factor_cache.get(factor.expr)
    if evaluated is None or evaluated.metadata.kind is not Factor.Kind.CATEGORICAL:
        return None
    return pd.Series(getattr(evaluated.values, "__wrapped__", evaluated.values))


def _categories(spec: ModelSpec, factor: Factor) -> list[Any] | None:
    """Return the levels with which a factor has been encoded, if it has."""
    return spec.encoder_state.get(factor.expr, (None, {}))[1].get("categories")
