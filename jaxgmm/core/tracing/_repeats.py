"""Run the repeated calls of a jitted function in one loop. XLA would otherwise compile a copy of it for each call."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params
from jaxtyping import Array, Int

from jaxgmm.core.tracing._lowering import batched_like
from jaxgmm.core.tracing._program import Operation, Program, Value, primitives

_MOST_LINKS = 200  # operations between calls. A later call, or the code after the loop, may have to repeat them


def merge_repeats(program: Program) -> None:
    """Merge the calls of each function that iterates, where only a little arithmetic leads from one to the next."""
    by_function: dict[int, list[Operation]] = {}
    for operation in program.needed_for(program.results):
        if operation.name == "jit" and "while" in primitives(operation.params["jaxpr"].jaxpr):
            by_function.setdefault(id(operation.params["jaxpr"]), []).append(operation)
    for calls in by_function.values():
        while len(calls) > 1:
            count = next((k for k in range(1, len(calls)) if not _can_merge(program, calls[: k + 1])), len(calls))
            if count > 1:
                _merge(program, calls[:count])
            calls = calls[count:]


def _following(program: Program, calls: Sequence[Operation]) -> dict[Operation, None]:
    """Return, in order, the calls and the operations that depend on them."""
    found, reached, first = {}, set(), set(calls)
    for operation in program.operations:
        if operation in first or not reached.isdisjoint(operation.inputs):
            found[operation] = None
            reached.update(operation.outputs)
    return found


def _links(program: Program, calls: Sequence[Operation]) -> list[Operation]:
    """Return the operations that lead from the results of some calls to the arguments of others."""
    arguments, results = [x for call in calls for x in call.inputs], [x for call in calls for x in call.outputs]
    following = _following(program, calls)
    return [operation for operation in program.needed_for(arguments, results) if operation in following]


def _can_merge(program: Program, calls: Sequence[Operation]) -> bool:
    links = _links(program, calls)
    return len(links) <= _MOST_LINKS and not any(map(_has_loop, links))


def _has_loop(operation: Operation) -> bool:
    names = {operation.name}.union(*map(primitives, jaxprs_in_params(operation.params)))
    return not names.isdisjoint(("while", "scan"))


def _merge(program: Program, calls: Sequence[Operation]) -> None:
    following, inside = _following(program, calls), [*calls, *_links(program, calls)]
    given = list(dict.fromkeys(x for operation in inside for x in operation.inputs if x.source not in following))

    def results_in(stacks: Sequence[Array]) -> dict[Value, Array]:
        return {x: stack[k] for k, call in enumerate(calls) for x, stack in zip(call.outputs, stacks, strict=True)}

    def run(*values: Any) -> list[Array]:
        def arguments(call: Operation, stacks: list[Array]) -> list[Array]:
            return program.compute(call.inputs, dict(zip(given, values, strict=True)) | results_in(stacks))

        def take_turn(turn: Int[Array, ""], stacks: list[Array]) -> list[Array]:
            results = calls[0].run(*jax.lax.switch(turn, [partial(arguments, call) for call in calls], stacks))
            return [jax.lax.dynamic_update_index_in_dim(*pair, turn, 0) for pair in zip(stacks, results, strict=True)]

        blank = batched_like(values, [jnp.zeros((len(calls), *x.shape), x.dtype) for x in calls[0].outputs])
        return list(results_in(jax.lax.fori_loop(0, len(calls), take_turn, blank)).values())

    merged = Operation("scan", {}, run, given, [x for call in calls for x in call.outputs])
    before = [operation for operation in program.operations if operation not in following]
    program.operations = [*before, merged, *(operation for operation in following if operation not in calls)]
    for value in merged.outputs:
        value.source = merged
