"""How a dynamic panel's instruments are declared, and the set that it gets by default."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, get_args

import numpy as np

from jaxgmm.core import check_choice
from jaxgmm.former import keeps_stored_name
from jaxgmm.frames.data import Columns, PanelIndex, noted
from jaxgmm.frames.fitting import as_list, check_switches, read_count
from jaxgmm.frames.formulas import Evaluator, stored_lags
from jaxgmm.models.linear import Block, Equation, GMMBlock, IVBlock, check_lags, is_required


def _check_names(style: str, names: Sequence[object]) -> None:
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(f"{style} takes one or more column names or terms, as in {style}('x', 'lag(w, 1)').")


@keeps_stored_name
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
        level_lag: with both equations, another lag for the level equation's difference.
        passthru: with `equation="level"`, use the values rather than their differences.
    """

    names: tuple[str, ...]
    lags: tuple[int, int | None]
    collapse: bool
    equation: Equation
    level_lag: int | None = None
    passthru: bool = False

    def __init__(
        self,
        *names: str,
        lags: tuple[int, int | None] = (2, None),
        collapse: bool = False,
        equation: Equation = "both",
        level_lag: int | None = None,
        passthru: bool = False,
    ):
        _check_names("GMMStyle", names)
        check_lags(lags)
        check_switches(collapse=collapse, passthru=passthru)
        check_choice("equation", equation, get_args(Equation))
        if level_lag is not None and (equation != "both" or not isinstance(level_lag, int | np.integer)):
            raise ValueError("level_lag must be a whole number, and is for equation='both'. Otherwise use lags.")
        if passthru and equation != "level":
            raise ValueError("passthru is for equation='level'. The transformed equation has the values already.")
        vars(self).update(names=names, lags=tuple(lags), collapse=bool(collapse), equation=equation)
        vars(self).update(level_lag=level_lag, passthru=bool(passthru))


@keeps_stored_name
@dataclass(frozen=True, init=False)
class IVStyle:
    """Variables as standard instruments, one column each; xtabond2's iv().

    Args:
        *names: columns or terms. A row in which one is missing is not used.
        equation: "both" stacks the transformed variable above its level in one column; "diff" or "level" keeps
            that half alone.
        passthru: do not transform it, so that the transformed equation too gets its level.
        zero_if_missing: keep the rows that need a missing value, with an instrument of zero; xtabond2's mz.
    """

    names: tuple[str, ...]
    equation: Equation
    passthru: bool = False
    zero_if_missing: bool = False

    def __init__(self, *names: str, equation: Equation = "both", passthru: bool = False, zero_if_missing: bool = False):
        _check_names("IVStyle", names)
        check_choice("equation", equation, get_args(Equation))
        check_switches(passthru=passthru, zero_if_missing=zero_if_missing)
        vars(self).update(
            names=names, equation=equation, passthru=bool(passthru), zero_if_missing=bool(zero_if_missing)
        )


class Group(NamedTuple):
    """A declared set of instruments with its values."""

    style: GMMStyle | IVStyle
    columns: Columns

    def block(self, values: Any) -> Block:
        style = self.style
        if isinstance(style, GMMStyle):
            return GMMBlock(values, style.lags, style.collapse, style.equation, style.level_lag, style.passthru)
        return IVBlock(values, style.equation, style.passthru, style.zero_if_missing)

    @property
    def is_required(self) -> bool:
        return is_required(self.block(self.columns.values))

    @property
    def is_transformed(self) -> bool:
        """Whether its columns are transformed as regressors are."""
        return isinstance(self.style, IVStyle) and not self.style.passthru

    @property
    def label(self) -> str:
        style = self.style
        if isinstance(style, GMMStyle):
            first, last = style.lags
            flags = {f"lags {first}{'+' if last is None else f' to {last}'}": True, "collapsed": style.collapse}
            flags[f"lag {style.level_lag} in levels"] = style.level_lag is not None
        else:
            flags = {"zero if missing": style.zero_if_missing}
        flags |= {f"{style.equation} only": style.equation != "both", "passthru": style.passthru}
        details = [detail for detail, applies in flags.items() if applies]
        kind = "gmm" if isinstance(style, GMMStyle) else "iv"
        return f"{kind}({'; '.join([', '.join(style.names), *details])})"


