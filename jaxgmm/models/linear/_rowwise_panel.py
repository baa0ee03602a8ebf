"""A dynamic panel that keeps or loses each row of its equations by itself, as xtabond2 does."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxgmm.core import Model
from jaxgmm.models.linear._blocks import Block, is_required
from jaxgmm.models.linear._dynamic_panel import DynamicPanel
from jaxgmm.models.linear._weighted_panel import WeightedDynamicPanel
from jaxgmm.models.shared import Transform, as_floats, lagged, remove_effect, stack_rows, transformed_rows


class PanelRows(NamedTuple):
    observed: Bool[Array, "T N"]
    """Where y and x exist."""
    complete: Bool[Array, "T N"]
    """Where the standard instruments do too. A forward deviation averages over these, kept or not."""
    sampled: Bool[Array, "T N"]
    """The periods that have a residual in levels."""
    used: Bool[Array, "R N"]

    @staticmethod
    def of(
        observed: Bool[Array, "T N"], kept: Bool[Array, "T N"], blocks: Sequence[Block], transform: str, system: bool
    ) -> "PanelRows":
        """A row is used if its own period is `kept`, and nothing that enters the row is missing."""
        complete = differenced = observed
        stored, level = lagged(kept) if transform == "fod" else kept, observed & kept
        for block in filter(is_required, blocks):
            known = ~jnp.isnan(jnp.reshape(block.values, (*observed.T.shape, -1))).any(axis=2).T
            complete &= known
            if block.equation != "diff":
                level &= known
            if block.equation != "level" and block.passthru:
                stored &= known
            elif block.equation != "level":
                differenced &= known
        transformed = stored & transformed_rows(complete, transform, differenced)
        if system:
            return PanelRows(observed, complete, level, jnp.vstack([transformed, level]))
        earlier = jnp.roll(transformed, -1, axis=0)
        enters = earlier | transformed if transform == "fd" else earlier
        return PanelRows(observed, complete, (complete & kept) | enters, transformed)

    def stack(self, levels: Float[Array, "... T N"], transform: str) -> Float[Array, "... R N"]:
        """Turn a variable that exists wherever y and x do into its column of the equations."""
        system = len(self.used) > len(self.observed)
        return jnp.where(self.used, stack_rows(levels, self.complete, transform, system, self.observed), 0)


class RowwisePanel(WeightedDynamicPanel):
    """A period that is not `kept`, or lacks an instrument, still supplies its y and x to the other periods' rows.

    The weights, if any, must be positive where a period is kept. `span` is the length of the grid that H assumes.
    """

    _rows: PanelRows
    _tested: Float[Array, "T N"]
    """The weight of each differenced residual in the test of serial correlation."""
    _span: int = eqx.field(static=True)

    def __init__(
        self,
        outcome: Float[ArrayLike, "N T"],
        regressors: Float[ArrayLike, "N T d"],
        instruments: Sequence[Block],
        kept: Bool[ArrayLike, "N T"],
        weights: Float[ArrayLike, "N T"] | None = None,
        frequency: bool = False,
        *,
        transform: Transform,
        system: bool,
        span: int,
        **choices: Any,
    ):
        y, x, w, kept = (
            array.T for array in as_floats(outcome, regressors, kept if weights is None else weights, kept)
        )
        observed = ~jnp.isnan(y) & ~jnp.isnan(x).any(axis=0)
        kept = observed & (kept > 0)
        self._rows, own = PanelRows.of(observed, kept, instruments, transform, system), jnp.where(kept, w, 0)
        self._roots, self.frequency, self._span = jnp.sqrt(jnp.where(kept, own, lagged(own))), frequency, span
        self._tested = observed.astype(y.dtype) if weights is None and transform == "fod" else own
        DynamicPanel.__init__(self, outcome, regressors, instruments, transform=transform, system=system, **choices)
        self._outcome, self._regressors = jnp.where(observed, y, 0), jnp.where(observed, x, 0)
        if frequency:
            self.sizes *= own.max(axis=0)

    def _stack(self, levels: Float[Array, "... T N"]) -> Float[Array, "... R N"]:
        return self._rows.stack(levels, self.transform)

    @property
    def _used(self) -> Bool[Array, "R N"]:
        return self._rows.used

    @property
    def complete(self) -> Bool[Array, "N T"]:
        return self._rows.sampled.T

    def unweighted_differences(self, theta: Float[Array, " d"]) -> Float[Array, "N T"]:
        """Return the residuals of the differenced rows. Under forward deviations, difference all that exist."""
        differences = remove_effect(self._errors(theta), self._rows.observed, "fd")
        return (jnp.where(self._used[: len(differences)], differences, 0) if self.transform == "fd" else differences).T

    def differenced_residuals(self, theta: Float[Array, " d"]) -> Float[Array, "N T"]:
        return self.unweighted_differences(theta) * self._tested.T

    def white_noise_covariances(self, loadings: Float[Array, "N T"]) -> tuple[Float[Array, ""], Float[Array, " m"]]:
        """With W the rows' weights, and M and Δ the two transformations, return Σ w'ΔΔ'W w and Σ Z'MΔ'W w."""
        transposed = self.error_transform("fd").T
        weighted = transposed @ (loadings.T * self._roots**2)
        rows = self.error_transform(self.transform) @ weighted
        rows = jnp.vstack([rows, jnp.zeros_like(rows)]) if self.system else rows
        return jnp.vdot(transposed @ loadings.T, weighted), self._instruments.total(jnp.where(self._used, rows, 0))

    def error_transform(self, transform: str) -> Float[Array, "T T"]:
        identity = jnp.eye(len(self._outcome), dtype=self._outcome.dtype)
        if self.first_weight == "identity":
            return identity
        return remove_effect(identity, jnp.arange(len(identity))[:, None] < self._span, transform)

    def take(self, rows: Int[Array, " k"]) -> Model:
        part = super().take(rows)
        return eqx.tree_at(lambda model: (*model._rows, model._tested), part, replace_fn=lambda array: array[:, rows])
