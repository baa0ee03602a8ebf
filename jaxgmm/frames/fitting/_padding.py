"""Round a small panel's shapes up, so that the next specification reuses this one's compiled programs.

Compiling takes seconds and fitting milliseconds. Results are cut back to their true shapes on the host.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxgmm.core import Fit, Model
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
    y: Float[np.ndarray, "N T"],
    x: Float[np.ndarray, "N T d"],
    blocks: Sequence[Block],
    presample: int,
    dtype: str,
    **choices: Any,
) -> tuple[DynamicPanel, Padded | None]:
    """Return the panel, and if it is small its padded twin."""
    (units, periods, slopes), rows = x.shape, x.shape[1] * (1 + choices["system"])
    columns = plan_columns(blocks, periods, choices["system"], presample)
    parameters = standard_size(slopes, 16)
    moments = standard_size(len(columns) + parameters - slopes, 4 * parameters)
    height = standard_size(units + parameters + 1, 32, steps=4)
    if height * moments * max(rows, parameters) > _LARGEST_TABLE:
        return on_device(dtype, DynamicPanel, y, x, blocks, presample=presample, **choices), None

    # The program sees one block of each kind. `sources` finds the true panel's sources among its own.
    kinds = np.repeat([isinstance(block, IVBlock) for block in blocks], list(map(variable_count, blocks)))
    values = np.dstack([block.values for block in blocks])
    gmm_style, standard = (
        padded(values[..., kinds == kind], height, periods, standard_size((kinds == kind).sum(), least))
        for kind, least in ((False, 4), (True, 16))
    )
    places = np.where(kinds, gmm_style.shape[2] + np.cumsum(kinds), np.cumsum(~kinds)) - 1
    sources = np.append(0, 1 + places[:, None] * rows + np.arange(rows)).astype(np.int32)
    pattern = source_pattern(columns, list(map(variable_count, blocks)), rows)

    partners = np.eye(parameters, moments, len(columns) - slopes) * (np.arange(parameters) >= slopes)[:, None]
    outcome = np.full((height, periods), np.nan)
    outcome[:units, presample:] = y[:, presample:]
    arrays = outcome, padded(x, height, periods, parameters), gmm_style, standard
    panel, twin = on_device(dtype, _tabulate, *arrays, padded(sources[pattern], rows, moments), partners, **choices)

    return cropped_panel(jax.device_get(panel), units, slopes, sources, pattern, columns), twin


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


def cropped(fit: Fit, model: Model) -> Fit:
    """Turn the fit of a padded twin into that of `model`. Its factors are the leading blocks of the twin's."""
    twin = fit.model
    lengths = {twin.width: model.width, twin.start.size: model.start.size}

    def crop(array: Array) -> Array:
        return array[tuple(slice(lengths[length]) for length in array.shape)]

    first, final, variance = jax.tree.map(crop, (fit.first, fit.final, fit.unmasked_cov))
    moments = dataclasses.replace(fit.moments, model=model)
    return dataclasses.replace(fit, moments=moments, first=first, final=final, unmasked_cov=variance)
