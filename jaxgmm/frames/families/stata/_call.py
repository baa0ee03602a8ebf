"""Fit a pasted xtabond2 command."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxgmm.frames.data import Table, TimeStep
from jaxgmm.frames.families.dynamic import dynamic_panel
from jaxgmm.frames.families.stata._condition import evaluate_condition
from jaxgmm.frames.families.stata._dataset import Dataset
from jaxgmm.frames.families.stata._xtabond2 import translate
from jaxgmm.frames.fitting import check_switches
from jaxgmm.frames.panels import DynamicPanelResult, GMMStyle, IVStyle


def from_stata(
    command: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    time_step: TimeStep = None,
    macros: Mapping[str, Any] | None = None,
    show: bool = True,
) -> DynamicPanelResult:
    """Fit an `xtabond2` command, with that program's defaults, and print the equivalent call of `dynamic_panel`.

    An option that would change the numbers and has no counterpart is an error. Those that only change what Stata
    shows or saves, such as `level()` and `nodiffsargan`, have no effect.

    Args:
        command: as in a do-file or a log, comments and continued lines included.
        data: a frame with the command's variables. Ranges such as `yr1977-yr1984` follow the order of its columns.
            Load a Stata file with `pd.read_stata(file, convert_categoricals=False)`, which keeps labelled numbers.
        unit, time, time_step: what `xtset` declares, as in `dynamic_panel`.
        macros: the text of each macro by name, such as {"controls": "w k"} for $controls. A key that is written as
            in the command, "$controls", tells a global from a local.
        show: print the call.
    """
    check_switches(show=show)
    if not isinstance(command, str):
        raise TypeError(f"command must be the text of an xtabond2 command, not {type(command).__name__}.")
    if not isinstance(macros, Mapping | None):
        raise TypeError(f"macros must be a dict such as {{'controls': 'w k'}}, not {type(macros).__name__}.")
    dataset = Dataset(Table.of(data), unit, time, time_step)
    formula, arguments, condition = translate(command, dataset, macros or {})
    subset = evaluate_condition(condition, dataset) if condition else None
    index = {"unit": unit, "time": time, "time_step": time_step}
    index = {name: value for name, value in index.items() if value is not None}
    types = dict.fromkeys(sorted(dataset.recast), "float64")
    if show:
        lines = [repr(formula), f"data.astype({types})" if types else "data", *_keywords(index | arguments)]
        if condition:
            lines.append(f"subset=jg.stata_if({', '.join([repr(condition), 'data', *_keywords(index)])})")
        print("jg.dynamic_panel(", *(f"    {line}," for line in lines), ")", sep="\n")
    frame = dataset.table.frame.assign(**{name: dataset.numbers(name) for name in types})
    return dynamic_panel(formula, replace(dataset.table, frame=frame), subset=subset, **index, **arguments)


def stata_if(
    condition: str, data: Any, *, unit: Hashable = None, time: Hashable = None, time_step: TimeStep = None
) -> Bool[np.ndarray, " n"]:
    """Return, for each row of `data`, whether Stata's `if` keeps it. A missing number is above all others, and true.

    Args:
        condition: such as "year >= 1980 & inlist(ind, 1, 2) & !missing(L.w)".
        data: a frame with its variables.
        unit, time, time_step: as in `from_stata`. Only lags and `_n` need them.
    """
    if not isinstance(condition, str):
        raise TypeError(f"condition must be text such as 'year >= 1980', not {type(condition).__name__}.")
    return evaluate_condition(condition, Dataset(Table.of(data), unit, time, time_step))


def _keywords(arguments: Mapping[str, Any]) -> list[str]:
    return [f"{name}={_written(value)}" for name, value in arguments.items()]


def _written(value: Any) -> str:
    if isinstance(value, list):
        return "[" + "".join(f"\n        {_written(item)}," for item in value) + "\n    ]"
    if not isinstance(value, GMMStyle | IVStyle):
        return repr(value)
    details = {name: item for name, item in vars(value).items() if repr(item) not in ("False", "None", "'both'")}
    return f"jg.{type(value).__name__}({', '.join([*map(repr, details.pop('names')), *_keywords(details)])})"
