"""Traced programs, and what they cost."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree, Shaped

from jaxgmm.core.tracing import ClosedJaxpr, equations, internals
from jaxgmm.runtime._fingerprint import calls_python

Columns = list[Shaped[np.ndarray, "replications ..."]]  # the leaves of a result, in JAX's order


@dataclass(frozen=True)
class Trace:
    """One replication as a program from (seed, index, *traced design) to the leaves of its result."""

    program: ClosedJaxpr
    result: PyTree[jax.ShapeDtypeStruct]
    fingerprint: str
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
            for equation in equations(self.program)
        )

    @cached_property
    def calls_python(self) -> bool:
        return calls_python(self.program)


def factorises_in_batches(program: ClosedJaxpr) -> bool:
    """Whether any LAPACK routine is given several matrices at once."""
    calls = filter(internals.may_call_lapack, equations(program))
    return any(getattr(variable.aval, "ndim", 0) > 2 for call in calls for variable in call.invars)


def _bytes(aval: Any) -> int:
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "shape") else 0
