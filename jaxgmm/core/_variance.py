"""Variances of the estimators. Every derivative here comes from autodiff."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgmm.core._criteria import Criterion, whitened
from jaxgmm.core._moments import Moments
from jaxgmm.core._steps import Step
from jaxgmm.core.likelihood import LIKELIHOODS
from jaxgmm.core.tracing import is_guarded, jacobian


def variance(moments: Moments, first: Step, final: Step, estimator: str, covariance: str) -> Float[Array, "d d"]:
    """Return the variance of `final.params`, before any fixed-G or small-sample factor."""
    if covariance == "doubly_corrected":
        effects = exact_influence(moments, first, final, estimator)
        result = moments.long_run(effects, effects)
    elif covariance == "homoskedastic" and (estimator != "one_step" or moments.dependence.scales_first_weight):
        result = final.inverse_information
    elif covariance == "sandwich" or estimator == "one_step":
        result = moments.sandwich(final.params, final.projection)
    elif covariance == "uncorrected" or estimator in LIKELIHOODS:
        result = final.inverse_information
    elif estimator == "two_step":
        result = _windmeijer(moments, first, final)
    else:
        result = _windmeijer_at_fixed_point(moments, final)
    return (result + result.T) / 2


def weight_effect(moments: Moments, weighted_at: Float[Array, " d"], step: Step) -> Float[Array, "d d"]:
    """Return E = ∂θ₂/∂θ₁ = P ∂[Ω(θ₁) w]/∂θ₁', with w = Ω⁻¹s(θ₂) held fixed."""
    held = step.weight.times(step.total)
    change = jacobian(lambda theta: moments.covariance_times(theta, held), weighted_at, moments.model.footprint)
    return step.projection @ change


def _windmeijer(moments: Moments, first: Step, second: Step) -> Float[Array, "d d"]:
    """V₂ + E V₂ + V₂ E' + E V₁ E': Windmeijer (2005); Hwang (2020), eq. (30)."""
    effect, plain = weight_effect(moments, first.params, second), second.inverse_information
    first_variance = first.projection @ second.weight.covariance @ first.projection.T
    return plain + effect @ plain + plain @ effect.T + effect @ first_variance @ effect.T


def _windmeijer_at_fixed_point(moments: Moments, step: Step) -> Float[Array, "d d"]:
    """(I − E)⁻¹ V (I − E)⁻ᵀ: Hwang (2020), eq. (B.44)."""
    root = _amplified(moments, step, step.factors.root)
    return root @ root.T


def _amplified(moments: Moments, step: Step, changes: Float[Array, "d k"]) -> Float[Array, "d k"]:
    """Return (I − E)⁻¹ x, solved in units of standard errors."""
    scale = jnp.linalg.norm(step.factors.root, axis=1)[:, None]
    scale = scale if step.held is None else scale + step.held[:, None]
    effect = weight_effect(moments, step.params, step) * scale.T / scale
    return scale * jnp.linalg.solve(jnp.eye(len(scale), dtype=scale.dtype) - effect, changes / scale)


def linear_influence(
    moments: Moments, first: Step, final: Step, estimator: str, corrected: bool
) -> Float[Array, "G d"]:
    """Return −P s_g, with s_g where the weight was evaluated. `corrected` adds what passes through the weight."""
    projection = final.projection
    if corrected and estimator == "two_step":
        projection += weight_effect(moments, first.params, final) @ first.projection
    elif corrected and estimator in ("iterated", "cue"):
        projection = _amplified(moments, final, projection)
    return -moments.contributions((first if estimator == "two_step" else final).params) @ projection.T


def exact_influence(moments: Moments, first: Step, final: Step, estimator: str) -> Float[Array, "G d"]:
    """Return ∂θ̂/∂w_g for each cluster, by the implicit function theorem.

    The sum of their squares is the doubly corrected variance of Hwang, Kang and Lee (2022), and for
    iterated GMM that of Hansen and Lee (2021). The unknowns are each step's departure from its estimate,
    in the coordinates where its Gauss-Newton Hessian is the identity.
    """
    steps = (first, final) if estimator == "two_step" else (final,)
    d = final.params.size
    differentiate = jax.jacfwd if not moments.model.linear and is_guarded(moments.total, final.params) else jax.grad

    def conditions(unknowns: Float[Array, " n"], weights: Float[Array, " G"]) -> Float[Array, " n"]:
        sample = dataclasses.replace(moments, counts=weights)

        def params(step: Step, u: Float[Array, " d"]) -> Float[Array, " d"]:
            return step.params + step.factors.root @ u

        def gradient(step: Step, u: Float[Array, " d"], weight: Criterion) -> Float[Array, " d"]:
            return differentiate(lambda u: jnp.sum(whitened(sample, weight, params(step, u)) ** 2) / 2)(u)

        if estimator in ("cue", *LIKELIHOODS):
            return gradient(final, unknowns, LIKELIHOODS.get(estimator))
        if estimator == "iterated":
            return gradient(final, unknowns, sample.efficient_weight(params(final, unknowns)))
        first_condition = gradient(first, unknowns[:d], sample.first_weight())
        if estimator == "one_step":
            return first_condition
        weight = sample.efficient_weight(params(first, unknowns[:d]))
        return jnp.concatenate([first_condition, gradient(final, unknowns[d:], weight)])

    origin = jnp.zeros(d * len(steps), final.params.dtype)
    slope = jacobian(lambda unknowns: conditions(unknowns, moments.weights), origin, moments.model.footprint)
    if final.held is not None:
        slope += jnp.diag(jnp.concatenate([step.held for step in steps]))  # pyright: ignore[reportArgumentType]
    rows = -final.factors.root @ jnp.linalg.inv(slope)[-d:]
    _, pull_back = jax.vjp(lambda weights: conditions(origin, weights), moments.weights)
    return jax.lax.map(lambda row: pull_back(row)[0], rows).T
