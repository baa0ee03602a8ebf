"""A panel whose rows are its cells, for dependence that cuts across units."""

from typing import Any

from jaxtyping import Array, Float

from jaxgmm.core._model import Finer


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

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "n m"]:
        return self.inner.cell_sums(theta)

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " n"]) -> Float[Array, " m"]:
        return getattr(self.inner, "cell_total", super().total)(theta, weights)

    def first_covariance(self, weights: Float[Array, " n"]) -> Float[Array, "m m"]:
        """The estimate does not depend on it."""
        return self.inner.sample_covariance
