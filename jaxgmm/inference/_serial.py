"""Arellano and Bond's (1991) test for serial correlation in the differenced errors."""

from typing import Any, Protocol, cast, get_args, runtime_checkable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxgmm.core import (
    ByCluster,
    Fit,
    Model,
    check_choice,
    example_of,
    over_chunks,
    reciprocal,
    sum_by_cluster,
    unclustered,
)
from jaxgmm.inference._reference import FixedG, Inference, LargeG, Test, reference, two_sided


@runtime_checkable
class Panel(Protocol):
    """What the test needs of a model on units."""

    def differenced_residuals(self, theta: Float[Array, " d"]) -> Float[Array, "N T"]: ...

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " N"]) -> Float[Array, " m"]: ...


@runtime_checkable
class WeightedOnce(Protocol):
    """A panel that weights a product of residuals by the later one's weight, which `differenced_residuals` hold."""

    def unweighted_differences(self, theta: Float[Array, " d"]) -> Float[Array, "N T"]: ...


class HomoskedasticPanel(Panel, Protocol):
    """And what it needs besides if the errors are white noise."""

    def white_noise_covariances(self, loadings: Float[Array, "N T"]) -> tuple[Float[Array, ""], Float[Array, " m"]]: ...

    @property
    def used(self) -> Bool[Array, "N R"]: ...


def serial_correlation(fit: Fit, order: int, *, inference: Inference = "large_g") -> Test:
    """Test E[Δu_t Δu_{t−order}] = 0 in a dynamic panel. NaN if no unit has such a pair.

    Under "large_g" the variance sums over units whatever the clusters, as in xtabond2. Under "fixed_g" it sums
    over clusters, and the law is t(G − 1).
    """
    return serial_test(fit, order, inference, 1.0, 1.0)


def serial_test(
    fit: Fit, order: ArrayLike, inference: Inference, variance_scale: ArrayLike, error_scale: ArrayLike
) -> Test:
    """The test, with small-sample factors on the estimate's variance and on σ².

    With v_i a unit's differenced residuals, w_i those `order` periods earlier, and c_i = w_i'v_i,

        z = Σ c_i / √(Σ c_i² − 2 q'P Σ s_i c_i + q'V q),   q = Σ (∂v_i/∂θ)'w_i.

    s_i are the unit's moments, P is such that the estimate errs by −P Σ s_i, and V is its variance. In a linear
    model q = −Σ ΔX_i'w_i and P = −(X'ZWZ'X)⁻¹X'ZW, which gives the paper's m₂ statistic.
    """
    check_choice("inference", inference, get_args(Inference))
    model, theta, dependence = fit.model, fit.params, fit.moments.dependence
    if not isinstance(unclustered(example_of(model)), Panel) or fit.moments.shift is not None:
        raise TypeError("The serial correlation test is for dynamic panels, and not for bootstrap draws.")
    if isinstance(order, int) and order < 1:
        raise ValueError(f"order must be at least 1, not {order}.")
    terms = "expected" if dependence.scales_first_weight else "units" if inference == "large_g" else "clusters"
    sum_c, q, sums = over_chunks(_sums, model, theta, jnp.asarray(order), terms)
    cov, law = variance_scale * fit.cov_given_bounds, LargeG()

    if terms == "expected":  # the two sums are replaced by their expectations under white noise
        sigma2 = error_scale * model.error_variance(theta, fit.moments.weights)
        sum_cc, sum_sc = (sigma2 * part for part in sums)
    elif terms == "units":
        sum_cc, sum_sc = sums
    else:  # the sums run over clusters, with c centred
        centred = sums - model.sizes * sum_c / model.sizes.sum()
        paired = dependence.paired(centred[None], fit.moments.weights)[0]
        sum_cc, sum_sc = paired @ centred, paired @ fit.moments.contributions(theta)
        clusters = fit.moments.n_clusters
        law = FixedG(clusters, jnp.zeros_like(clusters), jnp.zeros_like(clusters))
        cov = cov * reference(fit, "fixed_g").variance_factor / law.variance_factor
    variance = sum_cc - 2 * q @ fit.final.projection @ sum_sc + q @ cov @ q
    return two_sided(law.test(jnp.where(variance > 0, sum_c**2 / variance, jnp.nan), 1), sum_c)


def _sums(model: Model, theta: Float[Array, " d"], order: Array, terms: str) -> tuple[Array, Float[Array, " d"], Any]:
    """Return Σ c_i, q, and what the variance needs: Σ c_i² and Σ s_i c_i, their expectations, or c by cluster."""
    panel: Any = unclustered(model)
    v, pull_back = jax.vjp(lambda theta: panel.differenced_residuals(theta).T, theta)
    earlier = panel.unweighted_differences(theta).T if isinstance(panel, WeightedOnce) else v
    periods = jnp.arange(len(v))
    w = (periods[:, None] - order == periods).astype(v.dtype) @ earlier  # by a matrix, since `order` may be traced
    if terms == "expected":
        w = jnp.where(cast(HomoskedasticPanel, panel).used.T[: len(v)], w, 0)
    c, (q,) = jnp.sum(w * v, axis=0), pull_back(w)
    if terms == "expected":
        return c.sum(), q, cast(HomoskedasticPanel, panel).white_noise_covariances(w.T)
    if terms == "clusters":
        return c.sum(), q, ByCluster(sum_by_cluster(model, c))
    of_one_copy = c if model.copies is None else c * reciprocal(model.copies)  # in a cluster they are dependent
    return c.sum(), q, (c @ of_one_copy, cast(Panel, panel).total(theta, of_one_copy))
