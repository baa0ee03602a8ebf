"""One differenced equation, for units that move between clusters: Verdier (2014), section 1.6."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxgmm.core import Dependence, Fit, Model, Moments, Solver, epsilon, fit_moments, reciprocal
from jaxgmm.models.linear import DynamicPanel
from jaxgmm.models.optimal._estimate import Nuisance, WorkingModel, read_nuisance
from jaxgmm.models.optimal._fixed_clusters import instrumented_panel
from jaxgmm.models.optimal._forward_deviations import average, regress
from jaxgmm.models.optimal._members import MAX_CORRELATION, Members, masked
from jaxgmm.models.shared import as_floats

_MAX_SWEEPS = 10_000  # of conjugate gradients, which need about ten times the root of the condition number


class Crossed(eqx.Module):
    """Two groupings of the same units, and the cells in which they cross."""

    groupings: tuple[Members, Members, Members]

    def __init__(self, first: Int[Array, " N"], second: Int[Array, " N"], used: Bool[Array, "N 1"], dtype: jnp.dtype):
        self.groupings = tuple(_grouping(keys, used, dtype) for keys in ([first], [second], [first, second]))  # pyright: ignore

    def shared(self, values: Float[Array, "N 1 ..."]) -> Float[Array, "N 1 ..."]:
        """Return K v, where K_il counts the groupings that put two different units together."""
        first, second, _ = self.groupings
        return masked(first.total(values) + second.total(values) - 2 * values, first.present)

    @property
    def sum_of_squares(self) -> Float[Array, ""]:
        """Σ K_il²."""
        first, second, both = (masked(members.count - 1, members.present).sum() for members in self.groupings)
        return first + second + 2 * both


def _grouping(keys: list[Int[Array, " N"]], used: Bool[Array, "N 1"], dtype: jnp.dtype) -> Members:
    """Group the units that agree in all `keys`."""
    order = jnp.lexsort(keys)
    ranked = jnp.stack(keys)[:, order]
    numbers = jnp.cumsum((ranked != jnp.roll(ranked, 1, axis=1)).any(axis=0).at[0].set(False))
    return Members(jnp.zeros_like(numbers).at[order].set(numbers), len(order), used, dtype)


class SamePeriod(Dependence):
    """Units that may be correlated if they share a cluster in the same period."""

    crossed: Crossed
    has_fixed_g_laws: ClassVar[bool] = True
    is_repaired: ClassVar[bool] = False

    def check_resampling(self) -> None:
        """A draw fails by itself."""

    def n_clusters(self, sample: Moments) -> Float[Array, ""]:
        """The smaller of the two counts."""
        counts = [masked(1 / members.count, members.present).sum() for members in self.crossed.groupings[:2]]
        return jnp.minimum(*counts).round()

    def paired(self, values: Float[Array, "b N"], weights: Float[Array, " N"]) -> Float[Array, "b N"]:
        """Sum over the units that share a cluster with each. NaN for resampled units, which are not independent."""
        return jnp.where((weights == 1).all(), self._linked(values.T[:, None])[:, 0], jnp.nan).T

    def _linked(self, values: Float[Array, "N 1 b"]) -> Float[Array, "N 1 b"]:
        first, second, both = (members.total(values) for members in self.crossed.groupings)
        return first + second - both


class Overlapping(SamePeriod):
    """Units that may be correlated if they share a cluster, even in different periods: eq. (1.6.36).

    Sum over the visitors of each cluster that a unit visits. That counts twice those who moved between the same two
    clusters, in either direction, so take them off once.
    """

    visits: Members
    """By cluster: all units in period 1, then the movers in period 2."""
    routes: Members
    """The movers, by their unordered pair of clusters."""

    @staticmethod
    def of(
        first: Int[Array, " N"], second: Int[Array, " N"], used: Bool[Array, "N 1"], dtype: jnp.dtype
    ) -> "Overlapping":
        moved = used & (first != second)[:, None]
        visits = _grouping([jnp.concatenate([first, second])], jnp.vstack([used, moved]), dtype)
        routes = _grouping([jnp.minimum(first, second), jnp.maximum(first, second)], moved, dtype)
        return Overlapping(Crossed(first, second, used, dtype), visits, routes)

    def _linked(self, values: Float[Array, "N 1 b"]) -> Float[Array, "N 1 b"]:
        first, second = jnp.split(self.visits.total(jnp.concatenate([values, values])), 2)
        return first + masked(second - self.routes.total(values), self.routes.present)


class MovingClusters(WorkingModel):
    """The working model of Δy_2 = Δx_2'θ + m, where m is correlated between units that share a cluster.

    Var(m) = a I + b K, where K_il counts the periods, 1 and 2, in which units i ≠ l share a cluster. The nuisance
    values are `sigma2_m` = a and `tau_m` = 2b/a, the correlation of two units that share it in both.

    Args:
        outcome: y in periods 1 and 2. A unit with any NaN among its y, x or `instruments` is left out.
        regressors: x in periods 1 and 2. Add a dummy for period 2 for a time effect.
        instruments: variables known in period 0. A constant and their period-0 cluster means are added.
        clusters: the unit's cluster in periods 0, 1 and 2, by any integer that it keeps in all of them.
        endogenous_moves: build K from period 0 alone, for moves that may respond to the shocks.
        cluster_correlation: False sets b to zero and leaves out the cluster means: two-stage least squares.
        clip: keep 0 ≤ τ_m ≤ 0.99.
    """

    cluster_correlation: Bool[ArrayLike, ""]
    clip: bool = eqx.field(static=True)
    _levels: tuple[Float[Array, "N 2"], Float[Array, "N 2 d"]]
    _outcome: Float[Array, "N 1"]
    _regressors: Float[Array, "N 1 d"]
    _forecast: Float[Array, "N 1 d"]
    _assumed: Crossed
    _dependence: SamePeriod

    def __init__(
        self,
        outcome: Float[ArrayLike, "N 2"],
        regressors: Float[ArrayLike, "N 2 d"],
        instruments: Float[ArrayLike, "N k"],
        clusters: Int[ArrayLike, "N 3"],
        *,
        endogenous_moves: bool = False,
        cluster_correlation: Bool[ArrayLike, ""] = True,
        clip: bool = True,
    ):
        (y, x, z), labels = as_floats(outcome, regressors, instruments), jnp.asarray(clusters)
        _check_shapes(y, x, z, labels)
        self.cluster_correlation, self.clip = cluster_correlation, clip
        used = ~jnp.isnan(jnp.hstack([y, x.reshape(len(y), -1), z])).any(axis=1, keepdims=True)
        self._levels = jnp.where(used, y, jnp.nan), x
        self._outcome, self._regressors = (masked(jnp.diff(levels, axis=1), used) for levels in (y, x))
        self._dependence = actual = Overlapping.of(labels[:, 1], labels[:, 2], used, y.dtype)
        self._assumed = Crossed(labels[:, 0], labels[:, 0], used, y.dtype) if endogenous_moves else actual.crossed

        centred = z[:, None] - average(z[:, None], used, (0, 1))
        own = centred * jnp.sqrt(reciprocal(average(centred**2, used, (0, 1))))
        means = jnp.where(cluster_correlation, _grouping([labels[:, 0]], used, y.dtype).mean(own), 0)
        design = masked(jnp.dstack([jnp.ones_like(self._outcome), own, means]), used)
        self._forecast = design @ regress(self._regressors, design)

    def nuisance(self, theta: Float[Array, " d"]) -> Nuisance:
        residuals, used = self._outcome - self._regressors @ theta, self._assumed.groupings[0].present
        a = jnp.sum(residuals**2) / used.sum().astype(residuals.dtype)
        b = jnp.sum(residuals * self._assumed.shared(residuals)) * reciprocal(self._assumed.sum_of_squares)
        return {"sigma2_m": a, "tau_m": jnp.where(self.cluster_correlation, 2 * b / a, 0)}

    def clipped(self, nuisance: Nuisance) -> Nuisance:
        return nuisance | {"tau_m": jnp.clip(nuisance["tau_m"], 0, MAX_CORRELATION)}

    def instruments(self, nuisance: Mapping[str, ArrayLike]) -> Float[Array, "N 1 d"]:
        """Return Var(m)⁻¹ E(Δx | period 0) by conjugate gradients, or NaN if they fail."""
        variance, tau = read_nuisance(nuisance, ("sigma2_m", "tau_m"), self._outcome)
        tolerance = epsilon(tau) ** 0.75

        def correlate(values: Float[Array, "N 1"]) -> Float[Array, "N 1"]:
            return values + tau / 2 * self._assumed.shared(values)

        def solve(column: Float[Array, "N 1"]) -> Float[Array, "N 1"]:
            solution, _ = cg(correlate, column, tol=tolerance, maxiter=_MAX_SWEEPS)
            solved = jnp.linalg.norm(correlate(solution) - column) <= tolerance**0.5 * jnp.linalg.norm(column)
            return jnp.where(solved, solution, jnp.nan)

        return jax.vmap(solve, 2, 2)(self._forecast) / variance

    def model(self, nuisance: Mapping[str, ArrayLike]) -> DynamicPanel:
        """Return the moments unit by unit. `core.estimate` would treat those as independent."""
        y, x = self._levels
        return instrumented_panel(y, x, jnp.broadcast_to(self.instruments(nuisance), x.shape), "fd")

    def _first_instruments(self) -> Float[Array, "N 1 d"]:
        return self._forecast

    def estimate(self, model: Model, estimator: str = "one_step", center: bool = False) -> Fit:
        moments = Moments(model, dataclasses.replace(self._dependence, center=center))
        return fit_moments(moments, model.start, estimator, "sandwich", Solver())


def _check_shapes(y: Array, x: Array, z: Array, labels: Array) -> None:
    units = y.shape[:1]
    if (y.shape, x.shape[:-1], z.shape[:-1], labels.shape) != ((*units, 2), (*units, 2), units, (*units, 3)):
        raise ValueError(
            "outcome, regressors, instruments and clusters need shapes (N, 2), (N, 2, d), (N, k) and (N, 3), "
            f"not {y.shape}, {x.shape}, {z.shape} and {labels.shape}."
        )
    if not np.issubdtype(labels.dtype, np.integer):
        raise ValueError(f"clusters must hold integer labels, not {labels.dtype}.")
