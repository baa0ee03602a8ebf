"""Sample averages of estimated effects, with a variance that allows for the estimation."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxgmm.core import Fit, Moments, Weight, jacobian, reciprocal, sum_by_cluster


class AverageEffects(NamedTuple):
    """The averages, subset by subset. NaN if the fit failed or a subset is empty."""

    values: Float[Array, " a"]
    cov: Float[Array, "a a"]
    """Without the fixed-G factor, like `Fit.cov`."""

    @property
    def std_errors(self) -> Float[Array, " a"]:
        return jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))


def average_effects(
    fit: Fit,
    effects: Callable[[Float[Array, " d"]], Float[Array, "N T ..."]],
    where: Bool[ArrayLike, "*subsets N T"],
    *,
    weights: Float[ArrayLike, "N T"] = 1.0,
) -> AverageEffects:
    """Average a panel's `effects(θ)` over the cells marked in `where`, by any `weights`: Verdier (2014), eq. (2.6.7).

    A cluster moves the average by a_g through its own cells, and by D ψ_g through θ̂, with D = ∂average/∂θ' and
    ψ_g = −P s_g. Regress a_g = B ψ_g + e_g. Then the variance is Σ e_g e_g' + (D + B) V (D + B)'. For V = Σ ψ_g ψ_g'
    that is the sandwich of the stacked moments; here V is `fit.cov`, so that its correction carries over.
    Every sum of products, in the regression too, runs over the pairs of clusters that may be correlated.
    """
    moments, theta = fit.moments, fit.params
    cells = jnp.asarray(where, bool)
    cells = cells.reshape(-1, *cells.shape[-2:])
    shares = jnp.where(cells, jnp.asarray(weights, theta.dtype), 0)

    def by_cluster(values: Float[Array, "N T ..."]) -> Float[Array, "G subsets k"]:
        values = jnp.where(cells.any(axis=0)[..., None], values.reshape(*cells.shape[1:], -1), 0)
        return sum_by_cluster(fit.model, jnp.einsum("snt,ntk->nsk", shares, values))

    counts = by_cluster(jnp.ones(cells.shape[1:], theta.dtype))
    size = jnp.tensordot(moments.weights, counts, 1)

    def average(theta: Float[Array, " d"]) -> Float[Array, "subsets k"]:
        return jnp.tensordot(moments.weights, by_cluster(effects(theta)), 1) / size

    values, slope = average(theta), jacobian(average, theta, fit.model.footprint).reshape(-1, theta.size)
    own = ((by_cluster(effects(theta)) - counts * values) / size).reshape(len(counts), -1)
    influence = -moments.contributions(theta) @ fit.final.projection.T
    loadings = _regress(moments, own, influence)
    rest, total_slope = own - influence @ loadings, slope + loadings.T
    estimation = total_slope @ fit.cov_given_bounds @ total_slope.T
    return AverageEffects(values.ravel(), moments.long_run(rest, rest) + estimation)


def _regress(moments: Moments, outcomes: Float[Array, "G a"], design: Float[Array, "G d"]) -> Float[Array, "d a"]:
    """Least squares that allows fewer clusters than parameters."""
    scale = reciprocal(jnp.abs(design).max(axis=0))
    design = jnp.nan_to_num(design * scale)
    gram = moments.long_run(design, design)
    weight = Weight(gram, jnp.ones(scale.size, bool), generalized=True)  # on CUDA `lstsq` is not batched
    return scale[:, None] * weight.whiten_transposed(weight.whiten(moments.long_run(design, outcomes)))
