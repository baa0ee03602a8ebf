"""A user's JAX function on the columns of a table: what it reads, in which types, and whether JAX can follow it."""

import re
import uuid
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgmm.core.tracing import ClosedJaxpr, is_traced
from jaxgmm.frames.data import Table
from jaxgmm.frames.functions._frozen import Frozen
from jaxgmm.frames.functions._jumps import may_be_sharp, may_jump
from jaxgmm.frames.functions._number_types import TYPE_ERRORS, Types, is_exact_as_float, own_type, whole_type, widened
from jaxgmm.frames.functions._ranges import is_at_risk, lookup_shapes, spoilt_rows
from jaxgmm.runtime import calls_python, fingerprint, in_class, to_host

Function = Callable[[Any, Any], Any]
Data = dict[Any, np.ndarray]

_ON_HOST = "In gmm and the other calls on your own moments, derivatives='numerical' runs NumPy or SciPy as it is."


@dataclass(frozen=True)
class Traced:
    """A function that is known by what it computes. So the same one, defined again, needs no compiling."""

    function: Callable[..., Any] = field(compare=False)
    fingerprint: str
    types: tuple[tuple[Hashable, type], ...]
    """The columns that it needs as integers or booleans."""
    may_jump: bool
    """Whether it compares or rounds something that depends on the parameters."""
    row: tuple[Hashable, ...] = ()
    """The columns, if it is given an observation as a vector."""
    may_be_sharp: bool = False
    """Whether it takes a sigmoid, or the like, of something that does."""
    calls_python: bool = False
    is_at_risk: bool = False
    """Whether it indexes or computes with integers, so that the data need checking."""

    def __call__(self, *arguments: Any) -> Any:
        """The last argument is the observation."""
        *others, obs = arguments
        obs = dict(zip(self.row, obs, strict=True)) if self.row else obs
        return self.function(*others, _typed(obs, dict(self.types)))


def _typed(obs: Any, types: Types) -> Any:
    return {name: obs[name].astype(types[name]) if name in types else obs[name] for name in obs} if types else obs


class _Probe(Mapping):
    """An observation, or the `whole` sample, that records which columns are read, and the type that each was given."""

    def __init__(self, table: Table, whole: bool, choose: Callable[[np.ndarray], type]):
        self.table, self.rows, self.choose = table, slice(None) if whole else 0, choose
        self.columns: Data = {}
        self.types: Types = {}

    def __getitem__(self, name: Any) -> Array:
        if not isinstance(name, Hashable):
            raise TypeError("obs takes one column at a time. For a vector write jnp.array([obs['a'], obs['b']]).")
        if name not in self.columns:
            self.columns[name] = self.table.numbers(name)
            kind = self.choose(self.columns[name])
            if kind is not float:
                self.types[name] = kind
        return jnp.zeros_like(self.columns[name][self.rows], self.types.get(name, float))

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"obs is a dict and has no attribute {name!r}. For a column write obs[{name!r}].")

    def __contains__(self, name: object) -> bool:
        return name in self.table.frame.columns

    def __iter__(self) -> Iterator[Any]:
        return iter(self.table.frame.columns)

    def __len__(self) -> int:
        return self.table.frame.shape[1]


def trace_on_table(
    role: str, function: Function, start: Any, table: Table, whole: bool = False, sees_missing: bool = False
) -> tuple[Traced, Data]:
    """Check a function of (theta, obs), and return it with the columns that it reads, by row or `whole`."""
    free, fixed = eqx.partition(start, eqx.is_array)

    def stored(types: Types) -> Data:
        return _stored(probe.columns, types)

    def trace(types: Types, function: Function = function) -> ClosedJaxpr:
        example = {name: values[probe.rows] for name, values in stored(types).items()}
        return jax.make_jaxpr(lambda theta, obs: function(eqx.combine(theta, fixed), _typed(obs, types)))(free, example)

    def checked(types: Types) -> tuple[Traced, Data]:
        frozen, data = Frozen(function), stored(types)
        program = trace(types, frozen)
        # What a callback to Python or a value of the caller's trace is cannot be seen, so no two such are the same.
        reads_tracers = is_traced(program.consts)
        identity = (
            uuid.uuid4().hex
            if reads_tracers or calls_python(program)
            else f"{fingerprint(program)} {frozen.structures}"
        )
        count = len(jax.tree.leaves(free))
        traits = may_be_sharp(program, count), calls_python(program, depth=0), is_at_risk(program)
        traced = Traced(frozen, identity, tuple(types.items()), may_jump(program, count), (), *traits)
        if not reads_tracers:
            _check_ranges(f"The {role} function", traced, program, start, data, table, whole)
        return traced, data

    try:
        probe = explore(lambda theta, obs: function(eqx.combine(theta, fixed), obs), free, table, whole, sees_missing)
        if not probe.columns:
            raise ValueError(f"The {role} function reads nothing from obs. It must compute from an observation's data.")
        types = probe.types and widened(probe.types, probe.columns, trace)
        try:
            return checked(types)
        except OverflowError as error:  # long integers were kept exact, which arithmetic does not need
            try:
                return checked({name: kind for name, kind in types.items() if is_exact_as_float(probe.columns[name])})
            except (*TYPE_ERRORS, OverflowError):
                raise ValueError(*error.args) from None
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"The {role} function must be pure JAX: use jax.numpy rather than numpy or math, and jnp.where rather than "
            f"`if` on parameters or data. {_ON_HOST} JAX said: {str(error).splitlines()[0]}"
        ) from error
    except KeyError as error:
        raise ValueError(f"The {role} function asks for {error}, which is not in start. Add it there.") from error
    except (TypeError, ValueError) as error:
        if isinstance(error.__cause__, jax.errors.JAXTypeError) or re.search(
            "Tracer|SeedSequence|immutable", str(error)
        ):
            error.add_note(f"The {role} function must be pure JAX. {_ON_HOST}")
        if "string indexing" in str(error):
            error.add_note(f"The {role} function reads an array by name. For names in theta, give start as a dict.")
        raise