def named_first_lags(endogenous: str | Sequence[str], predetermined: str | Sequence[str]) -> dict[str, int]:
    late, early = as_list(endogenous or None), as_list(predetermined or None)
    if both := set(late) & set(early):
        raise ValueError(f"{both.pop()!r} is named as both endogenous and predetermined. Choose one.")
    return dict.fromkeys(late, 2) | dict.fromkeys(early, 1)


class InstrumentChoice(NamedTuple):
    styles: Sequence[GMMStyle | IVStyle] | None
    first_lags: dict[str, int]
    """Each named variable's first valid lag."""
    max_lags: int | None
    collapse: bool

    @staticmethod
    def read(styles: Any, endogenous: Any, predetermined: Any, max_lags: Any, collapse: bool) -> "InstrumentChoice":
        if isinstance(max_lags, str):
            check_choice("max_lags, unless it is a number,", max_lags, ("sargan",))
            max_lags = 1  # Sargan's rule has to wait for the sample
        first_lags = named_first_lags(endogenous, predetermined)
        if styles is not None and (first_lags or max_lags is not None or collapse):
            raise ValueError(
                "endogenous, predetermined, max_lags and collapse only build the default instruments. With "
                "instruments=, put lags and collapse in each GMMStyle."
            )
        return InstrumentChoice(styles, first_lags, max_lags, collapse)

    def groups(
        self, outcome: Columns, regressors: Columns, evaluator: Evaluator, index: PanelIndex
    ) -> tuple[list[Group], list[str]]:
        """Also return notes."""
        if self.styles is None:
            return self._default(outcome, regressors, evaluator, index)
        listed: list[Any] = [self.styles] if isinstance(self.styles, GMMStyle | IVStyle | str) else list(self.styles)
        for style in listed:
            if not isinstance(style, GMMStyle | IVStyle):
                raise TypeError(f"instruments must be a list of GMMStyle and IVStyle, but holds {style!r}.")
        groups = [Group(style, evaluator.variables(style.names)) for style in listed]
        notes = [
            f"{found}, so it is not exogenous and IVStyle({name!r}) biases the estimates. Use GMMStyle for it."
            for style, columns in groups
            if isinstance(style, IVStyle) and style.equation != "level"
            for name, found in stored_lags(columns, outcome, evaluator.table, index).items()
            if found.lag == 1 and name in regressors.names
        ]
        return groups, noted(*notes)

    def _default(
        self, outcome: Columns, regressors: Columns, evaluator: Evaluator, index: PanelIndex
    ) -> tuple[list[Group], list[str]]:
        """Instrument the outcome's lags and the named variables GMM-style, and every other regressor by itself.

        A regressor counts as built from a variable if it uses every column that the variable does, or if its values
        show that it holds the variable's past.
        """
        depth = None if self.max_lags is None else read_count("max_lags", self.max_lags, 1)
        named = [(name, lag, evaluator.variables([name])) for name, lag in self.first_lags.items()]
        variables = [(outcome.names[0], 2, outcome), *named]
        exogenous = ~np.any([regressors.built_from(columns) for *_, columns in variables], axis=0)
        groups, notes = [], []

        def add(name: str, first: int, columns: Columns) -> None:
            lags = (first, None if depth is None else first + depth - 1)
            groups.append(Group(GMMStyle(name, lags=lags, collapse=self.collapse), columns))

        for name, first, columns in variables:
            is_used = regressors.built_from(columns).any()
            stored = stored_lags(regressors.select(exogenous), columns, evaluator.table, index)
            if columns is not outcome and not (is_used or stored):
                raise ValueError(f"{name!r} is named as endogenous or predetermined, but no regressor uses it.")
            if is_used or any(found.form != "level" for found in stored.values()):
                add(name, first, columns)
            for term, found in stored.items():
                exogenous[regressors.names.index(term)] = False
                if found.form == "level":
                    add(term, 1, regressors.take([regressors.names.index(term)]))
                notes.append(found.reclassified(term))
        if not groups and (self.collapse or depth is not None):
            raise ValueError(
                "max_lags and collapse need a lag of the outcome, or endogenous or predetermined regressors."
            )
        if exogenous.any():
            columns = regressors.select(exogenous)
            groups.append(Group(IVStyle(*columns.names), columns))
        return groups, noted(*notes)
