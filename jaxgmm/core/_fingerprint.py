"""A digest of what a function computes, to tell when a compiled program has gone stale."""

import hashlib
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


def fingerprint(program: ClosedJaxpr) -> str:
    """Hash a traced program with every constant in it.

    `jax.jit` knows a function by its identity, so it misses a change to a global that the function reads.
    """
    digest = hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", str(program)).encode())
    for constant in _constants(program):
        is_key = jax.numpy.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()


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
