"""How a panel's observations lie in a rectangle of cells, and sums over each unit's cells."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


class Packing(eqx.Module):
    """B rows of W cells for N units. In the plain case a row is a unit and a column is a period.

    A ragged panel wastes less with each unit's observations side by side in time order, and with a long unit
    folded over several rows.
    """

    period: Int[Array, " W"] | Int[Array, "B W"]
    owner: Int[Array, " B"] | None = None
    """The unit of each row, ascending, if units are folded."""
    n_units: int | None = eqx.field(static=True, default=None)

    def unfold(self, rows: Float[Array, "B ..."]) -> Float[Array, "N ..."]:
        """Add up the rows of each unit."""
        if self.owner is None:
            return rows
        return jax.ops.segment_sum(rows, self.owner, self.n_units, indices_are_sorted=True)

    def sum(self, cells: Float[Array, "B W ..."]) -> Float[Array, "N ..."]:
        return self.unfold(cells.sum(axis=1))

    def max(self, cells: Float[Array, "B W ..."]) -> Float[Array, "N ..."]:
        """Return each unit's largest value, or 0 where all are −∞."""
        top = cells.max(axis=1)
        if self.owner is not None:
            top = jax.ops.segment_max(top, self.owner, self.n_units, indices_are_sorted=True)
        return jnp.where(top == -jnp.inf, 0, top)

    def spread(self, units: Float[Array, "N ..."]) -> Float[Array, "B 1 ..."]:
        """Give each cell its unit's value."""
        return (units if self.owner is None else units[self.owner])[:, None]

    def follows(self, observed: Bool[Array, "B W"], cells: int, periods: int) -> Bool[Array, " n"]:
        """Mark, in flat order, each observation whose unit was seen so many `cells` and `periods` before."""
        owner = jnp.arange(len(observed)) if self.owner is None else self.owner
        seen, unit, period = (
            jnp.broadcast_to(values, observed.shape).ravel() for values in (observed, owner[:, None], self.period)
        )
        same_unit = seen & jnp.roll(seen, cells) & (unit == jnp.roll(unit, cells))
        return same_unit & (period - jnp.roll(period, cells) == periods)
