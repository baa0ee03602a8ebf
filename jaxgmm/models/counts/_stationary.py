"""Moments in levels, from instruments whose covariance with the unit's effect does not change."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxgmm.core import epsilon, independent_columns, reciprocal
from jaxgmm.models.linear import DynamicPanel, Extension, base_panel, root_weights

_ROUNDING = 16  # in units of epsilon


class StationaryInstruments(Extension):
    """Add E[Δz_it u_it] = 0 for each variable and period: Verdier (2014), eq. (2.4.3) and (2.4.18).

    Args:
        model: a `CountPanel`, or a `DynamicPanel` without level equations.
        values: z, shaped (N, T) or (N, T, variables), NaN where missing. z_it must be known before the shock of
            period t: a predetermined regressor, or the lag of the outcome or of an endogenous one.
        demean: use (Δz − its mean)(u − its mean) in each period, so that the mean of z may drift. Centring u
            leaves the sum as it is, and makes its variance allow for the estimated mean of Δz.
        collapse: one moment for each variable, summed over periods.
    """

    inner: DynamicPanel | Extension
    start: Float[Array, " d"]
    sizes: Float[Array, " N"]
    in_use: Bool[Array, " a"]
    demean: bool = eqx.field(static=True)
    collapse: bool = eqx.field(static=True)
    _changes: Float[Array, "N v T-1"]
    _observed: Bool[Array, "N v T-1"]

    def __init__(
        self,
        model: DynamicPanel | Extension,
        values: Float[ArrayLike, "N T ..."],
        *,
        demean: bool = True,
        collapse: bool = False,
    ):
        complete, z = base_panel(model).complete, jnp.asarray(values, model.start.dtype)
        if z.shape[:2] != complete.shape:
            raise ValueError(f"values needs the panel's shape {complete.shape} in its first two axes, not {z.shape}.")
        self.inner, self.start, self.demean, self.collapse = model, model.start, demean, collapse
        z = z.reshape(*complete.shape, -1).swapaxes(1, 2)
        self._observed = ~jnp.isnan(jnp.diff(z)) & complete[:, None, 1:]
        changes = self._deviations(jnp.diff(z))
        # A change that all units share leaves rounding error, which must not pass for an instrument.
        size = jnp.where(self._observed, jnp.abs(z[..., 1:]) + jnp.abs(z[..., :-1]), 0).max(axis=0)
        self._changes = jnp.where(jnp.abs(changes).max(axis=0) <= _ROUNDING * epsilon(z) * size, 0, changes)
        self.sizes = jnp.maximum(model.sizes, self._observed.any(axis=(1, 2)).astype(z.dtype))
        self.in_use = independent_columns(self.added_covariance(jnp.ones_like(self.sizes)))

    def _deviations(self, values: Float[Array, "N #v T-1"]) -> Float[Array, "N v T-1"]:
        """Keep the cells that enter a moment, less their mean if `demean`."""
        values = jnp.where(self._observed, values, 0)
        if not self.demean:
            return values
        means = (self._weights * values).sum(axis=0) * reciprocal(self._weights.sum(axis=0))
        return jnp.where(self._observed, values - means, 0)

    @property
    def _weights(self) -> Float[Array, "N v T-1"]:
        return jnp.where(self._observed, root_weights(self.panel)[:, None, 1:] ** 2, 0)

    @property
    def linear(self) -> bool:
        return self.inner.linear

    def added_sums(self, theta: Float[Array, " d"]) -> Float[Array, "N a"]:
        products = self._weights * self._changes * self._deviations(self.panel.level_residuals(theta)[:, None, 1:])
        return products.sum(axis=2) if self.collapse else products.reshape(len(products), -1)

    def added_rows(self) -> Sequence[int | None]:
        _, variables, changes = self._changes.shape
        return variables * ([None] if self.collapse else [changes + 2 + change for change in range(changes)])

    def added_covariance(self, weights: Float[Array, " N"]) -> Float[Array, "a a"]:
        _, variables, periods = self._changes.shape
        by_period = jnp.einsum("n,nvt,nwt->vwt", weights, self._weights * self._changes, self._changes)
        if self.collapse:
            return by_period.sum(axis=2)
        blocks = jnp.einsum("vwt,ts->vtws", by_period, jnp.eye(periods, dtype=weights.dtype))
        return blocks.reshape(variables * periods, -1)
