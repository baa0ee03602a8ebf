"""What the working models for units that stay in one cluster have in common."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxgmm.core import Clustered
from jaxgmm.models.linear import DynamicPanel, GMMBlock
from jaxgmm.models.optimal._estimate import WorkingModel
from jaxgmm.models.optimal._forward_deviations import deviations, has_deviation
from jaxgmm.models.optimal._members import Members


def instrumented_panel(
    outcome: Float[Array, "N T"], regressors: Float[Array, "N T d"], instruments: Float[Array, "N T d"], transform: str
) -> DynamicPanel:
    """Return the panel in which the instruments of period t meet the equation that starts at t."""
    blocks = [GMMBlock(instruments, lags=(1, 1), collapse=True)]
    return DynamicPanel(outcome, regressors, blocks, transform=transform, first_weight="identity")  # pyright: ignore


class FixedClusters(WorkingModel):
    """y_it = x_it'θ + c_i + u_it in forward orthogonal deviations, with u equicorrelated within clusters."""

    cluster_correlation: Bool[ArrayLike, ""]
    clip: bool = eqx.field(static=True)
    _panel: Clustered
    """The data in levels, with instruments still to come."""
    _outcome: Float[Array, "N T"]
    _regressors: Float[Array, "N T d"]
    _rows: Members
    """The units that have an equation."""

    def _read(
        self, y: Float[Array, "N T"], x: Float[Array, "N T d"], cluster: Int[ArrayLike, " N"], n_clusters: int | None
    ) -> DynamicPanel:
        if y.shape[1] < 2:
            raise ValueError(f"Removing the units' effects takes two periods or more, not {y.shape[1]}.")
        panel = instrumented_panel(y, x, jnp.zeros_like(x), "fod")
        self._panel = Clustered(panel, cluster, n_clusters)
        transformed = deviations(jnp.dstack([panel.outcome, panel.regressors]), panel.complete)
        self._outcome, self._regressors = transformed[..., 0], transformed[..., 1:]
        self._rows = self._members(has_deviation(panel.complete))
        return panel

    @property
    def _levels(self) -> DynamicPanel:
        return self._panel.inner  # pyright: ignore[reportReturnType]

    def _members(self, present: Bool[Array, "N T"]) -> Members:
        return Members(self._panel.index, self._panel.sizes.size, present, self._panel.start.dtype)

    def model(self, nuisance: Mapping[str, ArrayLike]) -> Clustered:
        levels = self._levels
        outcome = jnp.where(levels.complete, levels.outcome, jnp.nan)
        panel = instrumented_panel(outcome, levels.regressors, self.instruments(nuisance), "fod")
        return eqx.tree_at(lambda clustered: clustered.inner, self._panel, panel)
