"""Products with a panel's instrument matrices Z_i, which are never stored.

The Z_i repeat a few values of each unit, its sources, in a pattern that all units share.
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core._linalg import WORKING_SIZE
from jaxgmm.models._layout import Column


class Instruments(eqx.Module):
    """The first `a` instruments have one row each; the other `b` have several."""

    sources: Float[Array, "N C"]
    single_row: Int[Array, " a"]
    single_source: Int[Array, " a"]
    stacked_source: Int[Array, "R b"]

    def __init__(self, blocks: Sequence[Float[Array, "N variables R"]], columns: Sequence[Column]):
        units, _, rows = blocks[0].shape
        zero = jnp.zeros((units, 1), blocks[0].dtype)  # source 0 fills the empty cells
        self.sources = jnp.hstack([zero, *(block.reshape(units, -1) for block in blocks)])
        offsets = np.cumsum([1, *(block.shape[1] * rows for block in blocks)])
        pattern = np.zeros((rows, len(columns)), np.int32)
        for number, (block, variable, used, lag) in enumerate(columns):
            pattern[used, number] = offsets[block] + variable * rows + np.array(used) - lag
        singles = sum(len(column.rows) == 1 for column in columns)
        self.single_row = jnp.asarray(pattern[:, :singles].argmax(axis=0), jnp.int32)
        self.single_source = jnp.asarray(pattern[:, :singles].max(axis=0))
        self.stacked_source = jnp.asarray(pattern[:, singles:])

    @property
    def _units_at_once(self) -> int:
        return max(1, WORKING_SIZE // 8 // (self.single_row.size + self.stacked_source.size))

    def times(self, errors: Float[Array, "N R"]) -> Float[Array, "N m"]:
        """Return Z_i'e_i for each unit."""

        def one_unit(unit: tuple[Float[Array, " C"], Float[Array, " R"]]) -> Float[Array, " m"]:
            sources, errors = unit
            single = sources[self.single_source] * errors[self.single_row]
            return jnp.concatenate([single, (sources[self.stacked_source] * errors[:, None]).sum(axis=0)])

        if len(errors) * self.stacked_source.size <= WORKING_SIZE:
            return jax.vmap(one_unit)((self.sources, errors))
        return jax.lax.map(jax.checkpoint(one_unit), (self.sources, errors), batch_size=self._units_at_once)

    def total(self, errors: Float[Array, "N R"]) -> Float[Array, " m"]:
        """Return Σ Z_i'e_i, picked from one small matrix product."""
        products = errors.T @ self.sources
        stacked = jnp.take_along_axis(products, self.stacked_source, axis=1).sum(axis=0)
        return jnp.concatenate([products[self.single_row, self.single_source], stacked])

    def gram(
        self, middle: Float[Array, "R R"], used: Bool[Array, "N R"], weights: Float[Array, " N"]
    ) -> Float[Array, "m m"]:
        """Return Σ w_i Z_i'H Z_i over the used rows."""
        units, at_once = len(used), self._units_at_once
        if units <= at_once:
            return self._gram(middle, self.sources, used, weights)

        def add_chunk(total: Float[Array, "m m"], start: Int[Array, ""]) -> tuple[Array, None]:
            begin = jnp.minimum(start, units - at_once)  # the last chunk overlaps the one before
            sources, rows, shares = (
                jax.lax.dynamic_slice_in_dim(array, begin, at_once) for array in (self.sources, used, weights)
            )
            fresh = begin + jnp.arange(at_once) >= start
            return total + self._gram(middle, sources, rows, jnp.where(fresh, shares, 0)), None

        width = self.single_row.size + self.stacked_source.shape[1]
        empty = jnp.zeros((width, width), middle.dtype)
        return jax.lax.scan(jax.checkpoint(add_chunk), empty, jnp.arange(0, units, at_once))[0]

    def _gram(
        self,
        middle: Float[Array, "R R"],
        sources: Float[Array, "n C"],
        used: Bool[Array, "n R"],
        weights: Float[Array, " n"],
    ) -> Float[Array, "m m"]:
        rows = self.single_row
        single = jnp.where(used[:, rows], sources[:, self.single_source], 0)
        stacked = jnp.where(used[:, :, None], sources[:, self.stacked_source], 0)
        mixed = jnp.einsum("rs,nsb->nrb", middle, stacked * weights[:, None, None])
        top = single.T @ (weights[:, None] * single) * middle[rows][:, rows]
        side = jnp.tensordot(single, mixed, (0, 0))[jnp.arange(rows.size), rows]
        return jnp.block([[top, side], [side.T, jnp.tensordot(stacked, mixed, ((0, 1), (0, 1)))]])
