"""A small linear panel in tables of standard sizes, so that one compiled program serves many specifications."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxgmm.core import Affine, AffineTable
from jaxgmm.models.linear import DynamicPanel


class Padded(Affine):
    """A panel whose spare regressors, instruments and units are all zero.

    A spare parameter would not be identified. So each gets a spare moment to itself, which is nonzero only in
    spare units. That adds an independent, exactly identified block, which changes no estimate, variance or test.

    Args:
        partners: for each spare parameter a 1 at its moment. The last d + 1 units must be spare.
    """

    start: Float[Array, " d"]
    sizes: Float[Array, " N"]
    sums: AffineTable
    _rows: AffineTable
    _differences: AffineTable
    _variance_shares: Float[Array, "2T N"]
    _first: Float[Array, "m m"]
    _active: Bool[Array, " m"]

    def __init__(self, panel: DynamicPanel, partners: Float[Array, "d m"]):
        def with_levels(rows: Float[Array, "N R"]) -> Float[Array, "N 2T"]:
            return rows if panel.system else jnp.pad(rows.T, ((0, rows.shape[1]), (0, 0))).T

        self.start, self.sizes = panel.start, panel.sizes
        self._rows = AffineTable.of(lambda theta: with_levels(panel.residuals(theta)), panel.start, 0)
        self._differences = AffineTable.of(panel.differenced_residuals, panel.start, 0)
        self._variance_shares = with_levels(panel.variance_shares(jnp.ones_like(panel.sizes)).T).T

        sums, count = AffineTable.of(panel.cluster_sums, panel.start, 0), len(partners)
        value = sums.value.at[:, -count - 1 :].set(jnp.vstack([-partners.sum(axis=0), partners]).T)
        slopes = jnp.concatenate([sums.slopes[..., :-1], partners[..., None]], axis=2)
        self.sums = AffineTable(panel.start, value, slopes)
        self._first, self._active = panel.sample_covariance + partners.T @ partners, panel.active | partners.any(axis=0)

    @property
    def active(self) -> Bool[Array, " m"]:
        return self._active

    @property
    def footprint(self) -> int:
        return self.sums.value.size

    @property
    def sample_covariance(self) -> Float[Array, "m m"]:
        return self._first

    def first_covariance(self, weights: Float[Array, " N"]) -> Float[Array, "m m"]:
        raise TypeError("A padded panel cannot be reweighted.")

    def residuals(self, theta: Float[Array, " d"]) -> Float[Array, "N 2T"]:
        return self._rows(theta)

    def differenced_residuals(self, theta: Float[Array, " d"]) -> Float[Array, "N T"]:
        return self._differences(theta)

    def error_variance(self, theta: Float[Array, " d"], weights: Float[Array, " N"]) -> Float[Array, ""]:
        return jnp.vdot(self._variance_shares, self.residuals(theta).T ** 2)