def _stored(columns: Data, types: Types) -> Data:
    kept = {name for name in types if not is_exact_as_float(columns[name])}
    return {name: own if name in kept else own.astype(float, copy=False) for name, own in columns.items()}


def read_again(role: str, traced: Traced, start: Any, names: Iterable[Hashable], table: Table) -> Data:
    """Read and check the columns of another chunk, for a function that was traced on the first."""
    data = _stored({name: table.numbers(name) for name in names}, dict(traced.types))
    for name, kind in traced.types:
        known = np.nan_to_num(data[name])
        if (differs := (known.astype(kind) != known).reshape(len(table), -1).any(axis=1)).any():
            raise ValueError(
                f"The {role} function takes column {name!r} as {kind.__name__}, which suits its first rows but not "
                f"{table.row(differs)}. Correct the value, or convert it in the function."
            )
    if traced.is_at_risk:
        free, fixed = eqx.partition(start, eqx.is_array)
        trace = jax.make_jaxpr(lambda theta, obs: traced(eqx.combine(theta, fixed), obs))
        program = table.once("program", lambda: trace(free, {name: values[0] for name, values in data.items()}))
        _check_ranges(f"The {role} function", traced, program, start, data, table, whole=False)
    return data


def explore(function: Function, start: Any, table: Table, whole: bool, sees_missing: bool) -> _Probe:
    """Find types with which the function runs. If none will do, raise the error with the columns' own."""

    def as_index(values: np.ndarray) -> type:
        return float if sees_missing and np.isnan(values).any() else whole_type(values)

    errors = []
    for choose in (own_type, as_index, lambda _: float):
        probe = _Probe(table, whole, choose)
        try:
            jax.eval_shape(lambda theta, probe=probe: function(theta, probe), start)
        except TYPE_ERRORS as error:
            errors.append(error)
        else:
            return probe
    raise errors[0]


def _check_ranges(
    subject: str, traced: Traced, program: ClosedJaxpr, start: Any, data: Data, table: Table, whole: bool
) -> None:
    """Refuse a function whose result in a complete row rests on an index past the end, or on an integer that wraps."""
    if not traced.is_at_risk:
        return
    complete = ~np.any([np.isnan(values).reshape(len(table), -1).any(axis=1) for values in data.values()], axis=0)
    rows = np.where(complete, np.arange(len(table)), complete.argmax())
    rows = rows if whole else in_class(rows, rows[0])
    arguments = traced, start, {name: values[rows] for name, values in data.items()}, whole
    # JAX remembers a constant that it has seen in float64, and cannot replay that in float32.
    is_wide = any(getattr(variable.aval, "dtype", None) == "float64" for variable in program.constvars)
    dtype = "float64" if is_wide else jnp.result_type(float).name
    past_the_end, wraps = to_host(dtype, spoilt_rows, *arguments)[:, : len(table)] & complete
    if wraps.any():
        columns = ", ".join(repr(name) for name, kind in traced.types if kind is int) or "its own values"
        raise OverflowError(
            f"{subject} overflows in integer arithmetic on {columns}, in {table.row(wraps)}. Write 1.0 * obs[name] "
            "where a column is a quantity and no index."
        )
    if past_the_end.any():
        shapes = " or ".join(map(str, lookup_shapes(program)))
        where = "every row" if past_the_end[complete].all() else table.row(past_the_end)
        raise ValueError(
            f"{subject} reads an index past the end of an array of shape {shapes}, in {where}. Indices count from 0. "
            "Give start a value for every parameter, and a lookup table an entry for every code."
        )
