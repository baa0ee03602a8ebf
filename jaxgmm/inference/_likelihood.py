"""What empirical likelihood and exponential tilting add to a fit."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgmm.core import EstimationError, Fit, Tilt
from jaxgmm.inference._reference import Test, chi2_test


def _tilt(fit: Fit) -> Tilt:
    if (likelihood := fit.method.likelihood) is None:
        raise EstimationError(f"This needs the estimator 'el', 'et' or 'etel', not {fit.estimator!r}.")
    return likelihood.tilt(fit.moments, fit.final.params)


def likelihood_ratio(fit: Fit) -> Test:
    """Test the overidentifying restrictions by the minimised criterion of "el", "et" or "etel"."""
    return chi2_test(jnp.where(fit.ok, jnp.maximum(_tilt(fit).ratio, 0), jnp.nan), fit.surplus)


def multiplier_test(fit: Fit) -> Test:
    """Test the same by λ'Ω λ, where λ is the multiplier and Ω is taken under the implied probabilities."""
    multiplier = _tilt(fit).multiplier
    return chi2_test(jnp.where(fit.ok, multiplier @ fit.final.weight.covariance @ multiplier, jnp.nan), fit.surplus)


def implied_probabilities(fit: Fit) -> Float[Array, " G"]:
    """Return the probability of each cluster under which every moment holds exactly, after "el", "et" or "etel"."""
    masses = jnp.where(fit.model.sizes > 0, fit.moments.weights, 0) * _tilt(fit).shares
    return jnp.where(fit.ok, masses / masses.sum(), jnp.nan)
