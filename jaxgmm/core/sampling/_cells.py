"""A panel whose rows are its cells, for dependence that cuts across units."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgmm.core._model import Deviance, Finer


class ByCell(Finer):
    """An exactly identified panel that has `cell_sums` and `cell_sizes`: what each period of a unit contributes.

    It may have a `cell_total` too, where their weighted sum is cheaper than they are.
    """

    inner: Any
    start: Float[Array, " d"]
    sizes: Float[Array, " n"]

    def __init__(self, panel: Any):
        self.inner, self.start, self.sizes = panel, panel.start, panel.cell_sizes

    @property
    def linear(self) -> bool:
        return self.inner.linear

    @property
    def width(self) -> int:
        return self.inner.width

    @property
    def quasi_deviance(self) -> Deviance | None:
        """Only bootstrap draws weight the cells, and those do not use it."""
        deviance = self.inner.quasi_deviance
        return deviance and (lambda theta, _: deviance(theta, jnp.ones_like(self.inner.sizes)))

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "n m"]:
        return self.inner.cell_sums(theta)

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " n"]) -> Float[Array, " m"]:
        return getattr(self.inner, "cell_total", super().total)(theta, weights)

    def first_covariance(self, weights: Float[Array, " n"]) -> Float[Array, "m m"]:
        """The estimate does not depend on it."""
        return self.inner.sample_covariance
