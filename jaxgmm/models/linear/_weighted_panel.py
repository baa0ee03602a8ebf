"""A dynamic panel with weights, by the conventions of xtabond2."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxgmm.core import Model, independent_columns
from jaxgmm.models.linear._blocks import Block
from jaxgmm.models.linear._dynamic_panel import DynamicPanel
from jaxgmm.models.shared import as_floats, lagged


class WeightedDynamicPanel(DynamicPanel):
    """The moments Z_i'W_i e_i, with the first weight (Σ Z_i'W_i^½ H W_i^½ Z_i)⁻¹.

    The data are transformed unweighted. A row then has the weight of the period at which it is stored; an orthogonal
    deviation that is stored in a gap has its own period's. Residuals, but for those in levels, are multiplied by √w.
    """

    _roots: Float[Array, "T N"]
    frequency: bool = eqx.field(static=True)

    def __init__(
        self,
        outcome: Float[ArrayLike, "N T"],
        regressors: Float[ArrayLike, "N T d"],
        instruments: Sequence[Block],
        weights: Float[ArrayLike, "N T"],
        frequency: bool,
        **choices: Any,
    ):
        y, w = as_floats(outcome, weights)
        self._roots, self.frequency = jnp.ones_like(y.T), frequency
        super().__init__(jnp.where(w > 0, y, jnp.nan), regressors, instruments, **choices)
        own = jnp.where(self._complete, w.T, 0)
        self._roots = jnp.sqrt(jnp.where(self._complete, own, lagged(own)))
        self._sample_covariance = self.first_covariance(jnp.ones_like(self.sizes))
        self._active = independent_columns(self._sample_covariance)
        if frequency:
            self.sizes *= own.max(axis=0)

    @property
    def copies(self) -> Float[Array, " N"] | None:
        return self.sizes if self.frequency else None

    @property
    def row_scale(self) -> Float[Array, "R N"]:
        return jnp.where(self._used, jnp.tile(self._roots, (1 + self.system, 1)), 0)

    def _weighted(self, rows: Float[Array, "R N"]) -> Float[Array, "R N"]:
        return rows * self.row_scale

    def differenced_residuals(self, theta: Float[Array, " d"]) -> Float[Array, "N T"]:
        return super().differenced_residuals(theta) * self._roots.T

    def take(self, rows: Int[Array, " k"]) -> Model:
        return eqx.tree_at(lambda model: model._roots, super().take(rows), self._roots[:, rows])

    def variance_shares(self, weights: Float[Array, " N"]) -> Float[Array, "R N"]:
        shares = super().variance_shares(weights)
        return shares * shares.sum() / jnp.sum(shares * self.sizes)  # with each copy's rows counted


def root_weights(panel: DynamicPanel) -> Float[Array, "N T"]:
    """Return √w in a panel's complete cells, which is 1 if it has no weights."""
    return panel._roots.T if isinstance(panel, WeightedDynamicPanel) else jnp.ones_like(panel.outcome)
