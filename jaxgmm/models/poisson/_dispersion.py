"""The second moments of counts with a multiplicative effect: Verdier (2014), section 3.2.3 and appendix C.3."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxgmm.core import Linearization, Problem, Solver, Status, minimize, reciprocal, value_and_slopes
from jaxgmm.models.poisson._fixed_effects import OnFlat, PoissonFE
from jaxgmm.models.poisson._panel import Cells, PoissonPanel

ByUnit = Float[Array, " N"]


class EffectModel(eqx.Module):
    """A model for the mean or the variance of the unit effect.

    Attributes:
        covariates: a row for each unit, such as the means of its regressors.
        function: `function(eta, w)` for one unit's covariates. Default: exp(η₀ + w'η).
        start: the starting values that `function` needs, as a pytree.
    """

    covariates: Float[ArrayLike, "N q"]
    function: Callable[[Any, Float[Array, " q"]], Any] | None = eqx.field(static=True, default=None)
    start: PyTree[ArrayLike] = None


class Dispersion(eqx.Module):
    """Var(y_t | c, x) = c μ_t + θ c² μ_t² and Cov(y_t, y_{t−1} | c, x) = γ c² μ_t μ_{t−1}, with the moments of c.

    Attributes:
        overdispersion: θ.
        serial_covariance: γ.
        effect_mean, effect_variance: of c exp(`log_scale`) given x: one number, or one for each unit.
        log_scale: keeps these in range when μ is huge or tiny.
    """

    overdispersion: Float[ArrayLike, ""]
    serial_covariance: Float[ArrayLike, ""]
    effect_mean: Float[ArrayLike, "*N"]
    effect_variance: Float[ArrayLike, "*N"]
    log_scale: Float[ArrayLike, ""] = 0.0

    @staticmethod
    def estimate(
        model: PoissonFE,
        params: Float[ArrayLike, " d"],
        *,
        effect_mean: EffectModel | None = None,
        effect_variance: EffectModel | None = None,
        clip: bool = True,
    ) -> "Dispersion":
        """Estimate at a preliminary fit's `params`. What cannot be estimated is NaN.

        Args:
            effect_mean, effect_variance: fitted by pooled least squares. Default: constants.
            clip: keep θ ≥ 0, |γ| ≤ θ/2 and Var(c) ≥ 0, so that the counts' variance is positive definite.
        """
        return estimate_dispersion(model.panel, params, effect_mean, effect_variance, clip)


def estimate_dispersion(
    panel: PoissonPanel,
    params: Float[ArrayLike, " d"],
    effect_mean: EffectModel | None,
    effect_variance: EffectModel | None,
    clip: bool,
) -> Dispersion:
    y, total = panel.outcome, panel.packing.sum
    log_mean = panel.log_mean(jnp.asarray(params, y.dtype))
    log_scale = jnp.mean(log_mean, where=y > 0)
    mu = jnp.exp(log_mean - log_scale)
    theta, gamma = _shock_moments(panel, mu)
    if clip:
        theta = jnp.maximum(theta, 0)
        gamma = jnp.clip(gamma, -theta / 2, theta / 2)

    # Eq. (3.2.17) and (3.2.18). Each pooled regression is a weighted one on a number for each unit.
    squares, fourths = total(mu**2), total(mu**4)
    mean = _regress(effect_mean, total(y * mu) * reciprocal(squares), squares, log_scale)
    second = total((y**2 - panel.packing.spread(mean) * mu) * mu**2) * reciprocal(fourths) / (1 + theta)
    variance = _regress(effect_variance, second - mean**2, fourths, 2 * log_scale)
    return Dispersion(theta, gamma, mean, jnp.maximum(variance, 0) if clip else variance, log_scale)


def _shock_moments(panel: PoissonPanel, mu: Cells) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return θ and γ by eq. (C.3.3) and (C.3.4), over the pairs of periods that each unit has."""
    y, observed = panel.outcome, panel.observed
    inverse = jnp.where(y > 0, 1 / mu, 0)
    ratio = (y * inverse).ravel()

    def mean_product(lag: int) -> Float[Array, ""]:
        steps = range(1, lag + 1)  # where a gap has been closed up, the partner is nearer
        pairs = jnp.stack([panel.packing.follows(observed, cells, lag) for cells in steps])
        return jnp.mean(jnp.stack([ratio * jnp.roll(ratio, cells) for cells in steps]), where=pairs)

    distant = mean_product(2)
    distant = jnp.where((distant > 0) & jnp.isfinite(distant), distant, jnp.nan)
    return jnp.mean((y**2 - y) * inverse**2, where=observed) / distant - 1, mean_product(1) / distant - 1


def _log_linear(eta: Float[Array, " 1+q"], w: Float[Array, " q"]) -> Float[Array, ""]:
    return jnp.exp(eta[0] + w @ eta[1:])


def _regress(model: EffectModel | None, target: ByUnit, weights: ByUnit, log_scale: Float[Array, ""]) -> ByUnit:
    """Return the fitted values of weighted least squares, or NaN if it has no minimum."""
    weights = weights / weights.sum()
    constant = weights @ target
    if model is None:
        return jnp.broadcast_to(constant, target.shape)
    covariates = jnp.asarray(model.covariates, target.dtype)
    if covariates.ndim != 2 or len(covariates) != len(target):
        raise ValueError(f"covariates needs a row for each of {len(target)} units, but has shape {covariates.shape}.")
    if model.function is None:  # in coordinates where the constant fit is a good start
        function, start, scale = _log_linear, jnp.zeros(1 + covariates.shape[1], target.dtype), jnp.abs(constant)
        covariates -= covariates[weights.argmax()]
    else:
        function, start = OnFlat.of(model.function, model.start, target.dtype)
        scale = jnp.exp(log_scale)

    def predict(eta: Float[Array, " p"]) -> ByUnit:
        return scale * jax.vmap(function, (None, 0))(eta, covariates)

    def residual(eta: Float[Array, " p"]) -> ByUnit:
        return jnp.sqrt(weights) * (target - predict(eta))

    def linearize(eta: Float[Array, " p"]) -> Linearization:
        return Linearization(jnp.vstack(value_and_slopes(residual, eta, covariates.size)))

    def spread(eta: Float[Array, " p"]) -> Float[Array, ""]:
        return jnp.sqrt(jnp.mean(residual(eta) ** 2))

    problem = Problem(linearize, spread, lambda spread, rows: spread * jnp.linalg.norm(rows, axis=1), False)
    solution = minimize(problem, start, Solver())
    return jnp.where(solution.status == Status.OK.value, predict(solution.params), jnp.nan)
