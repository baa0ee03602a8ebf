"""Know a function by what it computes. `jax.jit` knows it by its identity, and so misses a change to a global."""

import hashlib
import itertools
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.tracing import ClosedJaxpr, JaxprEqn, Literal, equations, internals, primitives, subprograms

# A value that JAX's tracing caches depend on. A new one makes even jitted helpers read their globals again.
_epoch = jax.make_user_context(0)
_epochs = itertools.count(1)
_EPOCHS_KEPT = 256  # JAX would keep each one's traces for ever

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
_RULES: dict[str, Callable[[Any, Any], Any]] = {  # how to have JAX apply each kind
    "custom_jvp_call": lambda function, x: jax.jvp(function, (x,), (x,)),
    "custom_vjp_call": lambda function, x: jax.vjp(function, x)[1](function(x)),
    "custom_vmap_call": lambda function, x: jax.vmap(function)(jax.tree.map(lambda leaf: leaf[None], x)),
}


def trace_afresh(function: Callable[..., Any], *arguments: Any) -> tuple[ClosedJaxpr, Any]:
    """Return a program, and its result's shapes. It owes nothing to earlier traces, and has its own constants."""
    epoch = next(_epochs)
    with _epoch(epoch):
        program, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
    for part in subprograms(program, repeats=True):
        internals.copy_constants(part)
    # While JAX holds an array that it has rounded to float32, it uses that in place of the array's later contents.
    if epoch % _EPOCHS_KEPT == 0 or jnp.result_type(float) == np.float32:
        internals.forget_traces()
    return program, result


def fingerprint(program: ClosedJaxpr) -> str:
    """Hash a traced program with its rules and every constant in them."""
    digest = hashlib.sha256()
    for part in _with_rules(program):
        text = part.pretty_print(use_color=False)  # `str` has colour codes in a terminal or a notebook
        digest.update(re.sub(r" at 0x[0-9a-f]+", "", text).encode())
        for value in _unprinted(part):
            is_key = jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
            digest.update(np.asarray(jax.random.key_data(value) if is_key else value).tobytes())
    return digest.hexdigest()


def _unprinted(program: ClosedJaxpr) -> Iterator[Any]:
    """Yield what a program's text shortens or leaves out."""
    for part in subprograms(program, repeats=True):
        yield from internals.constants(part)
    for equation in equations(program):
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        if equation.primitive.name.startswith("random_"):
            yield internals.has_partitionable_bits(equation)


def calls_python(program: ClosedJaxpr, depth: int = 2) -> bool:
    """Whether it has host callbacks, whose code no fingerprint can see. At `depth` 0 its rules are not searched."""
    return any("callback" in name or name == "debug_print" for name in primitives(*_with_rules(program, depth)))


def _with_rules(program: ClosedJaxpr, depth: int = 2) -> Iterator[ClosedJaxpr]:
    """Yield a program, and the traces of its custom rules for derivatives and batches, which it only names.

    A rule may call its own function, so the search stops at second derivatives, the highest that we take.
    """
    yield program
    if depth == 0:
        return
    for equation in filter(_has_users_rule, equations(program)):
        try:
            rule = _trace_rule(equation)
        except ImportError:  # this JAX lacks something
            raise
        except Exception:  # a rule that cannot be traced is never run either
            continue
        yield from _with_rules(rule, depth - 1)


def _has_users_rule(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _RULES and _PACKAGE not in internals.definition(internals.nested(equation)[0])


def _trace_rule(equation: JaxprEqn) -> ClosedJaxpr:
    avals: list[Any] = [atom.aval for atom in equation.invars]
    fixed = equation.params.get("num_consts", 0)
    moving = [at for at in range(fixed, len(avals)) if jnp.issubdtype(avals[at].dtype, np.inexact)]

    def apply_rule(*inputs: Any) -> Any:
        def call(values: dict[int, Any]) -> Any:
            return internals.bind(equation, [values.get(at, value) for at, value in enumerate(inputs)], equation.params)

        return _RULES[equation.primitive.name](call, {at: inputs[at] for at in moving})

    return jax.make_jaxpr(apply_rule)(*(jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals))
