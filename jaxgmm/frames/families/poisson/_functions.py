"""The user's functions in a Poisson panel: of an observation for μ, and of a unit for the effect's moments."""

from typing import Any

import numpy as np

from jaxgmm.frames.data import Columns, Table
from jaxgmm.frames.families.poisson._sample import Layout
from jaxgmm.frames.formulas import Evaluator
from jaxgmm.frames.functions import Function, UserFunction
from jaxgmm.models.poisson import EffectModel

EffectSpecification = str | tuple[Function, Any] | None


def _read(role: str, function: Function, start: Any, terms: Columns, table: Table) -> tuple[UserFunction, Columns]:
    """Also return the formula's terms and the data's columns that it reads."""
    if not callable(function) or start is None:
        raise TypeError(f"{role} needs a function of (parameters, data), and the parameters' starting values.")
    user = UserFunction.read(role, function, start, with_terms(table, terms), "float64")
    built_from = dict(zip(terms.names, terms.variables, strict=True))
    variables = tuple(built_from.get(name, frozenset([name])) for name in user.columns)
    return user, Columns(tuple(user.columns), np.column_stack(list(user.columns.values())).astype(float), variables)


def with_terms(table: Table, terms: Columns) -> Table:
    """Return what a user's function may read: the data's columns, and the formula's terms by name."""
    return Table(table.frame.assign(**dict(zip(terms.names, terms.values.T, strict=True))), table.labels)


def read_mean(function: Function, start: Any, terms: Columns, table: Table) -> tuple[UserFunction, Columns]:
    mean, columns = _read("mean", function, start, terms, table)
    if unread := [name for name in terms.names if name not in columns.names]:
        raise ValueError(f"The mean function does not read obs[{unread[0]!r}]. Use it, or remove it from the formula.")
    return mean, columns


def read_effect_model(
    role: str, specification: EffectSpecification, terms: Columns, evaluator: Evaluator, layout: Layout
) -> EffectModel | None:
    """Return the model with what it reads in every cell, still to be averaged within units."""
    if specification is None:
        return None
    if isinstance(specification, str):
        columns, function, start = evaluator.terms(specification).without_intercept(), None, None
    elif isinstance(specification, tuple) and len(specification) == 2:
        user, columns = _read(role, *specification, terms, evaluator.table)
        function, start = user.on_row, user.start
    else:
        raise TypeError(f"{role} must be terms, such as 'x + z', or a pair (function, start), not {specification!r}.")
    if not columns.names:
        return None
    present = layout.cells >= 0
    values = columns.values[layout.cells[present]]
    if not (finite := np.isfinite(values).all(axis=0)).all():
        name, column = columns.names[finite.argmin()], columns.values[:, finite.argmin()]
        row = evaluator.table.row(layout.marks(present, len(column)) & ~np.isfinite(column))
        raise ValueError(f"{role} reads {name}, which is missing or infinite in {row}. Fill it in, or drop the row.")
    return EffectModel(layout.input(columns), function, start)  # pyright: ignore[reportArgumentType]


def describe_effect_model(specification: EffectSpecification) -> str:
    if specification is None:
        return "constant"
    return (
        f"log-linear in the unit means of {specification}" if isinstance(specification, str) else "the user's function"
    )
