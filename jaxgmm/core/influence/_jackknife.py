"""The jackknife: V = (G − 1)/G Σ (θ₍g₎ − θ̂)(θ₍g₎ − θ̂)′, where θ₍g₎ is the estimate without cluster g.

For least squares this is the CV3 of MacKinnon, Nielsen and Webb (2023), and without clusters HC3 times (n − 1)/n.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core._linalg import epsilon, reciprocal
from jaxgmm.core._moments import Moments
from jaxgmm.core._status import Status
from jaxgmm.core._steps import Step
from jaxgmm.core._tabulated import reweighable
from jaxgmm.core.tracing import jacobian

MOST_REFITS = 500
"""Refits take time in proportion to G times n. With more clusters Newton steps replace them, and err by about m / G."""

_HIGH_LEVERAGE = 0.5  # from which deleting a cluster halves the information in some direction, so that it is refitted


class Deletions(NamedTuple):
    """What happened without each cluster."""

    status: Int[Array, " G"]
    singular: Bool[Array, " G"]
    """Whether the Jacobian or a weight lost its rank, so that a generalised inverse was taken."""
    unidentified: Bool[Array, " d"]
    """The parameters that some deletion left unidentified."""


def jackknife(
    moments: Moments,
    step: Step,
    efficient: bool,
    refit: Callable[[Moments], Step],
    influence: Callable[[], Float[Array, "G d"]],
) -> tuple[Float[Array, "d d"], Deletions]:
    """Return V, which is NaN if a refit fails. `step` holds θ̂, and `influence` gives ∂θ̂/∂w_g."""
    model, weights, ones = moments.model, moments.weights, jnp.ones_like(moments.weights)
    one_copy = moments.dependence.paired(ones[None], ones)[0]  # its weight: under frequency weights a row holds several
    copies = jnp.where(model.sizes > 0, weights / one_copy, 0)
    reabsorbs = model.shares_effects and moments.counts is None
    if reabsorbs and weights.size > MOST_REFITS:
        raise ValueError(
            "covariance='jackknife' must estimate again the absorbed effects that are not nested in the clusters, "
            f"which it does for at most {MOST_REFITS} clusters or unclustered rows. Absorb only the effects that are "
            "nested, and put the others in the formula, as C(year)."
        )
    has_tables = not reabsorbs and model.copies is None
    tables = reweighable(model, step.params, needs_data=False) if has_tables else model

    def delete(cluster: Int[Array, ""], moves: Array, found: Deletions) -> tuple[Array, Deletions]:
        def keeping(share: Float[Array, ""] | float) -> Moments:
            counts = jnp.maximum(weights - jnp.where(jnp.arange(weights.size) == cluster, (1 - share) * one_copy, 0), 0)
            return dataclasses.replace(moments, model=tables.reabsorbed(counts) if reabsorbs else tables, counts=counts)

        theta, status, singular, unidentified = _without(keeping, step, efficient, refit)
        is_real = copies[cluster] > 0
        return moves.at[cluster].set(theta - step.params), Deletions(
            found.status.at[cluster].set(jnp.where(is_real, status, Status.OK.value)),
            found.singular.at[cluster].set(is_real & singular),
            found.unidentified | (is_real & unidentified),
        )

    if weights.size <= MOST_REFITS:
        moves = jnp.zeros((weights.size, step.params.size), weights.dtype)
        order, refits = jnp.arange(weights.size), weights.size
    else:
        moves, leverage = _newton_steps(moments, step, -one_copy[:, None] * influence(), one_copy)
        leverage, order = jax.lax.top_k(jnp.where(copies > 0, leverage, -1), MOST_REFITS)
        filled = jnp.count_nonzero(copies)  # which a refit on fewer rows may bring below the limit
        refits = jnp.where(filled <= MOST_REFITS, filled, (leverage > _HIGH_LEVERAGE).sum())
    none = Deletions(
        jnp.zeros(weights.size, jnp.int32), jnp.zeros(weights.size, bool), jnp.zeros(step.params.size, bool)
    )
    moves, found = jax.lax.fori_loop(0, refits, lambda at, state: delete(order[at], *state), (moves, none))
    moves = jnp.where(copies[:, None] > 0, moves, 0)
    variance = (1 - 1 / copies.sum()) * (moves.T * copies) @ moves
    return jnp.where(found.status.any() & (step.status == Status.OK.value), jnp.nan, variance), found


def _without(
    keeping: Callable[[Float[Array, ""] | float], Moments],
    step: Step,
    efficient: bool,
    refit: Callable[[Moments], Step],
) -> tuple[Float[Array, " d"], Int[Array, ""], Bool[Array, ""], Bool[Array, " d"]]:
    """Return θ₍g₎, then its part of `Deletions`. `keeping` gives the sample with that share of the cluster's weight.

    Where an inverse no longer exists, the estimate is its limit as the share goes to zero. What the other clusters do
    not identify is then set to zero, as by the Moore-Penrose inverse on columns of equal length. Hansen (2022) shows
    that V is too small if such a deletion is left out instead.
    """
    rest, tiny = keeping(0.0), epsilon(step.params) ** 0.5
    lost, directions = _lost_directions(rest, step, tiny)
    singular = lost.any() | (rest.first_weight().status() != Status.OK.value)
    if efficient:
        singular |= rest.weight_status(rest.efficient_weight(step.params)) != Status.OK.value
    found = refit(keeping(jnp.where(singular, tiny, 0).astype(step.params.dtype)))
    status = jnp.where(singular & (found.status == Status.ILL_CONDITIONED.value), Status.OK.value, found.status)

    lengths = jnp.linalg.norm(step.weight.whiten(step.jacobian), axis=0)
    null = jnp.where(lost, lengths[:, None] * directions, 0)
    projector = null @ jnp.linalg.solve(null.T @ null + jnp.diag(~lost).astype(null.dtype), null.T)
    theta = found.params - projector @ (lengths * found.params) * reciprocal(lengths)
    return theta, status, singular, jnp.diag(projector) > tiny


def _lost_directions(rest: Moments, step: Step, tiny: float) -> tuple[Bool[Array, " d"], Float[Array, "d d"]]:
    """Mark the directions of θ in which the other clusters have no slope. The whole sample has one in each."""
    slope = step.weight.whiten(rest.jacobian(step.params)) @ step.factors.root
    if step.held is not None:
        slope = jnp.vstack([slope, jnp.diag(step.held).astype(slope.dtype)])
    _, values, vectors = jnp.linalg.svd(slope, full_matrices=False)
    return values < tiny, step.factors.root @ vectors.T


def _newton_steps(
    moments: Moments, step: Step, linear: Float[Array, "G d"], one_copy: Float[Array, " G"]
) -> tuple[Float[Array, "G d"], Float[Array, " G"]]:
    """Return (I − H_g)⁻¹ times the `linear` effect of each deletion, with H_g = P Γ_g, and the leverage √tr(H_g²).

    This is exact for a linear model that is exactly identified, as least squares is.
    """
    model, theta, instruments = moments.model, step.params, moments.model.row_instruments
    if instruments is not None:  # then H_g = a b′, and the inverse is Sherman and Morrison's
        a, b = (step.projection @ instruments * one_copy).T, jacobian(model.residuals, theta, model.footprint)
        leverage = (a * b).sum(axis=1)
        return linear + a * ((b * linear).sum(axis=1) / (1 - leverage))[:, None], jnp.abs(leverage)
    hat = one_copy[:, None, None] * jacobian(
        lambda at: model.cluster_sums(at) @ step.projection.T, theta, model.footprint
    )
    moves = jnp.linalg.solve(jnp.eye(theta.size, dtype=theta.dtype) - hat, linear[..., None])[..., 0]
    return moves, jnp.sqrt(jnp.abs(jnp.einsum("gjk,gkj->g", hat, hat)))
