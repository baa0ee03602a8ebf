"""Round a small panel's shapes up, so that the next specification reuses this one's compiled programs.

Compiling takes seconds and fitting milliseconds. Results are cut back to their true shapes on the host.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxgmm.frames.fitting import Input, Stage, own_values
from jaxgmm.models.dynamic import Padded
from jaxgmm.models.linear import (
    Block,
    DynamicPanel,
    GMMBlock,
    IVBlock,
    cropped_panel,
    plan_columns,
    source_pattern,
    variable_count,
)
from jaxgmm.runtime import on_device, padded, standard_size

_LARGEST_TABLE = 2**21  # elements, beyond which padding costs more than it saves


def build_panel(
    y: Input, x: Input, blocks: Sequence[Block], presample: int, dtype: str, **choices: Any
) -> tuple[Stage[DynamicPanel], Padded | None]:
    """Return the panel, and if it is small its padded twin, from which its value is then cropped."""
    stage = Stage(dtype, DynamicPanel, y, x, blocks, presample=presample, **choices)
    (units, periods, slopes), rows = x.shape, x.shape[1] * (1 + choices["system"])
    columns = plan_columns(blocks, periods, choices["system"], presample)
    parameters = standard_size(slopes, 16)
    moments = standard_size(len(columns) + parameters - slopes, 4 * parameters)
    height = standard_size(units + parameters + 1, 32, steps=4)
    if height * moments * max(rows, parameters) > _LARGEST_TABLE:
        return stage, None

    # The program sees one block of each kind. `sources` finds the true panel's sources among its own.
    kinds = np.repeat([isinstance(block, IVBlock) for block in blocks], list(map(variable_count, blocks)))
    values = np.dstack(own_values([block.values for block in blocks]))
    gmm_style, standard = (
        padded(values[..., kinds == kind], height, periods, standard_size((kinds == kind).sum(), least))
        for kind, least in ((False, 4), (True, 16))
    )
    places = np.where(kinds, gmm_style.shape[2] + np.cumsum(kinds), np.cumsum(~kinds)) - 1
    sources = np.append(0, 1 + places[:, None] * rows + np.arange(rows)).astype(np.int32)
    pattern = source_pattern(columns, list(map(variable_count, blocks)), rows)

    partners = np.eye(parameters, moments, len(columns) - slopes) * (np.arange(parameters) >= slopes)[:, None]
    outcome = np.full((height, periods), np.nan)
    outcome[:units, presample:] = y.value[:, presample:]
    arrays = outcome, padded(x.value, height, periods, parameters), gmm_style, standard
    panel, twin = on_device(dtype, _tabulate, *arrays, padded(sources[pattern], rows, moments), partners, **choices)

    stage.value = cropped_panel(jax.device_get(panel), units, slopes, sources, pattern, columns)
    return stage, twin


def _tabulate(
    y: Float[Array, "N T"],
    x: Float[Array, "N T d"],
    gmm_style: Float[Array, "N T a"],
    standard: Float[Array, "N T b"],
    pattern: Int[Array, "R m"],
    partners: Float[Array, "d m"],
    **choices: Any,
) -> tuple[DynamicPanel, Padded]:
    panel = DynamicPanel(y, x, [GMMBlock(gmm_style), IVBlock(standard)], _pattern=pattern, **choices)
    return panel, Padded(panel, partners)
