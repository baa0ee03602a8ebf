"""Arellano and Bond's (1991) test for serial correlation in the differenced errors."""

from typing import Protocol, cast, get_args, runtime_checkable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxgmm.core import Fit, check_choice, reciprocal, sum_by_cluster, unclustered
from jaxgmm.inference._reference import FixedG, Inference, LargeG, Test, reference, two_sided


@runtime_checkable
class Panel(Protocol):
    """What the test needs of a model on units."""

    def differenced_residuals(self, theta: Float[Array, " d"]) -> Float[Array, "N T"]: ...

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " N"]) -> Float[Array, " m"]: ...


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
    """The test, with small-sample factors on the estimate's variance and on σ²."""
    check_choice("inference", inference, get_args(Inference))
    model, panel, theta = fit.model, unclustered(fit.model), fit.params
    copies = panel.copies
    if not isinstance(panel, Panel) or fit.moments.shift is not None:
        raise TypeError("The serial correlation test is for dynamic panels, and not for bootstrap draws.")
    if isinstance(order, int) and order < 1:
        raise ValueError(f"order must be at least 1, not {order}.")
    residuals, pull_back = jax.vjp(lambda theta: panel.differenced_residuals(theta).T, theta)
    periods, white_noise = len(residuals), cast(HomoskedasticPanel, panel)
    earlier = (jnp.arange(periods)[:, None] - order == jnp.arange(periods)).astype(residuals.dtype) @ residuals
    if fit.moments.dependence.scales_first_weight:
        earlier = jnp.where(white_noise.used.T[:periods], earlier, 0)
    products = jnp.sum(earlier * residuals, axis=0)
    (slope,) = pull_back(earlier)
    total, cov, law = products.sum(), variance_scale * fit.cov, LargeG()

    if fit.moments.dependence.scales_first_weight:
        error_variance = error_scale * model.error_variance(theta, fit.moments.weights)
        own, with_moments = (error_variance * part for part in white_noise.white_noise_covariances(earlier.T))
    elif inference == "large_g":
        of_one_copy = products if copies is None else products * reciprocal(copies)
        own, with_moments = products @ of_one_copy, panel.total(theta, of_one_copy)
    else:
        clusters = fit.moments.n_clusters
        centred = sum_by_cluster(model, products) - model.sizes * total / model.sizes.sum()
        paired = fit.moments.dependence.paired(centred[None], fit.moments.weights)[0]
        own, with_moments = paired @ centred, paired @ fit.moments.contributions(theta)
        law = FixedG(clusters, jnp.zeros_like(clusters), jnp.zeros_like(clusters))
        cov = cov * reference(fit, "fixed_g").variance_factor / law.variance_factor
    variance = own - 2 * slope @ fit.final.projection @ with_moments + slope @ cov @ slope
    return two_sided(law.test(jnp.where(variance > 0, total**2 / variance, jnp.nan), 1), total)
