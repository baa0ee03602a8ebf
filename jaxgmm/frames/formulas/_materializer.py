"""Formulas with transformations, interactions or categories, evaluated by formulaic."""

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform
from formulaic.utils.variables import get_required_variables

from jaxgmm.frames.data import Columns, Table, as_float, is_numeric, not_a_number, plain, show
from jaxgmm.frames.formulas._syntax import alias, unalias


@stateful_transform
def _center(values: Any, _state: dict[str, Any]) -> Any:
    if not _state:
        _state.update(mean=np.nanmean(values))
    return values - _state["mean"]


@stateful_transform
def _scale(values: Any, _state: dict[str, Any]) -> Any:
    if not _state:
        _state.update(mean=np.nanmean(values), sd=np.nanstd(values, ddof=1))
    return (values - _state["mean"]) / _state["sd"]


@dataclass(frozen=True)
class Materializer:
    table: Table
    lag: Callable[..., Any]
    like: "Materializer | None" = None
    """That of a fit, whose encodings this one repeats."""

    @property
    def _functions(self) -> Mapping[str, Callable[..., Any]]:
        def diff(values: Any) -> Any:
            return values - self.lag(values, 1)

        # formulaic's lag shifts rows, and its center and scale turn one missing value into a column of them.
        return {"lag": self.lag, "diff": diff, "center": _center, "scale": _scale}

    def evaluate(self, text: str, numeric: bool) -> Columns:
        return self._materialize(self._parse(text), numeric)[0]

    def _materialize(self, formula: SimpleFormula, numeric: bool) -> tuple[Columns, ModelSpec]:
        spec = self.like and self.like._materialize(formula, numeric)[1]
        needs = {factor.expr: self._columns_in(factor) for term in formula for factor in term.factors}
        self._check_text(needs, numeric)
        as_levels = {name for expr, names in needs.items() if expr.startswith("C(") for name in names}
        data = {alias(name): self._clean(name, name in as_levels) for names in needs.values() for name in names}
        frame = pd.DataFrame(data, index=self.table.frame.index, copy=False)
        materializer = PandasMaterializer(frame, context=self._functions)
        try:
            with np.errstate(divide="ignore", over="ignore"), warnings.catch_warnings():  # both are reported later
                warnings.simplefilter("ignore", DataMismatchWarning)
                warnings.filterwarnings("ignore", "Constructing a Categorical")
                matrix: Any = materializer.get_model_matrix(spec or formula, na_action="ignore", output="numpy")
        except FormulaicError as error:
            raise ValueError(unalias(str(error))) from error

        values = np.array(matrix, dtype=float, order="F").reshape(len(frame), -1)
        variables: list[frozenset[str]] = []
        for term, positions in matrix.model_spec.term_indices.items():
            variables += [frozenset().union(*(needs[factor.expr] for factor in term.factors))] * len(positions)
            for factor in term.factors:  # formulaic codes a missing level as the base level
                levels = _levels(materializer, factor)
                if levels is not None:
                    self._check_levels(factor, levels, matrix.model_spec)
                    values[np.ix_(levels.isna(), positions)] = np.nan
        names = tuple(map(unalias, matrix.model_spec.column_names))
        return Columns(names, values, tuple(variables)), matrix.model_spec

    def _check_levels(self, factor: Factor, levels: pd.Series, spec: ModelSpec) -> None:
        known = spec.encoder_state.get(factor.expr, (None, {}))[1].get("categories")
        if known is not None and (unseen := (levels.notna() & ~levels.isin(known)).to_numpy()).any():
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
        names = set()
        for variable in get_required_variables(factor.expr):
            name = unalias(variable.root)
            is_function = variable == variable.root and variable.Role.CALLABLE in variable.roles
            is_builtin = name in TRANSFORMS and name not in self.table.frame.columns
            if not is_function and not is_builtin:
                names.add(name)
        return frozenset(names)

    def _clean(self, name: str, as_levels: bool) -> pd.Series:
        """Widen numbers to float64, since x**2 overflows small integers; reduce categories to those seen."""
        column = self.table.column(name)
        if self.like and is_numeric(column) != is_numeric(self.like.table.column(name)):
            if not is_numeric(column):
                raise not_a_number(name, column)
            column = column.astype("category")
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.remove_unused_categories()
        if not is_numeric(column):
            return column.astype(object) if column.dtype.kind == "O" else column
        values = as_float(column)
        if as_levels and np.isfinite(values).all() and (values % 1 == 0).all():
            values = values.astype(np.int64)
        return pd.Series(values, name=name)

    def _check_text(self, needs: Mapping[str, frozenset[str]], numeric: bool) -> None:
        """Refuse text that was meant as numbers before it becomes a dummy for each distinct value."""
        for expr, names in needs.items():
            for name in sorted(names):
                column = self.table.column(name)
                as_label = expr.startswith("C(") or re.search(r"""['"]|\.dt\.|\.astype\(""", expr)
                if not (is_numeric(column) or as_label or (_is_categorical(column) and not numeric)):
                    raise not_a_number(name, column)


def _is_categorical(column: pd.Series) -> bool:
    """Whether a column that is not numeric is plainly made of labels."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if pd.api.types.infer_dtype(column) != "string":
        return False
    distinct = pd.Series(plain(column).dropna().unique()).astype(str)
    return bool(distinct.str.fullmatch(r"\s*[-+$€£]?[\d.,]*\d[\d.,]*(e[-+]?\d+)?%?\s*").mean() < 0.5)


def _levels(materializer: PandasMaterializer, factor: Factor) -> pd.Series | None:
    """Return a categorical factor's values, or None for any other factor."""
    evaluated = materializer.factor_cache.get(factor.expr)
    if evaluated is None or evaluated.metadata.kind is not Factor.Kind.CATEGORICAL:
        return None
    return pd.Series(getattr(evaluated.values, "__wrapped__", evaluated.values))
