"""A panel model with further moments, which further assumptions justify."""

from abc import abstractmethod
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core import Chunked, Model
from jaxgmm.models.linear._dynamic_panel import DynamicPanel
from jaxgmm.models.linear._periods import moment_periods


class Extension(Model):
    """The moments of `inner`, then `a` more. The first-step weight treats the two sets as uncorrelated."""

    inner: eqx.AbstractVar["DynamicPanel | Extension"]
    in_use: eqx.AbstractVar[Bool[Array, " a"]]
    """Which of the added moments are active."""

    @abstractmethod
    def added_sums(self, theta: Float[Array, " d"]) -> Float[Array, "N a"]:
        """Return each unit's added moments."""

    @abstractmethod
    def added_covariance(self, weights: Float[Array, " N"]) -> Float[Array, "a a"]:
        """Return their block of `first_covariance`."""

    @abstractmethod
    def added_rows(self) -> Sequence[int | None]:
        """Return the row of each added moment, with those in levels after the others; None if it has several."""

    def added_total(self, theta: Float[Array, " d"], weights: Float[Array, " N"]) -> Float[Array, " a"]:
        return self.added_sums(theta).T @ weights

    @property
    def panel(self) -> DynamicPanel:
        """The model under all extensions."""
        return base_panel(self.inner)

    @property
    def active(self) -> Bool[Array, " m"]:
        return jnp.concatenate([self.inner.active, self.in_use])

    @property
    def copies(self) -> Float[Array, " N"] | None:
        return self.inner.copies

    @property
    def width(self) -> int:
        return self.inner.width + self.in_use.size

    @property
    def moment_periods(self) -> Int[np.ndarray, " m"]:
        inner = np.asarray(moment_periods(self.inner))
        return np.append(inner, [min(inner.min(), 0) - 1 if row is None else row for row in self.added_rows()])

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "N m"]:
        return jnp.vstack([self.inner.cluster_sums(theta).T, self.added_sums(theta).T]).T

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " N"]) -> Float[Array, " m"]:
        return jnp.concatenate([self.inner.total(theta, weights), self.added_total(theta, weights)])

    def first_covariance(self, weights: Float[Array, " N"]) -> Float[Array, "m m"]:
        unweighted = self.panel.first_weight == "unweighted"
        added = jnp.eye(self.in_use.size, dtype=weights.dtype) if unweighted else self.added_covariance(weights)
        # Zeros keep a moment that is switched off from returning in a difference-in-Hansen test.
        return block_diag(self.inner.first_covariance(weights), jnp.where(self.in_use[:, None] & self.in_use, added, 0))

    def error_weights(self, combination: Float[Array, " m"]) -> Float[Array, "N R"]:
        """The added moments have no instruments, and are left out."""
        return self.inner.error_weights(combination[: self.inner.width])

    def differenced_residuals(self, theta: Float[Array, " d"]) -> Float[Array, "N T"]:
        return self.panel.differenced_residuals(theta)


def base_panel(model: Model) -> DynamicPanel:
    """Return the panel that `model` is, or extends. Of one in chunks, that has a unit or two."""
    model = model.example if isinstance(model, Chunked) else model
    if isinstance(model, Extension):
        return model.panel
    if not isinstance(model, DynamicPanel):
        raise TypeError(f"Expected a DynamicPanel or CountPanel, not {type(model).__name__}. Apply Clustered last.")
    return model
