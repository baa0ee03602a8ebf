"""Traced programs: what they compute, what they cost, and whether a compiled one has gone stale."""

import hashlib
import itertools
import math
import os
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import PyTree, Shaped

Columns = list[Shaped[np.ndarray, "replications ..."]]  # the leaves of a result, in JAX's order

# A value that JAX's tracing caches depend on. A new one makes even jitted helpers read their globals again.
_epoch = jax.make_user_context(0)
_epochs = itertools.count(1)
_EPOCHS_KEPT = 256

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
_RULES: dict[str, Callable[[Any, Any], Any]] = {  # how to have JAX apply each kind
    "custom_jvp_call": lambda function, x: jax.jvp(function, (x,), (x,)),
    "custom_vjp_call": lambda function, x: jax.vjp(function, x)[1](function(x)),
    "custom_vmap_call": lambda function, x: jax.vmap(function)(jax.tree.map(lambda leaf: leaf[None], x)),
}


@dataclass(frozen=True)
class Trace:
    """One replication as a program from (seed, index, *traced design) to the leaves of its result."""

    program: ClosedJaxpr
    result: PyTree[jax.ShapeDtypeStruct]
    fingerprint: str
    run: Callable[..., list[Any]]
    """A function that computes the same as `program`, in the form to compile."""
    batched: Callable[[Callable[..., Any]], Callable[..., Any]] = jax.vmap

    def allocate(self, replications: int) -> Columns:
        """Make room for the results."""
        return [np.empty((replications, *leaf.shape), leaf.dtype) for leaf in jax.tree.leaves(self.result)]

    @property
    def result_bytes(self) -> int:
        return sum(map(_bytes, self.program.out_avals))

    @cached_property
    def working_bytes(self) -> int:
        """A guess at working memory without compiling: the operands of the largest operation."""
        return max(
            sum(_bytes(variable.aval) for variable in (*equation.invars, *equation.outvars))
            for equation in _equations(self.program.jaxpr)
        )

    @cached_property
    def calls_python(self) -> bool:
        return calls_python(self.program)


def fresh_traces() -> AbstractContextManager[Any]:
    """Start an epoch. JAX keeps each one's traces for ever, so now and then drop them. Compiled programs stay."""
    epoch = next(_epochs)
    if epoch % _EPOCHS_KEPT == 0:
        with suppress(AttributeError, ImportError):
            from jax._src.interpreters.partial_eval import trace_to_jaxpr

            trace_to_jaxpr.cache_clear()
    return _epoch(epoch)


def outside_traces() -> AbstractContextManager[None]:
    """Compute at once, even while the caller is being traced."""
    return jax.core.eval_context()  # pyright: ignore[reportAttributeAccessIssue]


def fingerprint(program: ClosedJaxpr) -> str:
    """Hash a traced program with every constant in it.

    `jax.jit` knows a function by its identity, so it misses a change to a global that the function reads.
    """
    digest = hashlib.sha256()
    for part in _with_rules(program):
        text = part.pretty_print(use_color=False)  # `str` has colour codes in a terminal or a notebook
        digest.update(re.sub(r" at 0x[0-9a-f]+", "", text).encode())
        for constant in _constants(part):
            is_key = jax.numpy.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
            digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()


def _with_rules(program: ClosedJaxpr, depth: int = 2) -> Iterator[ClosedJaxpr]:
    """Yield a program, and the traces of its custom rules for derivatives and batches, which it only names.

    A rule may call its own function, so the search stops at second derivatives, the highest that we take.
    """
    yield program
    for equation in _equations(program.jaxpr) if depth else ():
        if equation.primitive.name in _RULES and not _is_ours(equation):
            with suppress(Exception):  # a rule that cannot be traced is never run either
                yield from _with_rules(_trace_rule(equation), depth - 1)


def _is_ours(equation: JaxprEqn) -> bool:
    return _PACKAGE in next(iter(jaxprs_in_params(equation.params))).debug_info.func_src_info


def _trace_rule(equation: JaxprEqn) -> ClosedJaxpr:
    avals: list[Any] = [atom.aval for atom in equation.invars]
    fixed = equation.params.get("num_consts", 0)
    moving = [at for at in range(fixed, len(avals)) if jax.numpy.issubdtype(avals[at].dtype, np.inexact)]

    def apply_rule(*inputs: Any) -> Any:
        def call(values: dict[int, Any]) -> Any:
            arguments = (values.get(at, value) for at, value in enumerate(inputs))
            return equation.primitive.bind(*arguments, **equation.primitive.get_bind_params(equation.params))

        return _RULES[equation.primitive.name](call, {at: inputs[at] for at in moving})

    return jax.make_jaxpr(apply_rule)(*(jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals))


def _constants(node: Any) -> Iterator[Any]:
    if isinstance(node, ClosedJaxpr):
        yield from node.consts
        node = node.jaxpr
    if isinstance(node, Jaxpr):
        for equation in node.eqns:
            yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
            yield from _constants(tuple(equation.params.values()))
    elif isinstance(node, tuple):
        for child in node:
            yield from _constants(child)


def arguments_read(program: ClosedJaxpr) -> list[bool]:
    """Mark the arguments on which the results depend."""
    return dce_jaxpr(program.jaxpr, [True] * len(program.out_avals))[1]


def calls_python(program: ClosedJaxpr, depth: int = 2) -> bool:
    """Whether it has host callbacks, whose code no fingerprint can see. At `depth` 0 its rules are not searched."""
    names = (equation.primitive.name for part in _with_rules(program, depth) for equation in _equations(part.jaxpr))
    return any("callback" in name or name == "debug_print" for name in names)


def operation_count(program: ClosedJaxpr) -> int:
    return sum(1 for _ in _equations(program.jaxpr))


def iterates(program: ClosedJaxpr) -> bool:
    """Whether it has a loop that runs until a condition holds."""
    return any(equation.primitive.name == "while" for equation in _equations(program.jaxpr))


def factorises_in_batches(program: ClosedJaxpr) -> bool:
    """Whether any LAPACK routine is given several matrices at once."""
    defined = vars(import_module("jax._src.lax.linalg")).values()
    routines = {value for value in defined if isinstance(value, Primitive)}
    calls: list[Any] = [equation for equation in _equations(program.jaxpr) if equation.primitive in routines]
    return any(variable.aval.ndim > 2 for call in calls for variable in call.invars)


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    pending, seen = [jaxpr], set()
    while pending:
        if id(jaxpr := pending.pop()) not in seen:
            seen.add(id(jaxpr))
            for equation in jaxpr.eqns:
                yield equation
                pending.extend(jaxprs_in_params(equation.params))


def _bytes(aval: Any) -> int:
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "shape") else 0
