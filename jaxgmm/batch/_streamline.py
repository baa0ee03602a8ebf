"""Rewrite a traced replication so that it compiles sooner. It computes the same."""

from functools import partial
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import PRNGKeyArray

from jaxgmm.batch._draws import split
from jaxgmm.core import Program, merge_repeats, primitives


def run_streamlined(traced: ClosedJaxpr, *arguments: Any) -> list[Any]:
    """As `jaxpr_as_fun(traced)(*arguments)`, but the Poisson draws of a Python loop share one compiled copy."""
    program = Program(traced, _stays_whole)
    for operation in program.operations:
        if operation.equation and _is_usual_split(operation.equation):
            operation.run = partial(_split, *operation.params["shape"])
    merge_repeats(program)
    return program.compute(program.results, dict(zip(program.arguments, arguments, strict=True)))


def _stays_whole(call: JaxprEqn) -> bool:
    """Whether it is a Poisson draw, ours or JAX's, or else can hold neither one nor a split."""
    inside = primitives(call.params["jaxpr"].jaxpr)
    return call.params["name"] == "_poisson" or inside.isdisjoint(("while", "random_split"))


def _is_usual_split(equation: Any) -> bool:
    """Whether it makes a row of keys from one key of the default generator."""
    if equation.primitive.name != "random_split":
        return False
    with equation.ctx.manager:
        keys, is_default = equation.outvars[0].aval, jax.threefry_partitionable.value
    return is_default and str(keys.dtype) == "key<fry>" and keys.ndim == len(equation.params["shape"]) == 1


def _split(count: int, key: PRNGKeyArray) -> list[PRNGKeyArray]:
    """On a CPU, JAX's own is a loop that can take a second to compile."""
    return [split(key, count)]
