"""The quadratic moments that serially uncorrelated shocks imply."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxgmm.core import Independent, Model, Moments, Solver, Status, first_step, independent_columns
from jaxgmm.models.linear import (
    Column,
    DynamicPanel,
    Extension,
    GMMBlock,
    Instruments,
    base_panel,
    plan_columns,
    root_weights,
)
from jaxgmm.models.shared import transformed_rows


class AhnSchmidt(Extension):
    """Add E[u_iT Δu_it] = 0 for t < T: Ahn and Schmidt (1995); Verdier (2014), eq. (2.5.11).

    u includes the unit's effect, and T is the unit's own last period. In effect u_iT is one more instrument for
    the differenced equation, and the first-step weight treats it as one, at `start`. Moments that the others
    imply, as those of system GMM can, are switched off.

    Args:
        model: a `DynamicPanel` or a `CountPanel`, with or without `StationaryInstruments`.
        collapse: sum the moments over periods.
        demean: subtract the mean of u from u_iT, so that it is informative in a model without an intercept.
        earlier: also use so many of u_i,t−2, u_i,t−3, ...; None takes all, which completes Verdier's eq. (2.4.19).
            They add little or nothing where lags of the outcome are instruments.
        start: by default the one-step estimate of `model`, since a quartic criterion can have a second minimum.
    """

    inner: DynamicPanel | Extension
    start: Float[Array, " d"]
    sizes: Float[Array, " N"]
    in_use: Bool[Array, " a"]
    demean: bool = eqx.field(static=True)
    _nonempty: Bool[Array, " a"]
    _columns: tuple[Column, ...] = eqx.field(static=True)

    def __init__(
        self,
        model: DynamicPanel | Extension,
        *,
        collapse: bool = False,
        demean: bool = False,
        earlier: int | None = 0,
        start: Float[ArrayLike, " d"] | None = None,
    ):
        periods = base_panel(model).complete.shape[1]
        if periods < 3:
            raise ValueError(f"The Ahn-Schmidt moments need three periods or more, not {periods}.")
        self.inner, self.sizes, self.demean = model, model.sizes, demean
        self._columns = _plan(periods, collapse, earlier)
        self.start = _pilot(model) if start is None else jnp.asarray(start, model.start.dtype)
        sums = self.cluster_sums(self.start)
        self._nonempty = (sums[:, model.width :] != 0).any(axis=0)
        self.in_use = self._not_implied(sums)

    @property
    def nonempty(self) -> Bool[Array, " a"]:
        return self._nonempty

    @property
    def added_columns(self) -> tuple[Column, ...]:
        return self._columns

    def _instruments(self, theta: Float[Array, " d"]) -> Instruments:
        complete, u = self.panel.complete.T, self.panel.level_residuals(theta).T
        if self.demean:
            u = jnp.where(complete, u - u.sum() / complete.sum().astype(u.dtype), 0)
        periods = jnp.arange(len(complete))[:, None]
        last = jnp.where(complete, periods, 0).max(axis=0)
        final = jnp.where(periods < last, jnp.where(periods == last, u, 0).sum(axis=0), 0)
        blocks = [final, u][: 1 + max(column.block for column in self._columns)]
        return Instruments.of([block[None] for block in blocks], self._columns)

    def _weighted_differences(self, theta: Float[Array, " d"]) -> Float[Array, "T N"]:
        """Return w Δu. A weighted panel's differences hold √w already."""
        return (self.differenced_residuals(theta) * root_weights(self.panel)).T

    def added_sums(self, theta: Float[Array, " d"]) -> Float[Array, "N a"]:
        return self._instruments(theta).times(self._weighted_differences(theta)).T

    def added_total(self, theta: Float[Array, " d"], weights: Float[Array, " N"]) -> Float[Array, " a"]:
        return self._instruments(theta).total(self._weighted_differences(theta) * weights)

    def added_rows(self) -> Sequence[int | None]:
        return [column.rows.start if len(column.rows) == 1 else None for column in self._columns]

    def added_covariance(self, weights: Float[Array, " N"]) -> Float[Array, "a a"]:
        matrix, rows = self.panel.error_transform("fd"), transformed_rows(self.panel.complete.T, "fd")
        return self._instruments(self.start).gram(
            matrix @ matrix.T, jnp.where(rows, root_weights(self.panel).T, 0), weights
        )

    def _not_implied(self, sums: Float[Array, "N m"]) -> Bool[Array, " a"]:
        """Mark the added moments that the others do not span. If Ω is singular anyway, keep all that have data."""
        inner, nonempty = self.inner.active, self._nonempty
        independent = independent_columns(sums.T @ sums, jnp.concatenate([inner, nonempty]))
        decidable = (independent[: inner.size] == inner).all() & (self.sizes.sum() >= inner.sum() + nonempty.sum())
        return jnp.where(decidable, independent[inner.size :], nonempty)


def _plan(periods: int, collapse: bool, earlier: int | None) -> tuple[Column, ...]:
    """List the instruments: u_iT is block 0, and the earlier residuals are block 1."""
    shape = np.empty((0, periods))
    columns = plan_columns([GMMBlock(shape, (0, 0), collapse)], periods - 1, False, 0)
    if earlier != 0:
        lagged = GMMBlock(shape, (2, None if earlier is None else earlier + 1), collapse)
        columns += [column._replace(block=1) for column in plan_columns([lagged], periods, False, 0)]
    return tuple(sorted(columns, key=lambda column: len(column.rows) > 1))


def _pilot(model: Model) -> Float[Array, " d"]:
    """Return the one-step estimate, or the model's own start if it has none."""
    if model.width < model.start.size:
        return model.start
    step = first_step(Moments(model, Independent()), model.start, Solver())
    return jnp.where(step.status == Status.OK.value, step.params, model.start)
