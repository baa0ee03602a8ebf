"""Habits from R and Stata that run without error in a traced function, but mean something else there."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxgmm.batch import shared_key_notes, watch_numpy
from jaxgmm.core import Program
from jaxgmm.frames.formulas._traced import Traced

# The operations behind means, spreads, extremes and quantiles, with the shape in which a single number reaches each.
_SUMMARIES = {"reduce_sum": (), "reduce_max": (), "reduce_min": (), "sort": (1,)}


def habit_notes(
    role: str, traced: Traced, start: Any, columns: Mapping[Hashable, np.ndarray], vectorized: bool
) -> Iterator[str]:
    free, fixed = eqx.partition(start, eqx.is_array)
    flat, unravel = ravel_pytree(free)

    def function(theta: Any, *values: Any) -> Any:
        return traced(eqx.combine(unravel(theta), fixed), dict(zip(columns, values, strict=True)))

    has_drawn = watch_numpy(traced.function)
    arguments = flat, *(values if vectorized else values[0] for values in columns.values())
    program = Program.of(function, *arguments)
    if has_drawn():
        yield (
            f"The {role} function draws with NumPy. It is traced, so all rows share those draws, and each step or test "
            "may get others: do not rely on this fit. Put the draws in data, or draw from simulated_moments' key."
        )
    if any(operation.name.startswith("random_") for operation in program.operations):
        yield from shared_key_notes(f"The {role} function", jax.make_jaxpr(function)(*arguments).jaxpr)
    if not vectorized and (names := _summarised(program, list(columns))):
        yield (
            f"The {role} function takes a mean or another summary of {', '.join(map(repr, names))}, but it sees "
            "one observation, whose mean is itself and whose spread is zero. Compute the sample's beforehand."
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
