"""Sample averages of estimated effects, with a variance that allows for the estimation."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxgmm.core import Fit, Model, Moments, Weight, jacobian, reciprocal, sum_by_cluster
from jaxgmm.inference._blocks import Blocks
from jaxgmm.inference._restrictions import delta_method
from jaxgmm.inference._wild import Flipped

Sums = Callable[[Float[Array, " d"]], Float[Array, "G subsets k"]]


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
    return averages(fit, *cluster_totals(fit.model, effects, where, weights))


def cluster_totals(
    model: Model, effects: Callable[[Array], Array], where: ArrayLike, weights: ArrayLike
) -> tuple[Sums, Float[Array, "G subsets 1"]]:
    """Return each cluster's weighted sum of the effects, as a function of θ, and its sum of the weights."""
    cells = jnp.asarray(where, bool)
    cells, dtype = cells.reshape(-1, *cells.shape[-2:]), model.start.dtype
    shares = jnp.where(cells, jnp.asarray(weights, dtype), 0)

    def by_cluster(values: Float[Array, "N T ..."]) -> Float[Array, "G subsets k"]:
        values = jnp.where(cells.any(axis=0)[..., None], values.reshape(*cells.shape[1:], -1), 0)
        return sum_by_cluster(model, jnp.einsum("snt,ntk->nsk", shares, values))

    return lambda theta: by_cluster(effects(theta)), by_cluster(jnp.ones(cells.shape[1:], dtype))


def averages(fit: Fit, sums: Sums, counts: Float[Array, "G subsets 1"]) -> AverageEffects:
    """The formula of `average_effects`. A parameter whose variance is withheld spoils only what depends on it."""
    moments, theta, cov = fit.moments, fit.params, fit.cov_given_bounds
    size = jnp.tensordot(moments.weights, counts, 1)

    def average(theta: Float[Array, " d"]) -> Float[Array, "subsets k"]:
        return jnp.tensordot(moments.weights, sums(theta), 1) / size

    values, slope = average(theta), jacobian(average, theta, fit.model.footprint).reshape(-1, theta.size)
    own = ((sums(theta) - counts * values) / size).reshape(len(counts), -1)
    influence = -moments.contributions(theta) @ fit.final.projection.T
    influence = jnp.where(fit.ok & jnp.isnan(jnp.diag(cov)), 0, influence)
    loadings = _regress(moments, own, influence)
    rest = own - influence @ loadings
    return AverageEffects(values.ravel(), moments.long_run(rest, rest) + delta_method(slope + loadings.T, cov))


def drawn_averages(
    fit: Fit, draw: Fit, sums: Sums, counts: Float[Array, "G subsets 1"], blocks: Blocks | None
) -> AverageEffects:
    """The averages in a bootstrap draw from `fit`, which treats Σ (f − μ̂) as it does the moments.

    A wild draw multiplies each cluster's by its weight. The others count clusters, or `blocks` of them.
    """
    if blocks is not None:
        return averages(draw, lambda theta: blocks.summed(sums(theta)), blocks.summed(counts))
    if isinstance(draw.model, Flipped):
        at_estimate = sums(fit.params)
        own = at_estimate - counts * at_estimate.sum(axis=0) / counts.sum(axis=0)
        change = (draw.model.signs - 1)[:, None, None] * own
        return averages(draw, lambda theta: sums(theta) + change, counts)
    return averages(draw, sums, counts)


def _regress(moments: Moments, outcomes: Float[Array, "G a"], design: Float[Array, "G d"]) -> Float[Array, "d a"]:
    """Least squares that allows fewer clusters than parameters."""
    scale = reciprocal(jnp.abs(design).max(axis=0))
    design = jnp.nan_to_num(design * scale)
    gram = moments.long_run(design, design)
    weight = Weight(gram, jnp.diag(gram) > 0, generalized=True)  # on CUDA `lstsq` is not batched
    return scale[:, None] * weight.whiten_transposed(weight.whiten(moments.long_run(design, outcomes)))
