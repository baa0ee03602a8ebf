"""How a dynamic panel's instruments are declared, and the set that it gets by default."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, get_args

import numpy as np

from jaxgmm.core import check_choice
from jaxgmm.frames.data._columns import Columns
from jaxgmm.frames.fitting._options import check_count
from jaxgmm.frames.formulas._evaluator import Evaluator
from jaxgmm.models.linear import Block, Equation, GMMBlock, IVBlock, check_lags, sargan_lags


def _check_names(style: str, names: Sequence[object]) -> None:
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(f"{style} takes one or more column names or terms, as in {style}('x', 'lag(w, 1)').")


@dataclass(frozen=True, init=False)
class GMMStyle:
    """Lags of variables as instruments, a column for each period and lag; xtabond2's gmm().

    Args:
        *names: columns, or terms such as "np.log(x)".
        lags: the first and last lag for the transformed equation; None takes all. Under both transformations
            the first valid lag is 2 for an endogenous variable and 1 for a predetermined one. In a system the
            level equation gets the difference at lag first − 1.
        collapse: one column for each lag, across periods.
        equation: "both"; "diff" to leave the level equation out; or "level", where `lags` then counts lags of
            the differences.
    """

    __module__ = "jaxgmm.frames._styles"  # as pickles name it
    names: tuple[str, ...]
    lags: tuple[int, int | None]
    collapse: bool
    equation: Equation

    def __init__(
        self,
        *names: str,
        lags: tuple[int, int | None] = (2, None),
        collapse: bool = False,
        equation: Equation = "both",
    ):
        _check_names("GMMStyle", names)
        check_lags(lags)
        check_choice("collapse", collapse, (False, True))
        check_choice("equation", equation, get_args(Equation))
        vars(self).update(names=names, lags=tuple(lags), collapse=bool(collapse), equation=equation)


@dataclass(frozen=True, init=False)
class IVStyle:
    """Variables as standard instruments, one column each; xtabond2's iv().

    Args:
        *names: columns or terms. A row in which one is missing is not used.
        equation: "both" stacks the transformed variable above its level in one column; "diff" or "level" keeps
            that half alone.
    """

    __module__ = "jaxgmm.frames._styles"  # as pickles name it
    names: tuple[str, ...]
    equation: Equation

    def __init__(self, *names: str, equation: Equation = "both"):
        _check_names("IVStyle", names)
        check_choice("equation", equation, get_args(Equation))
        vars(self).update(names=names, equation=equation)


class Group(NamedTuple):
    """A declared set of instruments with its values."""

    style: GMMStyle | IVStyle
    columns: Columns

    def block(self, values: np.ndarray) -> Block:
        style = self.style
        if isinstance(style, GMMStyle):
            return GMMBlock(values, style.lags, style.collapse, style.equation)
        return IVBlock(values, style.equation)

    @property
    def label(self) -> str:
        style, details = self.style, []
        if isinstance(style, GMMStyle):
            first, last = style.lags
            details = [
                f"lags {first}{'+' if last is None else f' to {last}'}",
                *["collapsed"] * style.collapse,
            ]
        details += [f"{style.equation} only"] * (style.equation != "both")
        kind = "gmm" if isinstance(style, GMMStyle) else "iv"
        return f"{kind}({'; '.join([', '.join(style.names), *details])})"


def declared_groups(styles: Sequence[GMMStyle | IVStyle], evaluator: Evaluator) -> list[Group]:
    listed: list[Any] = [styles] if isinstance(styles, GMMStyle | IVStyle | str) else list(styles)
    for style in listed:
        if not isinstance(style, GMMStyle | IVStyle):
            raise TypeError(f"instruments must be a list of GMMStyle and IVStyle, but holds {style!r}.")
    return [Group(style, evaluator.variables(style.names)) for style in listed]


def default_groups(
    outcome: Columns,
    regressors: Columns,
    evaluator: Evaluator,
    first_lags: dict[str, int],
    max_lags: int | None,
    collapse: bool,
) -> list[Group]:
    """Instrument the outcome's lags and the named variables GMM-style, and every other regressor by itself.

    `first_lags` maps each named variable to its first valid lag. A regressor counts as built from a variable if
    it uses every column that the variable does.
    """
    if max_lags is not None:
        check_count("max_lags", max_lags, 1)
    groups, exogenous = [], np.ones(len(regressors.names), bool)
    named = [(name, lag, evaluator.variables([name])) for name, lag in first_lags.items()]
    for name, first, columns in [(outcome.names[0], 2, outcome), *named]:
        built_from = regressors.built_from(columns)
        if columns is not outcome and not built_from.any():
            raise ValueError(f"{name!r} is named as endogenous or predetermined, but no regressor uses it.")
        if built_from.any():
            lags = (first, None if max_lags is None else first + max_lags - 1)
            groups.append(Group(GMMStyle(name, lags=lags, collapse=collapse), columns))
        exogenous &= ~built_from
    if not groups and (collapse or max_lags is not None):
        raise ValueError("max_lags and collapse need a lag of the outcome, or endogenous or predetermined regressors.")
    if exogenous.any():
        columns = regressors.select(exogenous)
        groups.append(Group(IVStyle(*columns.names), columns))
    return groups


def limit_by_sargan(groups: Sequence[Group], units: int) -> list[Group]:
    """Give the GMM-style groups the lags that Sargan's rule allows them together."""
    depth = sargan_lags(units, sum(len(columns.names) for style, columns in groups if isinstance(style, GMMStyle)))

    def limited(style: GMMStyle) -> GMMStyle:
        lags = style.lags[0], style.lags[0] + depth - 1
        return GMMStyle(*style.names, lags=lags, collapse=style.collapse, equation=style.equation)

    return [Group(limited(style) if isinstance(style, GMMStyle) else style, columns) for style, columns in groups]
