"""Habits from R and Stata that run without error in a traced function, but mean something else there."""

import math
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxgmm.batch import shared_key_notes
from jaxgmm.core import Program, Value
from jaxgmm.frames.functions._traced import Traced

# The operations behind means, spreads, extremes and quantiles, with the shape in which a single number reaches each.
_SUMMARIES = {"reduce_sum": (), "reduce_max": (), "reduce_min": (), "sort": (1,)}
_REDUCTIONS = ("reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "argmax", "argmin")


def habit_notes(
    role: str, traced: Traced, start: Any, columns: Mapping[Hashable, np.ndarray], vectorized: bool, has_drawn: bool
) -> Iterator[str]:
    """`has_drawn` says whether tracing it moved one of NumPy's generators."""
    free, fixed = eqx.partition(start, eqx.is_array)
    flat, unravel = ravel_pytree(free)

    def function(theta: Any, *values: Any) -> Any:
        return traced(eqx.combine(unravel(theta), fixed), dict(zip(columns, values, strict=True)))

    arguments = flat, *(values if vectorized else values[0] for values in columns.values())
    program = Program.of(function, *arguments)
    if has_drawn:
        yield (
            f"The {role} function draws with NumPy. It is traced, so all rows share those draws: do not rely on "
            "this fit. Put the draws in data, or draw from simulated_moments' key."
        )
    yield from shared_key_notes(f"The {role} function", program.traced)
    names = [] if vectorized else _summarised(program, list(columns))
    if names:
        yield (
            f"The {role} function takes a mean or another summary of {', '.join(map(repr, names))}, but it sees "
            "one observation, whose mean is itself and whose spread is zero. Compute the sample's beforehand."
        )
    if vectorized and columns and _pools_rows(program, len(arguments[1])):
        yield (
            f"The {role} function estimates something from the whole sample, such as a mean or coefficients that are "
            "concentrated out. The standard errors and tests treat it as known, and J does not lose a degree of "
            "freedom for it. To count it, make it a parameter with a moment of its own."
        )


def _summarised(program: Program, names: list[Hashable]) -> list[Hashable]:
    """Find the scalar columns behind each summary of a single number that is free of the parameters."""
    summaries = [
        operation.outputs[0]
        for operation in program.needed_for(program.results)
        if operation.name in _SUMMARIES
        and operation.inputs[0].shape == _SUMMARIES[operation.name]
        and not operation.inputs[0].varies
    ]
    read = {value for operation in program.needed_for(summaries) for value in operation.inputs}
    return [name for name, value in zip(names, program.arguments[1:], strict=True) if value in read and not value.shape]


def _pools_rows(program: Program, n: int) -> bool:
    """Whether the results rest on a summary of most of the n rows. A lag, or a mean within a market, is none."""
    summaries: list[Value] = []
    by_row = [result for result in program.results if result.shape[:1] == (n,)]  # any other is refused later
    for operation in program.needed_for(by_row):
        if operation.name in _REDUCTIONS:
            axes = operation.params["axes"]
        elif operation.name == "dot_general":
            axes = operation.params["dimension_numbers"][0][0]
        elif operation.name == "sort" and len(operation.inputs) == 1:  # for a quantile, not to put rows in order
            axes = [operation.params["dimension"]]
        else:
            continue
        pooled, result = math.prod(operation.inputs[0].shape[axis] for axis in axes), operation.outputs[0]
        if pooled >= n or (pooled > n / 2 and n not in result.shape):
            summaries.append(result)
    read = {value for operation in program.needed_for(summaries) for value in operation.inputs}
    return not read.isdisjoint(program.arguments)
