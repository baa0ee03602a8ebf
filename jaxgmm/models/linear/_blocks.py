"""Which instruments a dynamic panel has, and in which rows. This follows from shapes alone.

A unit has T transformed rows and, in a system, T level rows below them.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple, get_args

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxgmm.core import check_choice

Equation = Literal["both", "diff", "level"]


class GMMBlock(eqx.Module):
    """GMM-style instruments: lags of `values`, shaped (N, T) or (N, T, variables), NaN where missing.

    The transformed row at t gets the values at t − a … t − b for `lags` (a, b); b = None takes them all.
    In a system the level row at t also gets the difference at t − a + 1. With `equation="level"`, level rows
    alone get the differences at t − a … t − b. There is a column for each period and lag, or if `collapse`
    for each lag. `level_lag` replaces a − 1, and `passthru` gives the level rows values rather than differences.
    """

    values: Float[ArrayLike, "N T ..."]
    lags: tuple[int, int | None] = eqx.field(static=True, default=(2, None))
    collapse: bool = eqx.field(static=True, default=False)
    equation: Equation = eqx.field(static=True, default="both")
    level_lag: int | None = eqx.field(static=True, default=None)
    passthru: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        check_lags(self.lags)
        check_choice("equation", self.equation, get_args(Equation))


class IVBlock(eqx.Module):
    """Standard instruments: a column for each variable, its transformed values above its levels.

    `equation` may keep just one half. A period in which a value is NaN is left out of the estimation, unless
    `zero_if_missing` puts zeros in the rows that need the value. With `passthru` nothing is transformed.
    """

    values: Float[ArrayLike, "N T ..."]
    equation: Equation = eqx.field(static=True, default="both")
    passthru: bool = eqx.field(static=True, default=False)
    zero_if_missing: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        check_choice("equation", self.equation, get_args(Equation))


Block = GMMBlock | IVBlock


def check_lags(lags: object) -> None:
    match lags:
        case (int() | np.integer(), None):
            return
        case (int() | np.integer() as first, int() | np.integer() as last) if first <= last:
            return
    raise ValueError(f"lags must be (first, last) with first ≤ last, or (first, None) for all, not {lags!r}.")


def is_required(block: Block) -> bool:
    """Whether a missing value costs rows, rather than counting as zero."""
    return isinstance(block, IVBlock) and not block.zero_if_missing


def variable_count(block: Block) -> int:
    return math.prod(np.shape(block.values)[2:])


class Column(NamedTuple):
    """An instrument: in each of `rows` it holds the variable's value from `lag` rows earlier."""

    block: int
    variable: int
    rows: range
    lag: int


def _spans(block: Block, periods: int, system: bool, presample: int) -> Iterator[tuple[range, int]]:
    """Yield the rows and the lag of each instrument that one variable would give if collapsed."""
    transformed, levels = block.equation != "level", system and block.equation != "diff"
    if isinstance(block, IVBlock):
        yield range(presample + 1 if transformed else periods + presample, periods * (1 + levels)), 0
        return
    first, last = block.lags
    lags = range(max(first, -periods), periods if last is None else min(last + 1, periods))
    for lag in lags if transformed else ():
        yield range(max(presample + 1, lag), periods + min(lag, 0)), lag
    level_lags = lags if block.equation == "level" else [first - 1 if block.level_lag is None else block.level_lag]
    for lag in level_lags if levels else ():
        yield range(periods + max(presample, lag if block.passthru else lag + 1), 2 * periods + min(lag, 0)), lag


def _is_split(block: Block) -> bool:
    return isinstance(block, GMMBlock) and not block.collapse


def column_count(blocks: Sequence[Block], periods: int, system: bool, presample: int) -> int:
    """Count the columns without listing them."""
    return sum(
        variable_count(block) * (len(rows) if _is_split(block) else bool(rows))
        for block in blocks
        for rows, _ in _spans(block, periods, system, presample)
    )


def plan_columns(blocks: Sequence[Block], periods: int, system: bool, presample: int) -> list[Column]:
    """List the columns in the order of the moments: those with one row first."""
    columns = [
        Column(number, variable, part, lag)
        for number, block in enumerate(blocks)
        for variable in range(variable_count(block))
        for rows, lag in _spans(block, periods, system, presample)
        for part in ([range(row, row + 1) for row in rows] if _is_split(block) else [rows])
        if part
    ]
    return sorted(columns, key=lambda column: len(column.rows) > 1)
