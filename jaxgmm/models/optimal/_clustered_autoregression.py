"""The optimal instrument for a first-order autoregression with clusters: Verdier (2014), section 1.3."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxgmm.core import Solver, reciprocal
from jaxgmm.models.optimal._estimate import Nuisance, read_nuisance
from jaxgmm.models.optimal._fixed_clusters import FixedClusters
from jaxgmm.models.optimal._fixed_point import FixedPoint, Update, bracket
from jaxgmm.models.optimal._forward_deviations import (
    average,
    earlier_sum,
    first_stage,
    first_value,
    later_count,
    standardise,
)
from jaxgmm.models.optimal._members import MAX_CORRELATION, Covariances, Members, masked, mean_product
from jaxgmm.models.shared import as_floats, transformed_rows

_NAMES = ("rho", "mu_c", "sigma2_u", "tau_u", "sigma2_c", "tau_c")
_UNCLIPPED_LIMIT = 2.0  # where the search for a root gives up


class ClusteredAutoregression(FixedClusters):
    """The working model of y_t = ρ y_{t−1} + c + u_t: stationary, with c and u equicorrelated within clusters.

    Its nuisance values are `rho`; `mu_c`, `sigma2_c` and `tau_c`, the mean, variance and correlation of c; and
    `sigma2_u` and `tau_u`.

    Args:
        outcome: y, from the initial period on, NaN where missing.
        cluster: each unit's cluster, numbered from 0. Give `n_clusters` when it is a traced value.
        cluster_correlation: False sets both correlations to zero, as in the paper's Estimator 2.
        clip: keep |ρ| ≤ 0.99, σ_c² ≥ 0, 0 ≤ τ_u ≤ 0.99 and 0 ≤ τ_c ≤ 1 in the instrument.
    """

    # Of (y_t, y_{t−1}), from which the moments of r = y_t − ρ y_{t−1} follow for any ρ:
    _means: Float[Array, " 2"]
    _shocks: Covariances
    _effects: Covariances
    # Over the periods before each equation:
    _past: Float[Array, "3 N T"]
    """Their number, the sum of y_t and the sum of y_{t−1}."""
    _initial: Float[Array, "N 1"]
    _later: Float[Array, "N T"]

    def __init__(
        self,
        outcome: Float[ArrayLike, "N T+1"],
        cluster: Int[ArrayLike, " N"],
        n_clusters: int | None = None,
        *,
        cluster_correlation: Bool[ArrayLike, ""] = True,
        clip: bool = True,
    ):
        (y,) = as_floats(outcome)
        if y.ndim != 2 or y.shape[1] < 3:
            raise ValueError(f"outcome needs a row for each unit and three periods or more, not shape {y.shape}.")
        self.cluster_correlation, self.clip = cluster_correlation, clip
        panel = self._read(y[:, 1:], y[:, :-1, None], cluster, n_clusters)
        pair, complete = jnp.dstack([panel.outcome, panel.regressors]), panel.complete
        self._means = average(pair, complete, (0, 1))[0, 0]
        changes = (pair - jnp.roll(pair, 1, axis=1)) / 2**0.5
        self._shocks = self._members(transformed_rows(complete.T, "fd").T).covariances(changes)
        self._effects = _across_periods(masked(pair - self._means, complete), self._members(complete))
        self._past = jnp.moveaxis(earlier_sum(jnp.dstack([complete.astype(y.dtype), pair])), 2, 0)
        self._initial, self._later = first_value(panel.regressors, complete)[..., 0], later_count(complete, y.dtype)

    def nuisance(self, theta: Float[Array, " 1"]) -> Nuisance:
        weights = jnp.hstack([1, -theta])
        u, c = self._shocks.of_combination(weights), self._effects.of_combination(weights)
        tau_u, tau_c = (part.correlation(self.cluster_correlation) for part in (u, c))
        return dict(zip(_NAMES, (theta[0], self._means @ weights, u.own, tau_u, c.own, tau_c), strict=True))

    def clipped(self, nuisance: Nuisance) -> Nuisance:
        return nuisance | {
            "rho": jnp.clip(nuisance["rho"], -MAX_CORRELATION, MAX_CORRELATION),
            "tau_u": jnp.clip(nuisance["tau_u"], 0, MAX_CORRELATION),
            "sigma2_c": jnp.maximum(nuisance["sigma2_c"], 0),
            "tau_c": jnp.clip(nuisance["tau_c"], 0, 1),
        }

    def instruments(self, nuisance: Mapping[str, ArrayLike]) -> Float[Array, "N T 1"]:
        """Return Σ_u⁻¹ E(x* | the cluster's past), where `E(x*_t | ·) = b_t ((1 − ρ) y_{t−1} − ĉ_t)`."""
        rho, mu, var_u, tau_u, var_c, tau_c = read_nuisance(nuisance, _NAMES, self._outcome)
        shocks, effects = Covariances.equicorrelated(var_u, tau_u), Covariances.equicorrelated(var_c, tau_c)
        distance = (1 - rho) * self._levels.regressors[..., 0] - self._predict_effect(rho, mu, shocks, effects)
        return self._rows.weigh((_loadings(rho, self._later) * distance)[..., None], shocks)

    def _predict_effect(self, rho: Array, mu: Array, shocks: Covariances, effects: Covariances) -> Float[Array, "N T"]:
        """Return ĉ_t. The signals for c are (1 − ρ) y_0, which is worth (1 + ρ)/(1 − ρ) periods, and the past r."""
        count, outcomes, lags = self._past
        worth = (1 + rho) / (1 - rho) + count
        signal = (1 + rho) * self._initial + outcomes - rho * lags - worth * mu
        shared = worth * self._rows.total(signal) * reciprocal(self._rows.total(worth))

        def shrink(part: Float[Array, "N T"], shock: Array, effect: Array) -> Float[Array, "N T"]:
            return effect * part / (shock + effect * worth)

        from_mean = shrink(shared, shocks.of_mean(self._rows.count), effects.of_mean(self._rows.count))
        return mu + from_mean + shrink(signal - shared, shocks.of_deviation, effects.of_deviation)

    def _first_instruments(self) -> Float[Array, "N T 1"]:
        levels = self._levels
        state, _ = standardise(levels.regressors, levels.complete)
        return first_stage(self._regressors, state, levels.complete, state[..., :0], self._rows.present)

    def _fixed_point(self, update: Update, start: Float[Array, " 1"], solver: Solver) -> FixedPoint:
        return bracket(update, start, MAX_CORRELATION if self.clip else _UNCLIPPED_LIMIT, solver)


def _across_periods(centred: Float[Array, "N T k"], members: Members) -> Covariances:
    """Return the means of e_t e_s' and of e_t peer(e_s)' over t ≠ s, in which the shocks drop out."""
    others = centred.sum(axis=1, keepdims=True) - centred
    n_others = members.present.sum(axis=1, keepdims=True) - 1
    return Covariances(
        mean_product(others, centred, (n_others * members.present).sum()),
        mean_product(others, members.peer_mean(centred), (n_others * members.has_peers).sum()),
    )


def _loadings(rho: Float[Array, ""], later: Float[Array, "N T"]) -> Float[Array, "N T"]:
    """Return b_t: the sum of 1 + ρ + … + ρ^(s−t−1) over the h later periods s, divided by √(h(h+1))."""

    def step_back(total: Float[Array, " N"], count: Float[Array, " N"]) -> tuple[Array, Array]:
        total = count + rho * total
        return total, total

    totals = jax.lax.scan(step_back, jnp.zeros_like(later[:, 0]), later.T, reverse=True)[1].T
    return totals * jax.lax.rsqrt(jnp.maximum(later * (later + 1), 1))
