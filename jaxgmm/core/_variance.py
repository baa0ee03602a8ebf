"""Variances of the estimators. Every derivative here comes from autodiff."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgmm.core._criteria import Criterion, whitened
from jaxgmm.core._moments import Moments
from jaxgmm.core._steps import Step
from jaxgmm.core.tracing import is_guarded, jacobian, value_and_slopes


def weight_effect(moments: Moments, weighted_at: Float[Array, " d"], step: Step) -> Float[Array, "d d"]:
    """Return E = ∂θ₂/∂θ₁ = P ∂[Ω(θ₁) w]/∂θ₁', with w = Ω⁻¹s(θ₂) held fixed."""
    held = step.weight.times(step.total)
    change = jacobian(lambda theta: moments.covariance_times(theta, held), weighted_at, moments.model.footprint)
    return step.projection @ change


def windmeijer(moments: Moments, first: Step, second: Step) -> Float[Array, "d d"]:
    """V₂ + E V₂ + V₂ E' + E V₁ E': Windmeijer (2005); Hwang (2020), eq. (30)."""
    effect, plain = weight_effect(moments, first.params, second), second.inverse_information
    first_variance = first.projection @ second.weight.covariance @ first.projection.T
    return plain + effect @ plain + plain @ effect.T + effect @ first_variance @ effect.T


def amplified(moments: Moments, step: Step, changes: Float[Array, "d k"]) -> Float[Array, "d k"]:
    """Return (I − E)⁻¹ x, solved in units of standard errors."""
    scale = jnp.linalg.norm(step.factors.root, axis=1)[:, None]
    scale = scale if step.held is None else scale + step.held[:, None]
    effect = weight_effect(moments, step.params, step) * scale.T / scale
    return scale * jnp.linalg.solve(jnp.eye(len(scale), dtype=scale.dtype) - effect, changes / scale)


def k_class(moments: Moments, step: Step) -> Float[Array, "d d"]:
    """LIML's variance, σ² (X'(I − κ M_Z) X)⁻¹, as in ivreg2 and linearmodels. X is the Jacobian of the residuals u.

    With λ = 1 − 1/κ = u'P_Z u / u'u, that is (1 − λ) σ² (X'P_Z X − λ X'X)⁻¹. In the step's coordinates X'P_Z X = σ² I.
    """
    model, theta, root = moments.model, step.params, step.factors.root
    squares, products = moments.summed(_squares_and_products, theta, root)
    variance = model.error_variance(theta, moments.weights)
    share = step.criterion * variance / squares
    curvature = jnp.eye(theta.size, dtype=theta.dtype) - share / variance * products
    return (1 - share) * root @ jnp.linalg.solve(curvature, root.T)


def _squares_and_products(moments: Moments, theta: Float[Array, " d"], root: Array) -> tuple[Array, Array]:
    """Return u'u, and X'X in the coordinates of `root`."""
    errors, slopes = value_and_slopes(moments.model.residuals, theta, moments.model.footprint)
    x = root.T @ slopes
    return moments.weights @ errors**2, (x * moments.weights) @ x.T


def exact_influence(
    moments: Moments, steps: Sequence[Step], criteria: Callable[[Moments, list[Array]], list[Criterion]]
) -> Float[Array, "G d"]:
    """Return ∂θ̂/∂w_g for each cluster, by the implicit function theorem.

    The sum of their squares is the doubly corrected variance of Hwang, Kang and Lee (2022), and for
    iterated GMM that of Hansen and Lee (2021). The unknowns are each step's departure from its estimate,
    in the coordinates where its Gauss-Newton Hessian is the identity.
    """
    final, d = steps[-1], steps[-1].params.size
    differentiate = jax.jacfwd if not moments.model.linear and is_guarded(moments.total, final.params) else jax.grad

    def conditions(unknowns: Float[Array, " n"], weights: Float[Array, " G"]) -> Float[Array, " n"]:
        sample = dataclasses.replace(moments, counts=weights)

        def params(step: Step, u: Float[Array, " d"]) -> Float[Array, " d"]:
            return step.params + step.factors.root @ u

        def gradient(step: Step, u: Float[Array, " d"], weight: Criterion) -> Float[Array, " d"]:
            return differentiate(lambda u: jnp.sum(whitened(sample, weight, params(step, u)) ** 2) / 2)(u)

        departures = jnp.split(unknowns, len(steps))
        minimised = criteria(sample, list(map(params, steps, departures)))
        return jnp.concatenate(list(map(gradient, steps, departures, minimised)))

    origin = jnp.zeros(d * len(steps), final.params.dtype)
    slope = jacobian(lambda unknowns: conditions(unknowns, moments.weights), origin, moments.model.footprint)
    if final.held is not None:
        slope += jnp.diag(jnp.concatenate([step.held for step in steps]))  # pyright: ignore[reportArgumentType]
    rows = -final.factors.root @ jnp.linalg.inv(slope)[-d:]
    _, pull_back = jax.vjp(lambda weights: conditions(origin, weights), moments.weights)
    return jax.lax.map(lambda row: pull_back(row)[0], rows).T
