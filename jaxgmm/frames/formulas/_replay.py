"""A term on other values or fewer rows: the operations that its evaluation recorded, replayed in NumPy or JAX (`xp`).

NaN is missing, and truth is 1. A rule takes only the arguments that it honours, so any other gets its term refused.
"""

import ast
import math
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.frames.data import COLUMN, Operation, PanelIndex, Table
from jaxgmm.frames.formulas._syntax import SHIFTS, unalias
from jaxgmm.frames.formulas._values import Value


def _where(xp: Any, condition: Any, x: Any, y: Any) -> Any:
    return xp.where(xp.isnan(condition), np.nan, xp.where(condition != 0, x, y))


def _truth(xp: Any, x: Any) -> Any:
    return xp.where((x == 0) | (x == 1), x, np.nan)


def _clip(xp: Any, x: Any, lower: Any = None, upper: Any = None) -> Any:
    """Crossed bounds give NaN, since pandas would swap them and NumPy would not."""
    is_crossed = xp.isscalar(lower) and xp.isscalar(upper) and lower > upper
    return xp.where(is_crossed, np.nan, xp.clip(x, lower, upper))


def _lag(xp: Any, x: Any, periods: int) -> Any:
    longer = xp.pad(x, ((abs(periods), abs(periods)), (0, 0)), constant_values=np.nan)
    return longer[abs(periods) - periods :][: len(x)]


def _scale(xp: Any, x: Any, center: Any = True, scale: Any = True, ddof: float = 1) -> Any:
    x = x - (xp.nanmean(x) if center is True else center)
    spread = xp.sqrt(xp.nansum(x**2) / (xp.sum(~xp.isnan(x)) - ddof)) if scale is True else scale
    return x if scale is False else x / spread


def _poly(xp: Any, x: Any, degree: int = 1, raw: bool = False) -> list[Any]:
    """Powers, or orthonormal polynomials by the three-term recurrence."""
    basis = [0 * x, x * 0 + xp.sum(~xp.isnan(x)) ** -0.5]
    for _ in range(degree):
        raised = x * basis[-1]
        raised = raised - sum(xp.nansum(raised * earlier) * earlier for earlier in basis[-2:])
        basis.append(raised / xp.sqrt(xp.nansum(raised**2)))
    return [x**power for power in range(1, degree + 1)] if raw else basis[2:]


def _b_splines(xp: Any, x: Any, df: int | None = None, knots: Any = (), degree: int = 3) -> list[Any]:
    """By the recurrence of Cox and de Boor, without the first. Given `df`, the knots are quantiles."""
    inner = xp.nanquantile(x, np.linspace(0, 1, df - degree + 2)[1:-1]) if df else knots
    t, x = xp.pad(xp.asarray([xp.nanmin(x), *inner, xp.nanmax(x)]), degree, "edge"), x[..., None]
    is_last = np.arange(len(t) - 1) == len(t) - degree - 2  # this interval is closed
    basis = 0 * x + ((t[:-1] <= x) & xp.where(is_last, x <= t[1:], x < t[1:]))
    for d in range(1, degree + 1):
        share = (x - t[:-d]) / xp.where(t[d:] == t[:-d], np.inf, t[d:] - t[:-d])
        basis = (share * basis)[..., :-1] + ((1 - share) * basis)[..., 1:]
    return list(xp.moveaxis(basis, -1, 0)[1:])


def _level(xp: Any, x: Any, seen: np.ndarray) -> Any:
    matches = x[..., None] == seen.astype(float)
    return xp.where(matches.any(axis=-1), matches.argmax(axis=-1), np.nan)  # a new level has no coefficient


