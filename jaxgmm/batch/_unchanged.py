"""Tell that a function would trace as it did before, from a snapshot of all that it can read.

The snapshot errs on the safe side. If it meets anything that it does not understand there is none, and the function is
traced again.
"""

import dis
import hashlib
import pickle
import sys
from collections.abc import Hashable, Iterator
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import jax
import numpy as np

_PURE_LIBRARIES = {
    "builtins",
    "equinox",
    "functools",
    "itertools",
    "jax",
    "jaxgmm",
    "math",
    "numpy",
    "operator",
    "optax",
}
_TABLE_LIBRARIES = ("builtins", "datetime", "numpy", "pandas", "pyarrow")
# What in the pure libraries reads or writes the world outside. Our studies have constants that a user may set.
_IMPURE = (
    "DataSource MT19937 PCG64 PCG64DXSM Philox RandomState SFC64 SeedSequence __builtins__ __globals__ __import__ "
    "default_rng eval exec fromfile fromregex genfromtxt globals input load loadtxt memmap open open_memmap print "
    "read_checkpoint seed studies tree_deserialise_leaves"
)
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, jax.ShapeDtypeStruct)
_JITTED = type(jax.jit(abs))


class _Unknown(Exception):
    pass


class Itself:
    """Compares by identity, and keeps the object alive so that no other takes its place."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Itself) and other.value is self.value


class _Contents(pickle.Pickler):
    """Hashes a table. A pickle would know a function or a class in its cells by name alone."""

    def __init__(self, table: Any) -> None:
        self.hash = hashlib.sha256()
        file: Any = SimpleNamespace(write=self.hash.update)
        super().__init__(file, 5)
        self.dump(table)

    def reducer_override(self, value: Any) -> Any:
        if callable(value) and _library(getattr(value, "__module__", None)) not in _TABLE_LIBRARIES:
            raise _Unknown
        return NotImplemented


def snapshot(*values: Any) -> Hashable | None:
    """Return a key that is the same only as long as these values, and all that their functions read, are."""
    try:
        return tuple(_describe([values, pickle.dumps(np.random.get_state(legacy=False))], {}))
    except Exception:  # also a variable that is not yet assigned, or a table that cannot be pickled
        return None


def _describe(value: Any, seen: dict[int, tuple[int, Any]]) -> Iterator[Hashable]:
    kind = type(value)
    if kind in _PLAIN or isinstance(value, np.dtype | np.number | np.bool_):
        yield kind, repr(value), value.tobytes() if isinstance(value, np.generic) else None
    elif id(value) in seen:
        yield seen[id(value)][0]
    else:
        seen[id(value)] = len(seen), value
        own, parts = _take_apart(value)
        yield kind, own, len(parts)
        for part in parts:
            yield from _describe(part, seen)


def _take_apart(value: Any) -> tuple[Hashable, list[Any]]:
    """Return what describes a value itself, and the values that it holds."""
    kind, itself = type(value), Itself(value)
    if kind in (tuple, list):
        return None, list(value)
    if kind is dict:
        return None, [*value, *value.values()]
    if kind is SimpleNamespace:
        return None, [vars(value)]
    if kind is partial:
        return None, [value.func, value.args, value.keywords]
    if kind is MethodType:
        return None, [value.__func__, value.__self__]
    if _is_table(value):  # an equal one will not do, since a trace may hold a view of the first
        return (itself, _Contents(value).hash.digest()), []
    if _is_immutable(value):
        return itself, []
    if kind is _JITTED:
        return itself, [value.__wrapped__]
    if kind is FunctionType and not _is_pure(value.__globals__.get("__name__")):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        read = {name: value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__}
        return value.__code__, [cells, read, value.__name__, value.__defaults__, value.__kwdefaults__, vars(value)]
    if kind is type and value.__bases__ == (object,):  # the user's namespace of functions and constants
        own = vars(value).items()
        return itself, [
            {name: member for name, member in own if name not in ("__dict__", "__weakref__", "__annotations__")}
        ]
    raise _Unknown


def _library(module: Any) -> str:
    return str(module).partition(".")[0]


def _is_pure(module: Any) -> bool:
    return _library(module) in _PURE_LIBRARIES and not str(module).startswith("jaxgmm.studies")


def _is_table(value: Any) -> bool:
    if type(value) is np.ndarray:
        return not value.dtype.hasobject
    return _library(type(value).__module__) == "pandas" and type(value).__name__ in ("DataFrame", "Series")


def _is_immutable(value: Any) -> bool:
    """Whether it is a JAX array, a fitted result, or a pure library or one of its functions and classes."""
    if isinstance(value, jax.Array) or getattr(type(value), "_is_immutable", False):
        return True
    if isinstance(value, ModuleType):
        return _is_pure(value.__name__)
    module, name = (getattr(value, part, None) for part in ("__module__", "__name__"))
    is_pure = _is_pure(module) and isinstance(name, str) and name not in _IMPURE.split()
    return is_pure and getattr(sys.modules.get(str(module)), str(name), None) is value


def _names(code: CodeType) -> Iterator[str]:
    """Yield the globals that some code reads, with the functions that are defined inside it."""
    if not set(code.co_names).isdisjoint(_IMPURE.split()):
        raise _Unknown
    for instruction in dis.get_instructions(code):
        if instruction.opname == "IMPORT_NAME" and not _is_pure(instruction.argval):
            raise _Unknown
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
