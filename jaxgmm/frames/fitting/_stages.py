"""The way from columns to a model, as pure stages that reading runs one at a time and JAX can trace as a whole."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxgmm.core import Model, Subsample
from jaxgmm.frames.data import Columns
from jaxgmm.runtime import in_class, on_device, precision, size_class

if TYPE_CHECKING:
    from jaxgmm.frames.fitting._replacement import Replacement

Output = TypeVar("Output")


@dataclass(frozen=True, eq=False)
class Input:
    """Terms, laid out in a model's cells. Data enter a stage in no other way."""

    terms: Columns
    cells: Int[np.ndarray, "..."]
    """The row of the data in each cell, or −1 for NaN."""
    single: bool = False
    """There is one term, and it gets no axis."""
    spare: Literal["missing", "repeated"] | None = None
    """What fills the first axis up to its size class: NaN, which a panel skips, or the first row, for `on_rows`."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cells.shape + self.terms.values.shape[1 + self.single :]

    @property
    def exact(self) -> np.ndarray:
        """The values that were read."""
        return self._lay_out(self.cells)

    @property
    def value(self) -> np.ndarray:
        """The same in their size class."""
        cells = in_class(self.cells, self.cells[0] if self.spare == "repeated" else -1) if self.spare else self.cells
        return self._lay_out(cells)

    def _lay_out(self, cells: np.ndarray) -> np.ndarray:
        values = self.terms.values
        empty = cells.T < 0  # transposed, so that units are contiguous, as models want them
        grid = np.take((values[:, 0] if self.single else values).T, cells.T, axis=-1)
        return (np.where(empty, np.nan, grid) if empty.any() else grid).T


@dataclass(frozen=True, eq=False)
class Sized:
    """An argument that depends on the number of rows, units or clusters: as it is, and for their size class."""

    exact: Any
    value: Any

    def on(self, replacement: "Replacement") -> Any:
        return self.exact

    @staticmethod
    def rows(array: np.ndarray, fill: Any = 0) -> "Sized":
        return Sized(array, in_class(array, fill))

    @staticmethod
    def count(count: int) -> "Sized":
        return Sized(int(count), size_class(count))


@dataclass(frozen=True, eq=False)
class Flags(Sized):
    """A flag for each of these rows of the data, which is filled in as a "repeated" input is."""

    cells: Int[np.ndarray, " n"]

    @staticmethod
    def of(flags: Bool[np.ndarray, " n"], cells: Int[np.ndarray, " n"]) -> "Flags":
        return Flags(flags, in_class(flags, flags[0]), cells)

    def on(self, replacement: "Replacement") -> Any:
        return replacement.repeating(self.exact, self.cells)


class _Present(Flags):
    def on(self, replacement: "Replacement") -> Any:
        return replacement.present(self.cells)


class AllowedMoments(Sized):
    """None, unless a refit leaves some out."""

    def on(self, replacement: "Replacement") -> Any:
        return replacement.moments


class Stage(Generic[Output]):
    """A call of a pure function, as in `on_device`. Its arguments may hold inputs and earlier stages.

    One that only rearranges its arguments need not be `compiled`.
    """

    def __init__(
        self,
        dtype: str,
        function: Callable[..., Output],
        /,
        *args: Any,
        repeats: int = 1,
        compiled: bool = True,
        **kwargs: Any,
    ):
        self.dtype, self.function, self.arguments = dtype, function, (args, kwargs)
        self.repeats, self.compiled = repeats, compiled

    @cached_property
    def value(self) -> Output:
        """The result on the data that were read."""
        args, kwargs = own_values(self.arguments)
        if self.compiled:
            return on_device(self.dtype, self.function, *args, repeats=self.repeats, **kwargs)
        with precision(self.dtype):
            return self.function(*args, **kwargs)

    def then(self, function: Callable[..., Any], *args: Any) -> "Stage":
        """Rearrange the result."""
        return Stage(self.dtype, function, self, *args, compiled=False)

    def __getstate__(self) -> dict[str, Any]:
        return {name: item for name, item in vars(self).items() if name != "value"}


def on_rows(model: Stage, used: Bool[np.ndarray, " n"]) -> Stage:
    """Leave out the repeated rows, which pad a model of observations or stand for those that a refit lacks."""
    return model.then(_without_spare, _Present(None, in_class(used[used]), np.flatnonzero(used)))


def _without_spare(model: Model, present: Bool[np.ndarray, " n"] | None) -> Model:
    return model if present is None else Subsample(model, present)  # pyright: ignore[reportArgumentType]


Node = Input | Sized | Stage


def _substitute(tree: Any, value: Callable[[Node], Any]) -> Any:
    return jax.tree.map(lambda leaf: value(leaf) if isinstance(leaf, Node) else leaf, tree)


def own_values(tree: Any) -> Any:
    """Replace the inputs and stages in a pytree by their values on the data that were read."""
    return _substitute(tree, lambda node: node.value)


def values_on(tree: Any, replacement: "Replacement") -> Any:
    """The same on other values, in pure JAX and without padding. Each stage runs once."""

    @cache
    def value(node: Node) -> Any:
        if not isinstance(node, Stage):
            return replacement.lay_out(node) if isinstance(node, Input) else node.on(replacement)
        args, kwargs = _substitute(node.arguments, value)
        return node.function(*args, **kwargs)

    return _substitute(tree, value)


def arguments_of(tree: Any, kind: type[Output]) -> Iterator[Output]:
    """Yield the arguments of one class, from these stages and from all that they rest on."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, Stage):
            yield from arguments_of(leaf.arguments, kind)
        elif isinstance(leaf, kind):
            yield leaf


def inputs(tree: Any) -> Iterator[Input]:
    return arguments_of(tree, Input)
