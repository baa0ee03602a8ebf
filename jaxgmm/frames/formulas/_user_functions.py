"""The user's JAX functions and their starting values: what they read, and whether JAX can follow them."""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxgmm.frames.data import Table
from jaxgmm.runtime import fingerprint

Function = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Traced:
    """A function that is compiled afresh if a global or an array that it reads has changed."""

    function: Function
    fingerprint: str

    def __call__(self, theta: Any, obs: Any) -> Any:
        return self.function(theta, obs)

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and other.function is self.function and other.fingerprint == self.fingerprint


class _Probe(Mapping):
    """An observation, or the `whole` sample, that records which columns are read."""

    def __init__(self, table: Table, whole: bool):
        self.table, self.columns, self.rows = table, {}, slice(None) if whole else 0

    def __getitem__(self, name: Any) -> Array:
        self.columns[name] = self.table.numbers(name)
        return jnp.asarray(self.columns[name][self.rows])

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"obs is a dict and has no attribute {name!r}. For a column write obs[{name!r}].")

    def __contains__(self, name: object) -> bool:
        return name in self.table.frame.columns

    def __iter__(self) -> Iterator[Any]:
        return iter(self.table.frame.columns)

    def __len__(self) -> int:
        return self.table.frame.shape[1]


def trace_on_table(
    role: str, function: Function, start: Any, table: Table, whole: bool = False
) -> tuple[Traced, dict[Any, np.ndarray]]:
    """Check a function of (theta, obs), and return it with the columns that it reads, by row or `whole`."""
    probe, (free, fixed) = _Probe(table, whole), eqx.partition(start, eqx.is_array)
    try:
        jax.eval_shape(lambda theta: function(eqx.combine(theta, fixed), probe), free)
        example = {name: values[probe.rows] for name, values in probe.columns.items()}
        program = jax.make_jaxpr(lambda theta, obs: function(eqx.combine(theta, fixed), obs))(free, example)
    except jax.errors.JAXTypeError as error:
        raise not_pure(f"The {role} function", error) from error
    except KeyError as error:
        raise ValueError(f"The {role} function asks for {error}, which is not in start. Add it there.") from error
    if not probe.columns:
        raise ValueError(f"The {role} function reads nothing from obs. It must compute from one observation's data.")
    return Traced(function, fingerprint(program)), probe.columns


def not_pure(name: str, error: Exception) -> TypeError:
    return TypeError(
        f"{name} must be pure JAX: use jax.numpy rather than numpy or math, and jnp.where rather than `if` on "
        f"parameters or data. JAX said: {str(error).splitlines()[0]}"
    )


def read_start(start: Any, may_fix: bool = False) -> Any:
    """Keep dicts in the user's order, which JAX would sort, and make lists of numbers arrays.

    With `may_fix`, leaves such as functions, words and switches stay as they are, and are no parameters.
    """

    def number(leaf: Any) -> Any:
        try:
            return leaf if may_fix and isinstance(leaf, bool) else np.float64(leaf)
        except (TypeError, ValueError):
            if may_fix and not hasattr(leaf, "shape"):
                return leaf
            raise

    if isinstance(start, Mapping | pd.Series):
        return OrderedDict((name, read_start(value, may_fix)) for name, value in start.items())
    if type(start) in (list, tuple) and not all(isinstance(value, Real) for value in start):
        return type(start)(read_start(value, may_fix) for value in start)
    try:
        values = np.asarray(start, float) if type(start) in (list, tuple) else jax.tree.map(number, start)
    except (TypeError, ValueError) as error:
        raise TypeError(f"Starting values must be numbers or arrays, not {start!r}.") from error
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(values) if eqx.is_array(leaf)):
        raise ValueError(f"Starting values must be finite, not {start!r}.")
    return values
