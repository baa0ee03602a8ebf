"""Verdier's (2014, section 3.2.3) alternative to Poisson fixed effects, with optimal instruments."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxgmm.core import Model, reciprocal, solve_tridiagonal
from jaxgmm.models.poisson._dispersion import Dispersion
from jaxgmm.models.poisson._fixed_effects import PoissonFE, ShareMoments
from jaxgmm.models.poisson._panel import PoissonPanel


class EfficientPoissonFE(ShareMoments):
    """The moments Z_i'ρ_i(θ), with the Z that is optimal under overdispersion and serial correlation.

    They hold whenever those of `PoissonFE` do, whether or not `dispersion` is right. Z is fixed at `params`, and
    estimating it has no effect on the limiting variance.

    Args:
        model: the data and the mean function.
        params: a preliminary estimate, usually that of `model`.
        dispersion: by default `Dispersion.estimate(model, params)`.
    """

    panel: PoissonPanel
    instruments: Float[Array, "B W d"]
    start: Float[Array, " d"]
    sizes: Float[Array, " N"]
    information: Float[Array, "d d"]

    def __init__(self, model: PoissonFE, params: Float[ArrayLike, " d"], dispersion: Dispersion | None = None):
        self.panel, self.sizes, self.information = model.panel, model.sizes, model.information
        self.start = jnp.asarray(params, model.start.dtype)
        if self.start.shape != model.start.shape:
            raise ValueError(f"params needs shape {model.start.shape}, not {self.start.shape}.")
        dispersion = Dispersion.estimate(model, self.start) if dispersion is None else dispersion
        self.instruments = _optimal_instruments(self.panel, self.start, dispersion)

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "N d"]:
        return self.panel.packing.sum(self.instruments * self.residuals(theta)[..., None])

    def cell_sums(self, theta: Float[Array, " d"]) -> Float[Array, "cells d"]:
        # Z is orthogonal to μ within each unit, so estimating the unit's effect adds nothing to these.
        return (self.instruments * self.residuals(theta)[..., None]).reshape(-1, theta.size)

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " N"]) -> Float[Array, " d"]:
        return jnp.tensordot(self.panel.packing.spread(weights) * self.residuals(theta), self.instruments, 2)

    def take(self, rows: Int[Array, " k"]) -> Model | None:
        if self.panel.packing.owner is not None:
            return None
        parts = self.panel.take(rows), self.instruments[rows], self.sizes[rows]
        return eqx.tree_at(lambda model: (model.panel, model.instruments, model.sizes), self, parts)


def _optimal_instruments(
    panel: PoissonPanel, params: Float[Array, " d"], dispersion: Dispersion
) -> Float[Array, "B W d"]:
    """Return Z = h (V⁻¹ − V⁻¹μμ'V⁻¹ / μ'V⁻¹μ) ∂μ/∂θ', eq. (3.2.19) to (3.2.21), without a T × T matrix.

    With h = E c, m = hμ and Γ = tridiag(γ, θ, γ), V = diag(m) A for A = I + Γ diag(m) E c² / h². So Z is
    A⁻¹z, for z = ∂log μ/∂θ', less the multiple of A⁻¹1 that makes it orthogonal to μ. Var(c) μμ' cancels.
    """
    packing, observed = panel.packing, panel.observed
    theta, gamma, mean, variance, log_scale = (jnp.asarray(x, params.dtype) for x in jax.tree.leaves(dispersion))
    factor = jnp.where(mean > 0, mean + variance / mean, jnp.nan)
    factor = packing.spread(jnp.broadcast_to(factor, panel.totals.shape))
    load = jnp.where(observed, factor * jnp.exp(panel.log_mean(params) - log_scale), 0).ravel()

    # The units' matrices, end to end, are one tridiagonal matrix.
    linked = packing.follows(observed, 1, 1)
    below, above = jnp.where(linked, gamma * jnp.roll(load, 1), 0), jnp.roll(jnp.where(linked, gamma * load, 0), -1)
    columns = jnp.pad(panel.slopes(params), ((0, 0), (0, 0), (1, 0)), constant_values=1)
    reach = observed.shape[1] if packing.owner is None else load.size
    solved = solve_tridiagonal(below, 1 + theta * load, above, columns.reshape(load.size, -1), reach)
    solved = solved.reshape(columns.shape)
    means = packing.sum(panel.shares(params)[..., None] * solved)
    return solved[..., 1:] - solved[..., :1] * packing.spread(means[:, 1:] * reciprocal(means[:, :1]))
