"""Shorten a traced replication for a CPU, where each kernel takes time to compile, and again to load on every core.

No draw changes. Keys are split without JAX's loop, and the Poisson draws of a Python loop share one compiled copy.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxgmm.core import key_words, split_words, stored
from jaxgmm.core.tracing import ClosedJaxpr, Operation, Program, Value, batched_like, internals, primitives

_MOST_LINKS = 200  # operations between draws. A later draw, or the code after the loop, may have to repeat them


def shortened(traced: ClosedJaxpr) -> Program:
    program, draws = Program(traced, inline=False), {}
    for at, operation in enumerate(program.operations):
        if _is_usual_split(operation):
            program.operations[at] = _Split(**vars(operation))
        elif operation.name == "jit" and operation.params["name"] == "_poisson" and not traced.effects:
            draws.setdefault(id(operation.params["jaxpr"]), []).append(operation)
    needed = set(program.needed_for(program.results))
    for calls in ([call for call in calls if call in needed] for calls in draws.values()):
        while calls:
            count = next((k for k in range(1, len(calls)) if not _can_merge(program, calls[: k + 1])), len(calls))
            if count > 1:
                _merge(program, calls[:count])
            calls = calls[count:]
    return program


def _is_usual_split(operation: Operation) -> bool:
    """Whether it makes a row of keys from one key of the default generator."""
    if operation.name != "random_split" or not internals.has_partitionable_bits(operation.equation):
        return False
    (keys,) = operation.outputs
    return str(keys.dtype) == "key<fry>" and len(keys.shape) == len(operation.params["shape"]) == 1


class _Split(Operation):
    def run(self, *inputs: Any) -> list[Any]:
        """The keys are stored, or XLA would compile a chain of splits once for each link."""
        words = stored(split_words(key_words(*inputs), *self.params["shape"]))
        return [jax.random.wrap_key_data(words, impl="threefry2x32")]


@dataclass(eq=False)
class _Loop(Operation):
    """Calls of one function, made in turn. Each turn computes its arguments from the `inputs` and the turns before."""

    calls: Sequence[Operation]
    program: Program

    def run(self, *inputs: Any) -> list[Any]:
        def known(stack: Array) -> dict[Value, Array]:
            return dict(zip([*self.inputs, *self.outputs], [*inputs, *stack], strict=True))

        def arguments(call: Operation, stack: Array) -> list[Array]:
            return self.program.compute(call.inputs, known(stack))

        def take_turn(turn: Int[Array, ""], stack: Array) -> Array:
            given = jax.lax.switch(turn, [partial(arguments, call) for call in self.calls], stack)
            return jax.lax.dynamic_update_index_in_dim(stack, self.calls[0].run(*given)[0], turn, 0)

        blank = jnp.zeros((len(self.calls), *self.outputs[0].shape), self.outputs[0].dtype)
        return list(jax.lax.fori_loop(0, len(self.calls), take_turn, batched_like(inputs, blank)))


def _following(program: Program, calls: Sequence[Operation]) -> dict[Operation, None]:
    """Return, in order, the calls and the operations that depend on them."""
    found, reached = {}, set()
    for operation in program.operations:
        if operation in calls or not reached.isdisjoint(operation.inputs):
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
    used = {link.name for link in links} | primitives(*(inner for link in links for inner in link.inner))
    return len(links) <= _MOST_LINKS and used.isdisjoint(("while", "scan")) and len(calls[0].outputs) == 1


def _merge(program: Program, calls: Sequence[Operation]) -> None:
    following = _following(program, calls)
    later = {x for operation in following for x in operation.outputs}
    given = dict.fromkeys(x for part in (*calls, *_links(program, calls)) for x in part.inputs if x not in later)
    loop = _Loop(calls[0].equation, calls[0].params, list(given), [call.outputs[0] for call in calls], calls, program)
    before = [operation for operation in program.operations if operation not in following]
    program.operations = [*before, loop, *(operation for operation in following if operation not in calls)]
