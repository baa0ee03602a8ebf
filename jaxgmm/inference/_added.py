"""The cluster-robust Wald test of regressors added to a least-squares fit, with its wild bootstrap."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core import LeastSquares, Model, Status, Weight, epsilon, independent_columns, sum_by_cluster


def independent_least_squares(design: Float[Array, "n d"]) -> tuple[LeastSquares, Bool[Array, " d"]]:
    """Factorise the columns that earlier ones do not span, and mark them. The others get zero coefficients."""
    keep = independent_columns(design.T @ design)
    return LeastSquares.of(design * keep, frozen=~keep), keep


class AddedRegressors(eqx.Module):
    """The regression of a null model's residuals u on its own k regressors and p added ones, as cluster sums.

    It is held in an orthonormal basis B of all the regressors, whose last p columns A span what the added ones
    contribute. Wald statistics are the same in any such basis, and in this one no refit needs an inverse.
    """

    scores: Float[Array, "G d"]
    """B_g'u_g."""
    overlaps: Float[Array, "G p d"]
    """A_g'B_g."""
    root: Float[Array, "p p"]
    """Turns coefficients on A into those on the added regressors."""
    active: Bool[Array, " p"]
    """The added regressors that the others do not span."""
    n_clusters: Int[Array, ""]
    """The clusters that have a row."""

    def __init__(
        self, model: Model, residuals: Float[Array, "N R"], own: Float[Array, "N R k"], added: Float[Array, "N R p"]
    ):
        """Rows that do not exist are zero. `model` says how the N units are clustered."""
        design, k = jnp.concatenate([own, added], axis=2), own.shape[2]
        factors, keep = independent_least_squares(design.reshape(-1, design.shape[2]))
        basis = factors.basis.reshape(design.shape) * keep
        self.scores = sum_by_cluster(model, jnp.einsum("nrd,nr->nd", basis, residuals))
        self.overlaps = sum_by_cluster(model, jnp.einsum("nrp,nrd->npd", basis[..., k:], basis))
        self.root, self.active = factors.root[k:, k:], keep[k:]
        self.n_clusters = jnp.count_nonzero(sum_by_cluster(model, (design != 0).sum(axis=(1, 2))))

    def refit(self, multipliers: Float[Array, " G"] | None = None) -> tuple[Float[Array, " p"], Float[Array, "G p"]]:
        """Return the coefficients on A and each cluster's influence on them, with u_g times its multiplier."""
        multipliers = jnp.ones_like(self.scores[:, 0]) if multipliers is None else multipliers
        added = slice(-self.active.size, None)
        coefficients = multipliers @ self.scores
        return coefficients[added], multipliers[:, None] * self.scores[:, added] - self.overlaps @ coefficients

    def wald(self) -> Float[Array, ""]:
        """Return the sample's statistic, or NaN if nothing is added or the variance is singular."""
        coefficients, influence = self.refit()
        # Where the regression fits a cluster's score exactly, its influence is rounding error.
        floor = epsilon(influence) * jnp.sum(self.scores[:, -self.active.size :] ** 2, axis=0)
        has_variance = jnp.all((jnp.sum(influence**2, axis=0) > floor) | ~self.active)
        testable = self.active.any() & (self.n_clusters > self.active.sum()) & has_variance
        return jnp.where(testable, clustered_wald(coefficients, influence, self.active), jnp.nan)

    def wild_wald(self, multipliers: Float[Array, " G"]) -> Float[Array, ""]:
        """Return the statistic of one bootstrap draw."""
        if self.active.size > 1:
            return clustered_wald(*self.refit(multipliers), self.active)
        # With one regressor Σ (e_g a_g − q_g'c)² is expanded, so that a batch of draws is three matrix products.
        a, q, c = self.scores[:, -1], self.overlaps[:, 0], multipliers @ self.scores
        variance = multipliers**2 @ a**2 + jnp.sum((c @ (q.T @ q) - 2 * (multipliers @ (a[:, None] * q))) * c)
        return jnp.where(variance > 0, c[-1] ** 2 / variance, jnp.nan)


def clustered_wald(
    coefficients: Float[Array, " p"], influence: Float[Array, "G p"], active: Bool[Array, " p"]
) -> Float[Array, ""]:
    """Return c'(Σ_g f_g f_g')⁻¹c over the `active` entries, or NaN if there is no inverse."""
    weight = Weight(influence.T @ influence, active)
    return jnp.where(weight.status() == Status.SINGULAR_WEIGHT.value, jnp.nan, weight.quadratic(coefficients))
