"""How each estimate depends on each moment: Andrews, Gentzkow and Shapiro (2017)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgmm.core import Fit


def sensitivity(
    fit: Fit, *, standardized: bool = False, _basis: Float[Array, "m m"] | None = None
) -> Float[Array, "d m"]:
    """Return Λ = −n (Γ'W Γ)⁻¹Γ'W: if the moments' mean at the true θ is η rather than 0, the estimate is off by Λη.

    With `standardized`, each moment's mean and each estimate is measured in its own standard error.
    """
    basis = jnp.eye(fit.model.width, dtype=fit.params.dtype) if _basis is None else _basis  # of the moments as named
    effects = jnp.where(fit.ok, -fit.final.projection @ basis.T, jnp.nan)
    if not standardized:
        return effects * fit.moments.size
    spreads = jnp.sqrt(jnp.diag(fit.moments.sandwich(fit.params, jnp.linalg.inv(basis).T)))
    return effects * spreads / fit.std_errors[:, None]
