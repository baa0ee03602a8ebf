"""Fit a pasted xtabond2 command."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxgmm.core import muted
from jaxgmm.frames.data import PanelIndex, Table, TimeStep
from jaxgmm.frames.families.dynamic import dynamic_panel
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
    show: bool = True,
) -> DynamicPanelResult:
    """Fit an `xtabond2` command, with that program's defaults, and print the equivalent call of `dynamic_panel`.

    An option that would change the numbers and has no counterpart is an error. Those that only change what Stata
    shows or saves, such as `level()` and `nodiffsargan`, have no effect.

    Args:
        command: as in a do-file or a log, comments and continued lines included.
        data: a frame with the command's variables. Ranges such as `yr1977-yr1984` follow the order of its columns.
        unit, time, time_step: what `xtset` declares, as in `dynamic_panel`.
        show: print the call.
    """
    check_switches(show=show)
    if not isinstance(command, str):
        raise TypeError(f"command must be the text of an xtabond2 command, not {type(command).__name__}.")
    table = Table.of(data)
    with muted():  # the fit gives them
        present = PanelIndex.read(table, unit, time, time_step).rows >= 0
    spells = np.count_nonzero(np.diff(present, axis=1, prepend=False) & present)
    columns = [name for name in table.frame.columns if isinstance(name, str)]
    formula, arguments = translate(command, columns, has_holes=bool(spells > len(present)))
    index = {"unit": unit, "time": time, "time_step": time_step}
    arguments = {name: value for name, value in index.items() if value is not None} | arguments
    if show:
        lines = [repr(formula), "data", *(f"{name}={_written(value)}" for name, value in arguments.items())]
        print("jg.dynamic_panel(", *(f"    {line}," for line in lines), ")", sep="\n")
    return dynamic_panel(formula, table, **arguments)


def _written(value: Any) -> str:
    if isinstance(value, list):
        return "[" + "".join(f"\n        {_written(item)}," for item in value) + "\n    ]"
    if not isinstance(value, GMMStyle | IVStyle):
        return repr(value)
    details = (
        f"{name}={item!r}" for name, item in vars(value).items() if name != "names" and item not in (False, "both")
    )
    return f"jg.{type(value).__name__}({', '.join([*map(repr, value.names), *details])})"