_UFUNCS = [name for name, found in vars(np).items() if isinstance(found, np.ufunc) and not found.signature]
# A function, NumPy's function and a method share the rule of their name, unless one is listed as ".name" or "np.name".
_BY_ROW: dict[str, Callable[..., Any] | None] = {
    **{name: lambda xp, *operands, ufunc=name: getattr(xp, ufunc)(*operands) for name in _UFUNCS},
    **dict.fromkeys(("map", "replace", "hashed", ".str", ".dt")),  # these work on labels, which JAX has not
    "BitAnd": lambda xp, a, b: _truth(xp, a) * _truth(xp, b),
    "BitOr": lambda xp, a, b: xp.maximum(_truth(xp, a), _truth(xp, b)),
    "BitXor": lambda xp, a, b: abs(_truth(xp, a) - _truth(xp, b)),
    "Invert": lambda xp, a: 1 - _truth(xp, a),
    "List": lambda xp, *items: list(items),
    "exp10": lambda xp, x: 10.0**x,
    "round": lambda xp, x, decimals=0: xp.round(x, decimals),
    "astype": lambda xp, x, dtype: {"int64": xp.trunc(x), "float64": x, "bool": x != 0}[np.dtype(dtype).name],
    "clip": _clip,
    "between": lambda xp, x, left, right: (left <= x) & (x <= right),
    "isin": lambda xp, x, values: xp.isin(x, xp.asarray(values)),
    "where": _where,
    ".where": lambda xp, x, cond, other=np.nan: _where(xp, cond, x, other),
    ".mask": lambda xp, x, cond, other=np.nan: _where(xp, cond, other, x),
    "select": lambda xp, conditions, choices, default=0: xp.select([met != 0 for met in conditions], choices, default),
    "notna": lambda xp, x: ~xp.isnan(x),
    "fillna": lambda xp, x, value: xp.where(xp.isnan(x), value, x),
    "nan_to_num": lambda xp, x, *, nan=0.0: xp.nan_to_num(x, nan=nan),
    "C": lambda xp, x, *contrasts, **named: x,  # "<contrast>" has the encoding
    "<level>": _level,
    "<contrast>": lambda xp, level, weights: xp.asarray(weights)[xp.nan_to_num(level).astype(int)],
    "<part>": lambda xp, basis, position: basis[position],
    "<product>": lambda xp, *factors: math.prod(factors),
}
_ACROSS_ROWS: dict[str, Callable[..., Any] | None] = {
    **dict.fromkeys((".diff", "np.diff", "np.poly")),  # not the formula's own
    **{name: lambda xp, x, *, of=name: getattr(xp, f"nan{of}")(x) for name in ("mean", "median", "min", "max", "sum")},
    "std": lambda xp, x, *, ddof=0: xp.nanstd(x, ddof=ddof),
    ".std": lambda xp, x, *, ddof=1: xp.nanstd(x, ddof=ddof),
    "var": lambda xp, x, *, ddof=0: xp.nanvar(x, ddof=ddof),
    ".var": lambda xp, x, *, ddof=1: xp.nanvar(x, ddof=ddof),
    "quantile": lambda xp, x, q=0.5: xp.nanquantile(x, q),
    "percentile": lambda xp, x, q: xp.nanpercentile(x, q),
    "center": partial(_scale, scale=False),
    "scale": _scale,
    "standardize": lambda xp, x, center=True, rescale=True, ddof=0: _scale(xp, x, center, rescale, ddof),
    "poly": _poly,
    "bs": _b_splines,
    **{name: lambda xp, x, periods=1, *, back=back: _lag(xp, x, back * periods) for name, back in SHIFTS.items()},
    "diff": lambda xp, x: x - _lag(xp, x, 1),
}
_SYNONYMS = {
    **{"Add": "add", "Sub": "subtract", "Mult": "multiply", "Div": "divide", "Pow": "power", "Mod": "mod"},
    **{"FloorDiv": "floor_divide", "USub": "negative", "UAdd": "positive", "Eq": "equal", "NotEq": "not_equal"},
    **{"Lt": "less", "LtE": "less_equal", "Gt": "greater", "GtE": "greater_equal", "Tuple": "List"},
    **{"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal", "ne": "not_equal"},
    **{"sub": "subtract", "mul": "multiply", "div": "divide", "around": "round"},
    **{"isna": "isnan", "isnull": "isnan", "notnull": "notna", "nanmean": "mean", "nanmedian": "median"},
}
_KEYWORDS = {"a_min": "lower", "min": "lower", "a_max": "upper", "max": "upper", "k": "periods", "n": "periods"}
_RULES, _ON_CALENDAR = _BY_ROW | _ACROSS_ROWS, (*SHIFTS, "diff")


def _key(step: Operation) -> str:
    bare = step.name.removeprefix("np.").removeprefix(".")
    return step.name if step.name in _RULES else _SYNONYMS.get(bare, bare)


def _is_by_row(step: Operation) -> bool:
    """Whether an operation is known to compute each row from that row alone."""
    looks_up = _key(step) in ("isin", "map", "replace") and any(isinstance(x, Operation) for x in step.arguments[1:])
    is_known = _key(step) in _BY_ROW or getattr(step.arguments[0], "name", None) in (".str", ".dt")
    return is_known and not looks_up and {"method", "limit"}.isdisjoint(step.keywords)  # as in a forward fill


