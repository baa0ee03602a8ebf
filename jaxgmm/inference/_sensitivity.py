"""How each estimate depends on each moment: Andrews, Gentzkow and Shapiro (2017)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgmm.core import Fit


def sensitivity(fit: Fit, *, standardized: bool = False) -> Float[Array, "d m"]:
    """Return Λ = −(G'W G)⁻¹G'W: if the moments' mean at the true θ is η rather than 0, the estimate is off by Λη.

    With `standardized`, each moment's mean and each estimate is measured in its own standard error.
    """
    if not standardized:
        return jnp.where(fit.ok, -fit.final.projection * fit.moments.size, jnp.nan)
    spreads = jnp.sqrt(jnp.diag(fit.moments.covariance(fit.params)))
    return -fit.final.projection * spreads / fit.std_errors[:, None]
