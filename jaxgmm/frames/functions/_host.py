"""A user's function that JAX cannot trace, such as one in NumPy or SciPy. Compiled programs call it on the host."""

import copy
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core import from_words, to_words
from jaxgmm.frames.data import Table
from jaxgmm.frames.functions._start import read_start
from jaxgmm.frames.functions._traced import explore
from jaxgmm.runtime import precision, seeded_key

_OUTSIDE_DOMAIN = (
    ArithmeticError,
    ValueError,
    RuntimeError,
)  # as `math` and SciPy's solvers report a θ that has no value
_WITNESSES = 5  # calls at the start, which must give the same results ever after
_SAME = 1e-6  # of the largest result. An inner solver that starts from its last solution differs by less


def runnable(
    role: str,
    function: Any,
    start: Any = None,
    table: Table | None = None,
    *,
    takes_key: bool = False,
    whole: bool = False,
    sees_missing: bool = False,
) -> Any:
    """Return the function if JAX can trace it, and otherwise a stand-in that JAX can.

    Its arguments are θ if there is a `start`, then any key, then a row of the `table`, or the `whole` of it.
    """
    if not callable(function):
        return function
    with precision("float64"):
        leading = (*(() if start is None else [read_start(start)]), *([seeded_key(jnp.uint32(0))] if takes_key else ()))
        free, fixed = eqx.partition(leading, eqx.is_array)
        try:
            if table is None:
                jax.eval_shape(lambda free: function(*eqx.combine(free, fixed)), free)
            else:
                explore(lambda free, obs: function(*eqx.combine(free, fixed), obs), free, table, whole, sees_missing)
        except Exception:  # NumPy meets a traced value with errors of many types. A real fault recurs on the host
            return Hosted(role, function, jax.tree.map(_as_numpy, leading), table, whole)
    return function


class _Row(Mapping):
    """Some `rows` of a table. The columns that are read from it are kept in `read`."""

    def __init__(self, table: Table, rows: Any, read: dict[Hashable, np.ndarray]):
        self.table, self.rows, self.read = table, rows, read

    def __getitem__(self, name: Hashable) -> Any:
        if name not in self.read:
            self.read[name] = self.table.numbers(name)
        return self.read[name][self.rows].copy()

    def __contains__(self, name: object) -> bool:
        return name in self.table.frame.columns

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.table.frame.columns)

    def __len__(self) -> int:
        return self.table.frame.shape[1]


