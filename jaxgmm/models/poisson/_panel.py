"""Counts with a multiplicative unit effect, E(y_it | c_i, x_i) = c_i μ_it, and the residuals that remove it."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxgmm.core import epsilon, jacobian, reciprocal
from jaxgmm.models.poisson._packing import Packing
from jaxgmm.models.shared import as_floats

Cells = Float[Array, "B W"]
Mean = Callable[[Float[Array, " p"], Float[Array, " k"]], Float[Array, ""]]


class PoissonPanel(eqx.Module):
    """The data and the mean function. θ holds the mean's own parameters, then the time effects.

    Everything is built from log μ less its unit's largest value, so an exponential mean cannot overflow.
    """

    outcome: Cells
    offset: Cells
    """The log of the exposure, and −∞ in an empty cell."""
    regressors: Float[Array, "B W k"]
    levels: Float[Array, "N k"]
    """What has been subtracted from each unit's regressors."""
    totals: Float[Array, " N"]
    packing: Packing
    slots: Int[Array, "*B W"]
    """Each cell's time effect, counted from 1; 0 for none."""
    n_effects: int = eqx.field(static=True)
    mean: Mean | None = eqx.field(static=True)

    def __init__(
        self,
        outcome: Float[ArrayLike, "B W"],
        regressors: Float[ArrayLike, "B W k"],
        exposure: Float[ArrayLike, "B W"] | None,
        effects: Sequence[int],
        mean: Mean | None,
        packing: Packing | None,
    ):
        y, x, exposure = as_floats(outcome, regressors, 1.0 if exposure is None else exposure)
        if y.ndim != 2 or x.ndim != 3 or x.shape[:2] != y.shape or exposure.shape not in ((), y.shape):
            raise ValueError(
                "outcome, regressors and exposure need shapes (N, T), (N, T, k) and (N, T), "
                f"not {y.shape}, {x.shape} and {exposure.shape}."
            )
        self.packing = packing = packing or Packing(jnp.arange(y.shape[1]))
        complete = ~(jnp.isnan(y) | jnp.isnan(x).any(axis=2) | jnp.isnan(exposure))
        impossible = (y < 0) | (exposure < 0) | ((exposure == 0) & (y > 0))
        self.outcome = y = jnp.where(complete, jnp.where(impossible, jnp.nan, y), 0)
        self.offset = jnp.where(complete, jnp.log(exposure), -jnp.inf)
        self.totals, self.mean, self.n_effects = packing.sum(y), mean, len(effects)

        slots = np.zeros(max(effects, default=0) + 2, np.int32)
        slots[list(effects)] = 1 + np.arange(len(effects))
        self.slots = jnp.asarray(slots)[jnp.minimum(packing.period, len(slots) - 1)]

        observed = (self.offset > -jnp.inf)[..., None]
        if mean is None:  # measured from a positive count, a regressor that separates the zeros is exactly 0 elsewhere
            self.levels = packing.max(jnp.where((y > 0)[..., None], x, -jnp.inf))
            moved = x - packing.spread(self.levels)
            is_rounding = jnp.abs(moved) < 8 * epsilon(x) * jnp.abs(x)
            self.regressors = jnp.where(observed & ~is_rounding, moved, 0)
        else:  # empty cells borrow real values, at which the function and its derivatives are finite
            self.levels = jnp.zeros((len(self.totals), 0), x.dtype)
            self.regressors = jnp.where(observed, x, x.reshape(y.size, -1)[observed.argmax()])

    @property
    def observed(self) -> Bool[Array, "B W"]:
        return self.offset > -jnp.inf

    @property
    def footprint(self) -> int:
        return self.regressors.size + 2 * self.outcome.size

    def _row_index(self, theta: Float[Array, " d"], x: Float[Array, "W k"], slots: Int[Array, " W"]) -> Array:
        own, effects = jnp.split(theta, [theta.size - self.n_effects])
        index = x @ own if self.mean is None else jnp.log(jax.vmap(self.mean, (None, 0))(own, x))
        return index + jnp.pad(effects, (1, 0))[slots] if self.n_effects else index

    def _by_row(self, function: Callable[..., Array], *cells: Cells) -> Array:
        axes = (0, 0 if self.slots.ndim == 2 else None, *[0] * len(cells))
        return jax.vmap(function, axes)(self.regressors, self.slots, *cells)

    def index(self, theta: Float[Array, " d"]) -> Cells:
        """Return log μ, without the exposure and up to a constant for each unit."""
        return self._by_row(lambda x, slots: self._row_index(theta, x, slots))

    def log_mean(self, theta: Float[Array, " d"]) -> Cells:
        """Return log μ in full."""
        return self.index(theta) + self.offset + self.packing.spread(self.levels @ theta[: self.levels.shape[1]])

    def normalise(self, logs: Cells) -> tuple[Cells, Float[Array, " N"]]:
        """Return exp(`logs`) as shares of each unit's sum, and the log of that sum."""
        top = self.packing.max(jax.lax.stop_gradient(logs))
        scaled = jnp.exp(logs - self.packing.spread(top))
        inverse = reciprocal(self.packing.sum(scaled))
        return scaled * self.packing.spread(inverse), top - jnp.log(inverse)

    def shares(self, theta: Float[Array, " d"]) -> Cells:
        """Return p_it = μ_it / Σ_s μ_is."""
        return self.normalise(self.index(theta) + self.offset)[0]

    def fitted(self, theta: Float[Array, " d"]) -> Cells:
        return self.shares(theta) * self.packing.spread(self.totals)

    def residuals(self, theta: Float[Array, " d"]) -> Cells:
        """Return ρ_it = y_it − p_it Σ_s y_is: Verdier (2014), eq. (3.2.2)."""
        return self.outcome - self.fitted(theta)

    def log_likelihood(self, theta: Float[Array, " d"]) -> Float[Array, ""]:
        """Return Σ y log p, the likelihood given each unit's total, up to a constant."""
        index = self.index(theta)
        return jnp.sum(self.outcome * index) - self.totals @ self.normalise(index + self.offset)[1]

    def deviances(self, theta: Float[Array, " d"]) -> Float[Array, " N"]:
        """Return each unit's 2 Σ_t y log(y / ŷ)."""
        return 2 * self.packing.sum(
            self.outcome * jnp.log(jnp.where(self.outcome > 0, self.outcome / self.fitted(theta), 1))
        )

    def score(self, theta: Float[Array, " d"], errors: Cells) -> Float[Array, " d"]:
        """Return Σ z e over all cells, where z = ∂log μ/∂θ."""
        return jax.vjp(self.index, theta)[1](errors)[0]

    def unit_scores(self, theta: Float[Array, " d"], errors: Cells) -> Float[Array, "N d"]:
        """Return the same sum for each unit, in one pass."""

        def row(x: Float[Array, "W k"], slots: Int[Array, " W"], errors: Float[Array, " W"]) -> Float[Array, " d"]:
            return jax.vjp(lambda theta: self._row_index(theta, x, slots), theta)[1](errors)[0]

        return self.packing.unfold(self._by_row(row, errors))

    def demean(self, values: Cells, weights: Cells) -> Cells:
        """Subtract each unit's weighted mean."""
        packing = self.packing
        return values - packing.spread(packing.sum(weights * values) * reciprocal(packing.sum(weights)))

    def gram(self, theta: Float[Array, " d"], weights: Cells) -> Float[Array, "d d"]:
        """Return Σ w (z − z̄)(z − z̄)'. A parameter whose z varies within units only by rounding gets zeros."""
        _, slope = jax.linearize(self.index, theta)

        def column(direction: Float[Array, " d"]) -> Float[Array, " d+1"]:
            z = slope(direction)
            products = self.score(theta, weights * self.demean(z, weights))
            return jnp.append(products, jnp.sum(weights * z**2))

        directions = jnp.eye(theta.size, dtype=theta.dtype)
        columns = jax.lax.map(column, directions)
        gram, squares = columns[:, :-1], columns[:, -1]
        varies = ~(jnp.diag(gram) <= 100 * epsilon(theta) * squares)
        return jnp.where(varies & varies[:, None], (gram + gram.T) / 2, 0)

    def information(self, theta: Float[Array, " d"]) -> Float[Array, "d d"]:
        """Return the variance of the score if the counts are Poisson."""
        return self.gram(theta, self.fitted(theta))

    def slopes(self, theta: Float[Array, " d"]) -> Float[Array, "B W d"]:
        """Return z in every cell."""
        return jacobian(self.index, theta, self.footprint)

    def take(self, rows: Int[Array, " k"]) -> "PoissonPanel":
        """Keep some units of a panel that is not folded."""

        def by_unit(panel: "PoissonPanel") -> tuple[Any, ...]:
            packed = (panel.slots, panel.packing.period) if self.slots.ndim == 2 else ()
            return panel.outcome, panel.offset, panel.regressors, panel.levels, panel.totals, *packed

        return eqx.tree_at(by_unit, self, replace_fn=lambda array: array[rows])
