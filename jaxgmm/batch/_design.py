"""Design parameters: which are traced, which are static, and the points of a grid."""

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Shaped

from jaxgmm.batch._unchanged import Itself
from jaxgmm.core import check_limit, listed_within

Grid = Mapping[str, Iterable[Any]] | Sequence[Mapping[str, Any]]


class Design:
    """Keyword arguments of a replication, split for the precision in force.

    Floats and arrays, inside lists and dicts too, are arguments of the compiled program. The rest is static.
    A `computed` design, such as a bootstrap's, has a layout and a rounding that depend on the software and the device.
    """

    def __init__(self, values: Mapping[str, Any], computed: bool = False) -> None:
        self.computed = computed
        leaves, self._tree = jax.tree.flatten(dict(values), is_leaf=lambda node: type(node) is tuple)
        self._leaves = [_snapshot(leaf) for leaf in leaves]
        filled = self._tree.unflatten(self._leaves)
        self.values: dict[str, Any] = {name: filled[name] for name in values}
        self.traced: list[Shaped[np.ndarray, "..."]] = [
            np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf)))
            for leaf in self._leaves
            if _is_traced(leaf)
        ]

    def fill(self, traced: Iterable[Any]) -> dict[str, Any]:
        """Return the keyword arguments, with these stand-ins for the traced ones."""
        traced = iter(traced)
        return self._tree.unflatten(next(traced) if _is_traced(leaf) else leaf for leaf in self._leaves)

    @property
    def signature(self) -> Hashable:
        """A key that two designs share only if one trace serves both."""

        def part(leaf: Any) -> Hashable:
            if _is_traced(leaf):
                return np.shape(leaf), np.result_type(leaf).name
            return (type(leaf), leaf) if isinstance(leaf, int | str) else Itself(leaf)

        return self._tree, tuple(map(part, self._leaves))


def _is_traced(leaf: Any) -> bool:
    return isinstance(leaf, float) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc")


def _snapshot(leaf: Any) -> Any:
    """Turn NumPy scalars into Python's, and arrays into read-only copies."""
    if isinstance(leaf, np.generic):
        return leaf.item()
    if isinstance(leaf, np.ndarray | jax.Array) and isinstance(leaf.dtype, np.dtype):
        leaf = np.array(leaf)
        leaf.flags.writeable = False
    return leaf


def check_design(design: Any) -> dict[str, Any]:
    """Return the design as a dict of keyword arguments."""
    if design is None:
        return {}
    if not isinstance(design, Mapping) or not all(isinstance(name, str) for name in design):
        raise TypeError(f"A design is a dict of keyword arguments, such as {{'rho': 0.5}}, not {design!r}.")
    return dict(design)


def grid_points(grid: Grid, fixed: dict[str, Any]) -> list[dict[str, Any]]:
    """List the designs of a grid. In a product the last name varies fastest."""
    if isinstance(grid, Mapping):
        for name, axis in check_design(grid).items():
            if isinstance(axis, str | Mapping) or not np.iterable(axis):
                raise TypeError(f"grid[{name!r}] must be a list of values, not {axis!r}. Put fixed values in `design`.")
        axes = [listed_within("grid points", axis, f"The length of grid[{name!r}]") for name, axis in grid.items()]
        check_limit("grid points", math.prod(map(len, axes)), "The number of the grid's points")
        points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]
    elif isinstance(grid, Sequence) and not isinstance(grid, str):
        points = [check_design(point) for point in listed_within("grid points", grid, "The length of grid")]
    else:
        raise TypeError(f"grid must be a dict of lists or a list of dicts, not {grid!r}.")
    if not grid or not points:
        raise ValueError("The grid has no points. Give every parameter at least one value.")
    if both := sorted(fixed.keys() & set().union(*points)):
        raise ValueError(f"{both} appear in both `grid` and `design`. Give each parameter in one of them.")
    return [fixed | point for point in points]