class Hosted:
    """Calls `function` with NumPy's values, in float64. One callback serves all the rows and θ that `vmap` has batched.

    A key arrives as its two words, which seed `np.random.default_rng`.
    """

    def __init__(self, role: str, function: Callable[..., Any], leading: tuple, table: Table | None, whole: bool):
        self.role, self.function, self.columns = role, function, None if table is None else {}
        examples = [leading] if table is None else self._read_columns(leading, table, whole)
        result = self._result(copy.deepcopy(examples[0]))
        leaves, self.structure = jax.tree.flatten(OrderedDict(result) if isinstance(result, Mapping) else result)
        if not leaves or any(np.asarray(leaf).dtype.kind not in "biuf" for leaf in leaves):
            raise TypeError(f"The {role} function runs in NumPy, and must return real numbers, not {result!r}.")
        self.names = list(result) if isinstance(result, Mapping) else None
        self.shapes, self.rows = (
            list(map(np.shape, leaves)),
            len(next(iter(examples[0][-1].values()), ())) if whole else 0,
        )
        self.witnesses = [(example, self._flat(self._result(copy.deepcopy(example)))) for example in examples]
        if not self._is_unchanged():
            raise ValueError(
                f"The {role} function gives other results each time that it is called. Draw its random numbers once "
                "and put them in data, or in a simulator take them from np.random.default_rng(key)."
            )

    def _read_columns(self, leading: tuple, table: Table, whole: bool) -> list[tuple]:
        """Call it on every row, since an `if` may decide what it reads. Return the arguments of a few calls."""
        read, usable = {}, []

        def is_complete(rows: Any) -> Any:
            gaps = [np.isnan(values[rows]).reshape(np.size(rows), -1).any(axis=1) for values in read.values()]
            return ~np.any([np.zeros(np.size(rows), bool), *gaps], axis=0)

        pending: list[Any] = [np.arange(len(table))] if whole else list(range(len(table)))
        for rows in pending:
            try:
                self._result((*copy.deepcopy(leading), _Row(table, rows, read)))
            except Exception as error:
                complete = is_complete(rows)
                if complete.all() or (not usable and rows is pending[-1] and not complete.any()):
                    error.add_note(f"The {self.role} function raised this on the host, at the starting values.")
                    raise
                if complete.any():  # the incomplete rows are dropped or refused later
                    pending.append(rows[complete])
            else:
                usable.append(rows)
        self.columns = {name: values.dtype for name, values in read.items()}
        chosen = usable[:: -(-len(usable) // _WITNESSES)]
        return [(*leading, {name: values[rows] for name, values in read.items()}) for rows in chosen]

    def _result(self, arguments: tuple) -> Any:
        with np.errstate(all="ignore"):
            return self.function(*arguments)

    def _flat(self, result: Any) -> np.ndarray:
        if isinstance(result, np.ndarray | np.generic):
            return result.ravel()
        leaves = jax.tree.leaves(result if self.names is None else [result[name] for name in self.names])
        return np.concatenate([np.ravel(leaf) for leaf in leaves], dtype=float)

    def _is_unchanged(self) -> bool:
        for example, before in self.witnesses:
            margin = _SAME * np.abs(before[np.isfinite(before)].astype(float)).max(initial=0)
            now = self._flat(self._result(copy.deepcopy(example)))
            if now.shape != before.shape or not np.allclose(now, before, 0, margin, equal_nan=True):
                return False
        return True

    def __call__(self, *arguments: Any) -> Any:
        shapes, dtype = self.shapes, jnp.result_type(float)
        if self.columns is not None:
            obs = OrderedDict((name, arguments[-1][name]) for name in self.columns)
            arguments = *arguments[:-1], obs
            if self.rows:  # a fit may have dropped some
                count = len(next(iter(obs.values())))
                shapes = [(count, *shape[1:]) if shape[:1] == (self.rows,) else shape for shape in shapes]
        arrays, fixed = eqx.partition(arguments, eqx.is_array)
        leaves, tree = jax.tree.flatten(arrays)
        leaves = [jax.random.key_data(leaf) if _is_key(leaf) else jnp.asarray(leaf) for leaf in leaves]
        types = [(leaf.ndim, leaf.dtype) for leaf in leaves]
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
        rebuild = (
            (lambda values: eqx.combine(tree.unflatten(values), fixed)) if jax.tree.leaves(fixed) else tree.unflatten
        )

        def callback(*words: Any) -> np.ndarray:
            given = [from_words(np.asarray(part), kind) for part, (_, kind) in zip(words, types, strict=True)]
            values = self._on_batch(given, [ndim for ndim, _ in types], rebuild, int(ends[-1])).astype(dtype)
            return to_words(values)

        shape = jax.eval_shape(to_words, jax.ShapeDtypeStruct((int(ends[-1]),), dtype))
        words = jax.pure_callback(callback, shape, *map(to_words, leaves), vmap_method="expand_dims")
        parts = jnp.split(jax.lax.bitcast_convert_type(words, dtype), ends[:-1])
        result = self.structure.unflatten(map(jnp.reshape, parts, shapes))
        return result if self.names is None else dict(result)

    def _on_batch(self, arrays: list[np.ndarray], ranks: list[int], rebuild: Callable, size: int) -> np.ndarray:
        """Each array has the axes of the batch before its own `ranks`, with a length of 1 where it does not vary."""
        batch = np.broadcast_shapes(
            *(array.shape[: array.ndim - rank] for array, rank in zip(arrays, ranks, strict=True))
        )
        kinds = [None] * (len(arrays) - len(self.columns or ())) + list((self.columns or {}).values())
        members = []
        for array, rank, kind in zip(arrays, ranks, kinds, strict=True):
            own = array.shape[array.ndim - rank :]
            members.append(np.array(np.broadcast_to(_as_read(array, kind), batch + own)).reshape(-1, *own))
        results = np.full((*batch, size), np.nan)
        with precision("float64"), np.errstate(all="ignore"):
            if not self._is_unchanged():
                raise RuntimeError(
                    f"The {self.role} function no longer computes what it did when the fit was made. It runs on the "
                    "host, where it reads variables as they are now. Bind them with functools.partial, and fit again."
                )
            for row, values in zip(results.reshape(-1, size), zip(*members, strict=True), strict=True):
                try:
                    result = self.function(*rebuild(values))
                except _OUTSIDE_DOMAIN:
                    continue
                if (flat := self._flat(result)).size != size:
                    raise ValueError(f"The {self.role} function returned {size} numbers at first, and now {flat.size}.")
                row[:] = flat
        return results


def _is_key(leaf: Any) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _as_numpy(leaf: Any) -> Any:
    return np.array(jax.random.key_data(leaf)) if _is_key(leaf) else leaf


def _as_read(values: np.ndarray, kind: np.dtype | None) -> np.ndarray:
    """Give a column its type in the table, if its values still fit that."""
    if kind is not None and kind.kind != "f" and np.isfinite(values).all() and (values.astype(kind) == values).all():
        return values.astype(kind)
    return values.astype(float) if values.dtype.kind == "f" else values
