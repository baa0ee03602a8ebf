"""Products with a panel's instrument matrices Z_i, which are never stored.

The Z_i repeat a few values of each unit, its sources, in a pattern that all units share.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from jaxgmm.core import WORKING_SIZE
from jaxgmm.models.linear._blocks import Column


def stack_sources(blocks: Sequence[Float[Array, "variables R N"]]) -> Float[Array, "C N"]:
    """Give each variable's rows a source each, after a source of zeros for the empty cells."""
    units = blocks[0].shape[-1]
    return jnp.vstack([jnp.zeros((1, units), blocks[0].dtype), *(block.reshape(-1, units) for block in blocks)])


def source_pattern(columns: Sequence[Column], variables: Sequence[int], rows: int) -> Int[np.ndarray, "R m"]:
    """Return the source of each cell of Z_i, for blocks of so many `variables`."""
    offsets, pattern = np.cumsum([0, *variables]), np.zeros((rows, len(columns)), np.int32)
    for number, (block, variable, used, lag) in enumerate(columns):
        first = 1 + (offsets[block] + variable) * rows - lag
        pattern[used.start : used.stop, number] = range(first + used.start, first + used.stop)
    return pattern


def _rows(array: Array, numbers: Any) -> Array:
    return array.at[numbers].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Instruments(eqx.Module):
    """The first `a` instruments have one row each; the other `b` have several."""

    sources: Float[Array, "C N"]
    single_row: Int[Array, " a"]
    single_source: Int[Array, " a"]
    stacked_source: Int[Array, "R b"]
    columns: tuple[Column, ...] = eqx.field(static=True)

    def __init__(self, sources: Any, pattern: Any, columns: Sequence[Column]):
        singles = sum(len(column.rows) == 1 for column in columns)
        self.sources, self.columns, self.stacked_source = sources, tuple(columns), pattern[:, singles:]
        self.single_row = pattern[:, :singles].argmax(axis=0).astype(np.int32)
        self.single_source = pattern[:, :singles].max(axis=0)

    @staticmethod
    def of(blocks: Sequence[Float[Array, "variables R N"]], columns: Sequence[Column]) -> "Instruments":
        pattern = source_pattern(columns, [len(block) for block in blocks], blocks[0].shape[1])
        return Instruments(stack_sources(blocks), pattern, columns)

    @property
    def width(self) -> int:
        return self.single_row.size + self.stacked_source.shape[1]

    def times(self, errors: Float[Array, "R N"]) -> Float[Array, "m N"]:
        """Return Z_i'e_i for each unit."""
        sources, pattern = jnp.asarray(self.sources), jnp.asarray(self.stacked_source)
        single = _rows(sources, self.single_source) * self._own_rows(errors)
        if pattern.size * errors.shape[1] <= WORKING_SIZE // 16:
            return jnp.vstack([single, jnp.einsum("rbn,rn->bn", _rows(sources, pattern), errors)])

        def add_row(total: Float[Array, "b N"], row: tuple[Array, Array]) -> tuple[Array, None]:
            return total + _rows(sources, row[0]) * row[1], None

        empty = jnp.zeros((pattern.shape[1], errors.shape[1]), errors.dtype)
        return jnp.vstack([single, jax.lax.scan(jax.checkpoint(add_row), empty, (pattern, errors))[0]])

    def _own_rows(self, errors: Float[Array, "R N"]) -> Float[Array, "a N"]:
        """Repeat each single instrument's row of errors. Under `vmap` a gather would do it an element at a time."""
        runs = groupby(column.rows.start for column in self.columns[: self.single_row.size])
        return jnp.vstack([errors[:0], *(jnp.tile(errors[row], (len(list(run)), 1)) for row, run in runs)])

    def total(self, errors: Float[Array, "R N"]) -> Float[Array, " m"]:
        """Return Σ Z_i'e_i, picked from one small matrix product."""
        # Leaving out the empty rows takes a copy, which pays only on small arrays.
        small = int(self.sources.size <= WORKING_SIZE // 128)
        first = small * min((column.rows.start for column in self.columns), default=0)
        products = jnp.pad(errors[first:] @ self.sources[small:].T, ((first, 0), (small, 0)))
        stacked = jnp.take_along_axis(products, self.stacked_source, axis=1, mode="promise_in_bounds").sum(axis=0)
        return jnp.concatenate([_rows(products, (self.single_row, self.single_source)), stacked])

    def gram(
        self, middle: Float[Array, "R R"], used: Shaped[Array, "R N"], weights: Float[Array, " N"]
    ) -> Float[Array, "m m"]:
        """Return Σ w_i Z_i'H Z_i over the used rows. Numbers in `used` multiply the rows of Z_i."""
        units, at_once = len(weights), max(1, WORKING_SIZE // 8 // (self.single_row.size + self.stacked_source.size))
        if units <= at_once:
            return self._gram(middle, jnp.asarray(self.sources), used, weights)
        at_once = -(-units // -(-units // at_once))  # chunks of even size

        def add_chunk(total: Float[Array, "m m"], start: Int[Array, ""]) -> tuple[Array, None]:
            begin = jnp.minimum(start, units - at_once)  # the last chunk overlaps the one before
            sources, rows, shares = (
                jax.lax.dynamic_slice_in_dim(array, begin, at_once, array.ndim - 1)
                for array in (self.sources, used, weights)
            )
            fresh = begin + jnp.arange(at_once) >= start
            return total + self._gram(middle, sources, rows, jnp.where(fresh, shares, 0)), None

        empty = jnp.zeros((self.width, self.width), middle.dtype)
        return jax.lax.scan(jax.checkpoint(add_chunk), empty, jnp.arange(0, units, at_once))[0]

    def _gram(
        self,
        middle: Float[Array, "R R"],
        sources: Float[Array, "C n"],
        used: Shaped[Array, "R n"],
        weights: Float[Array, " n"],
    ) -> Float[Array, "m m"]:
        rows = self.single_row
        single = jnp.where(_rows(used, rows), _rows(sources, self.single_source), 0)
        stacked = jnp.where(used[:, None], _rows(sources, self.stacked_source), 0)
        if used.dtype != bool:
            single, stacked = single * _rows(used, rows), stacked * used[:, None]
        mixed = jnp.tensordot(middle, stacked * weights, 1)
        top = (single * weights) @ single.T * middle[rows][:, rows]
        side = jnp.tensordot(single, mixed, (1, 2))[np.arange(rows.size), rows]
        return jnp.block([[top, side], [side.T, jnp.einsum("ran,rbn->rab", stacked, mixed).sum(axis=0)]])