def crosses_rows(step: Any, besides: Collection[str] = ()) -> bool:
    """Whether a step, or one before it, may read other rows than by a lag on the calendar or these functions."""
    if not isinstance(step, Operation) or step.name == COLUMN:
        return False
    stays = _is_by_row(step) or step.name in (*_ON_CALENDAR, *besides)
    return not stays or any(crosses_rows(earlier, besides) for earlier in step.arguments)


class Untraceable(Exception):
    """The message is the code that JAX cannot follow."""


@dataclass(frozen=True)
class Replay:
    """Values lie in rows, or on a panel's grid of periods by units, where a lag is a shift."""

    table: Table
    index: PanelIndex | None
    columns: Mapping[Hashable, Any]
    """Those that are replaced."""
    rows: Any = None
    """Marks the rows of the data, or the units of a panel, that are kept."""
    xp: Any = field(default=jnp, kw_only=True)

    def moves(self, step: Any) -> bool:
        """Whether a step reads a replaced column, or may read a row that is not kept."""
        if not isinstance(step, Operation):
            return False
        if step.name == COLUMN:
            return not self.columns.keys().isdisjoint(step.arguments)
        is_cut = crosses_rows(step) or (self.is_series and step.name in _ON_CALENDAR)
        return (self.rows is not None and is_cut) or any(map(self.moves, step.arguments))

    @property
    def is_series(self) -> bool:
        return self.index is not None and self.index.is_series

    def out_of_reach(self, step: Operation, lags: Collection[int]) -> Any:
        """Mark the cells in which a term is missing, and one of its lags reads a period that is not kept."""
        kept = self.xp.where(self._kept, 0, np.nan)
        return self.xp.isnan(sum(_lag(self.xp, kept, lag) for lag in lags)) & self.xp.isnan(self.value(step))

    def value(self, step: Any) -> Any:
        if isinstance(step, Value):
            return self._laid_out(np.asarray(step.marked, float)) if np.ndim(step.missing) else step.data
        if not isinstance(step, Operation):
            return step
        try:
            return self._operate(step) if step.result is None or self.moves(step) else self.value(step.result)
        except (TypeError, ValueError, LookupError, AttributeError):  # there is no rule, or none for these arguments
            raise Untraceable(unalias(ast.unparse(step.code)) if step.code else "it") from None

    def _operate(self, step: Operation) -> Any:
        if step.name == COLUMN:
            (name,) = step.arguments
            return self._replaced[name] if name in self.columns else self._laid_out(self.table.numbers(name))
        xp, inputs = self.xp if self.moves(step) else np, list(map(self.value, step.arguments))
        if not _is_by_row(step):  # fillna(0), say, has also filled the cells that hold no row
            inputs = [only(xp, self._kept, x) if self._is_column(x) else x for x in inputs]
        count, rule = len(inputs) - len(step.keywords), _RULES[_key(step)]
        named = {_KEYWORDS.get(name, name): x for name, x in zip(step.keywords, inputs[count:], strict=True)}
        result = rule(xp, *inputs[:count], **named)  # pyright: ignore[reportOptionalCall]
        missing = [xp.isnan(x) for x in jax.tree.leaves(inputs) if step.inherits_missing and self._is_column(x)]
        return xp.where(reduce(xp.logical_or, missing, False), np.nan, result) if self._is_column(result) else result

    @cached_property
    def _replaced(self) -> dict[Hashable, Any]:
        """What was missing stays so."""
        columns = {}
        for name in self.columns.keys() - self.table.matrices.keys():
            values = self.xp.asarray(self.columns[name], float)
            values = values.T if values.ndim == 2 else take(values, self._cells)
            columns[name] = only(self.xp, ~np.isnan(self._laid_out(self.table.numbers(name))), values)
        return columns

    @cached_property
    def _cells(self) -> np.ndarray:
        return np.arange(len(self.table)) if self.index is None else self.index.rows.T

    @cached_property
    def _kept(self) -> Any:
        if self.rows is None:
            return self._cells >= 0
        return (take(self.rows, self._cells) if self.is_series else self.rows) & (self._cells >= 0)

    def _laid_out(self, values: np.ndarray) -> np.ndarray:
        return np.where(self._cells >= 0, values[self._cells], np.nan)

    def _is_column(self, values: Any) -> bool:
        return getattr(values, "shape", None) == self._cells.shape


def take(values: Any, places: np.ndarray) -> Any:
    """Spare the gather where the values are in order already."""
    is_in_order = np.array_equal(places.T.ravel(), np.arange(values.size))
    return values.reshape(places.T.shape).T if is_in_order else values[places]


def only(xp: Any, where: Any, values: Any) -> Any:
    """Put NaN everywhere else."""
    return values if isinstance(where, np.ndarray) and where.all() else xp.where(where, values, np.nan)
