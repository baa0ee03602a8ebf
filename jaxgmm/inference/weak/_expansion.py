"""The moments and their slopes at one point, with their joint covariance: all that the robust statistics need."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxgmm.core import (
    Linearization,
    Moments,
    Problem,
    Solver,
    Status,
    Weight,
    epsilon,
    minimize,
    orthogonal_complement,
    spherical_chart,
    value_and_slopes,
)

_CANDIDATES = 24  # directions tried, for each dimension of a search
_MOST_SEARCHES = 4


class Expansion(NamedTuple):
    """k vectors of moments. Usually the first is s, and the others are the columns of Γ.

    A direction φ combines them into one, with the criterion s(φ)'Ω(φ)⁻¹s(φ). In a linear model φ = (1, δ) gives
    the moments a step δ away, so the table serves for every θ, infinite ones included.
    """

    totals: Float[Array, "k m"]
    covariance: Float[Array, "k k m m"]
    active: Bool[Array, " m"]

    @staticmethod
    def of(
        moments: Moments,
        theta: Float[Array, " d"],
        axes: Float[Array, "d e"],
        mixture: Float[Array, "l m"],
        active: Bool[Array, " l"],
    ) -> "Expansion":
        """Expand `mixture` times the moments along `axes`."""
        totals, covariance = moments.with_covariance(_mixed, theta, axes, mixture)
        shape = 1 + axes.shape[1], len(mixture)
        return Expansion(totals.reshape(shape), covariance.reshape(2 * shape).swapaxes(1, 2), active)

    def along(self, directions: Float[Array, "j k"]) -> "Expansion":
        covariance = jnp.einsum("ia,jb,abmn->ijmn", directions, directions, self.covariance)
        return Expansion(directions @ self.totals, covariance, self.active)

    @property
    def weight(self) -> Weight:
        return Weight(self.covariance[0, 0], self.active)

    def whitened(self) -> "Expansion":
        """Give the first vector unit variance. All is NaN if its covariance is singular."""
        weight = self.weight
        root = jnp.where(weight.status() == Status.OK.value, weight.root, jnp.nan)
        return Expansion(self.totals @ root.T, root @ self.covariance @ root.T, self.active)

    @property
    def signal(self) -> Float[Array, "k k"]:
        return self.totals @ self.totals.T

    @property
    def noise(self) -> Float[Array, "k k"]:
        """Σ, if the covariance of whitened moments is Σ ⊗ I as under homoskedasticity. Otherwise the nearest."""
        return jnp.trace(self.covariance, axis1=2, axis2=3) / self.active.sum().astype(self.totals.dtype)

    def floored(self, scale: Float[Array, "k k"]) -> "Expansion":
        """Add rounding error to the covariance, so that a direction without any has a huge criterion and not NaN."""
        floor = 100 * epsilon(scale) * scale[..., None, None] * jnp.diag(self.active).astype(scale.dtype)
        return self._replace(covariance=self.covariance + floor)

    def purged(self) -> "Expansion":
        """Of whitened moments: Kleibergen's D, the slopes less their regression on s, with its covariance."""
        cross = self.covariance[1:, 0]
        slopes = self.totals[1:] - cross @ self.totals[0]
        covariance = self.covariance[1:, 1:] - jnp.einsum("imk,jnk->ijmn", cross, cross)
        return Expansion(slopes, covariance, self.active).floored(self.noise[1:, 1:] + slopes @ slopes.T)

    def unit_axes(self) -> Float[Array, "k k"]:
        """Return directions, as rows, whose noise is uncorrelated and of one size. Their angles have no units."""
        metric = self.noise + epsilon(self.totals) ** 0.5 * self.signal
        return Weight(metric, jnp.ones(len(metric), bool)).root

    def criterion(self, direction: Float[Array, " k"]) -> Float[Array, ""]:
        single = self.along(direction[None])
        return single.weight.quadratic(single.totals[0])

    def _linearize(self, direction: Float[Array, " k"]) -> Linearization:
        cross, total = jnp.einsum("b,abmn->amn", direction, self.covariance), direction @ self.totals
        root = Weight(jnp.tensordot(direction, cross, 1), self.active).root
        return Linearization(jnp.vstack([total, self.totals - cross @ (root.T @ (root @ total))]), root)

    def least(self) -> tuple[Float[Array, ""], Float[Array, " k"], Bool[Array, ""]]:
        """Of whitened moments: return the least criterion, its direction, and whether the search for it converged.

        The criterion has local minima. Searches start from the homoskedastic solution, and from the best of many
        directions. One in which the covariance is not positive definite counts as infinite.
        """
        count, dtype = len(self.totals), self.totals.dtype
        if count == 1:
            return _or_infinite(self.criterion(only := jnp.ones(1, dtype))), only, jnp.array(True)
        axes = self.unit_axes()
        table, candidates = self.along(axes), jnp.asarray(_spread_out(count), dtype)
        order = jnp.argsort(_or_infinite(jax.lax.map(table.criterion, candidates)))
        homoskedastic = jnp.linalg.eigh(table.signal)[1][:, 0]

        def search(start: Float[Array, " k"]) -> tuple[Array, Array, Array]:
            problem = Problem(table._linearize, chart=spherical_chart(start, complement(start).T / 5), reweighted=True)
            solution = minimize(problem, jnp.zeros(count - 1, dtype), Solver())
            return table.criterion(solution.params), solution.params @ axes, solution.status == Status.OK.value

        starts = jnp.vstack([homoskedastic, candidates[order[: min(count, _MOST_SEARCHES) - 1]]])
        return lowest(*jax.lax.map(search, starts))


def _mixed(moments: Moments, theta: Array, axes: Array, mixture: Array) -> tuple[Float[Array, " k*l"], Array]:
    def mixed(step: Float[Array, " e"]) -> Float[Array, "l 1+G"]:
        point = theta + axes @ step
        return mixture @ jnp.column_stack([moments.total(point), moments.contributions(point).T])

    value, slopes = value_and_slopes(mixed, jnp.zeros_like(axes[0]), moments.model.footprint)
    table = jnp.concatenate([value[None], slopes]).reshape(-1, value.shape[1])
    return table[:, 0], moments.long_run(table[:, 1:].T, table[:, 1:].T)


def lowest(
    values: Float[Array, " n"], points: Float[Array, "n k"], converged: Bool[Array, " n"]
) -> tuple[Float[Array, ""], Float[Array, " k"], Bool[Array, ""]]:
    """Choose among searches. One that failed counts only if it got clearly lower than the others."""
    values = _or_infinite(values)
    best = jnp.argmin(jnp.where(converged, values, values + epsilon(values) ** (1 / 3) * (1 + values)))
    return values[best], points[best], converged[best]


def complement(direction: Float[Array, " k"]) -> Float[Array, "k-1 k"]:
    """Return orthonormal rows that are orthogonal to `direction`."""
    return orthogonal_complement(direction[:, None]).T


def _or_infinite(values: Array) -> Array:
    return jnp.where(jnp.isnan(values), jnp.inf, values)


def _spread_out(dimension: int) -> Float[np.ndarray, "n k"]:
    if dimension == 2:
        angles = np.pi * (np.arange(_CANDIDATES) + 0.5) / _CANDIDATES
        return np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.random.RandomState(0).normal(size=(_CANDIDATES * (dimension - 1), dimension))  # a frozen stream
    return points / np.linalg.norm(points, axis=1, keepdims=True)
