"""Optimal instruments for a clustered panel with covariates: Verdier (2014), section 1.4."""

from collections.abc import Mapping, Sequence
from typing import Literal, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxgmm.core import check_choice, epsilon
from jaxgmm.models.optimal._estimate import Nuisance, read_nuisance
from jaxgmm.models.optimal._fixed_clusters import FixedClusters
from jaxgmm.models.optimal._forward_deviations import average, deviations, standardise
from jaxgmm.models.optimal._members import MAX_CORRELATION, Covariances, masked
from jaxgmm.models.optimal._state_process import Clippable, Series, fit_process, forecast_deviations, predict_effects
from jaxgmm.models.shared import as_floats

Kind = Literal["predetermined", "endogenous", "exogenous"]


class ClusteredPanel(FixedClusters):
    """The working model of y_t = x_t'θ + c + u_t in which the regressors follow a VAR with clustered effects.

    The VAR is fitted once. The nuisance values that depend on θ are `sigma2_u` and `tau_u`, the variance of u and
    its correlation within clusters; the others describe the VAR, and `instruments` does not read them.

    Args:
        outcome: y, NaN where missing.
        regressors: x, lags of y included.
        kinds: for each regressor, "predetermined" (as lags of y are), "endogenous" or strictly "exogenous". Call the
            lags of an endogenous regressor endogenous too, so that each adds a state to the VAR.
        cluster: each unit's cluster, numbered from 0. Give `n_clusters` when it is a traced value.
        cluster_correlation: False sets all covariances between units to zero.
        clip: keep the VAR's root ≤ 0.99, its covariance matrices valid, and 0 ≤ τ_u ≤ 0.99.
    """

    kinds: tuple[str, ...] = eqx.field(static=True)
    _first: Float[Array, "N T d"]
    _forecast: Float[Array, "N T d"]
    """Of the regressors' forward deviations, from the cluster's past."""
    _process_used: Nuisance
    _process_unclipped: Nuisance

    def __init__(
        self,
        outcome: Float[ArrayLike, "N T"],
        regressors: Float[ArrayLike, "N T d"],
        kinds: Sequence[Kind],
        cluster: Int[ArrayLike, " N"],
        n_clusters: int | None = None,
        *,
        cluster_correlation: Bool[ArrayLike, ""] = True,
        clip: bool = True,
    ):
        y, x = as_floats(outcome, regressors)
        if y.ndim != 2 or x.shape != (*y.shape, len(kinds)):
            raise ValueError(
                f"outcome and regressors need shapes (N, T) and (N, T, {len(kinds)}), with a regressor for each of "
                f"kinds, not {y.shape} and {x.shape}."
            )
        for kind in kinds:
            check_choice("each of kinds", kind, get_args(Kind))
        self.kinds, self.cluster_correlation, self.clip = tuple(kinds), cluster_correlation, clip
        self._read(y, x, cluster, n_clusters)
        self._first = self._forecast = self._regressors  # a strictly exogenous regressor forecasts itself
        self._process_used = self._process_unclipped = {}
        if set(kinds) != {"exogenous"}:
            self._forecast_states(x)

    def _forecast_states(self, x: Float[Array, "N T d"]) -> None:
        kinds, complete = np.array(self.kinds), self._levels.complete
        moving, fixed = np.flatnonzero(kinds != "exogenous"), np.flatnonzero(kinds == "exogenous")
        endogenous = kinds[moving] == "endogenous"
        series, scale = _series(x[..., moving], x[..., fixed], endogenous)
        first = series.first_stage(deviations(x[..., moving] / scale, complete), series.exogenous, complete)

        process = fit_process(series, self._members, self.cluster_correlation, self.clip)
        informed = self._members(self._rows.present & series.known)
        effects = predict_effects(process, series.steps, informed)
        forecast = masked(forecast_deviations(process, series.state, effects, endogenous, complete), informed.present)
        self._first, self._forecast = (self._regressors.at[..., moving].set(z * scale) for z in (first, forecast))
        self._process_used, self._process_unclipped = (_describe(p, scale) for p in (process.used, process.unclipped))

    def nuisance(self, theta: Float[Array, " d"]) -> Nuisance:
        residuals = self._outcome - self._regressors @ theta
        u = self._rows.covariances(residuals[..., None]).of_combination(jnp.ones(1, residuals.dtype))
        return {"sigma2_u": u.own, "tau_u": u.correlation(self.cluster_correlation)} | self._process_unclipped

    def clipped(self, nuisance: Nuisance) -> Nuisance:
        return nuisance | {"tau_u": jnp.clip(nuisance["tau_u"], 0, MAX_CORRELATION)} | self._process_used

    def instruments(self, nuisance: Mapping[str, ArrayLike]) -> Float[Array, "N T d"]:
        """Return Σ_u⁻¹ E(x* | the cluster's past)."""
        shocks = Covariances.equicorrelated(*read_nuisance(nuisance, ("sigma2_u", "tau_u"), self._outcome))
        return self._rows.weigh(self._forecast, shocks)

    def _first_instruments(self) -> Float[Array, "N T d"]:
        return self._first


def _series(
    x: Float[Array, "N T k"], w: Float[Array, "N T e"], endogenous: Bool[np.ndarray, " k"]
) -> tuple[Series, Float[Array, " k"]]:
    """Return the standardised state and exogenous variables, and the state's scale."""
    state = jnp.where(endogenous, jnp.roll(x, 1, axis=1).at[:, 0].set(jnp.nan), x)
    known, seen = ~jnp.isnan(state).any(axis=2), ~jnp.isnan(w).any(axis=2)
    (state, scale), (w, _) = standardise(state, known), standardise(w, seen)
    return Series(state, known, jnp.where(seen[..., None], w, average(w, seen, 1))), scale


def _describe(process: Clippable, scale: Float[Array, " k"]) -> Nuisance:
    """Name the VAR's root, and for each state the variance and correlation of ε, of its first value q and of d."""
    k, described = len(scale), {"root": process.root}
    for name, covariances, start in (("eps", process.shocks, 0), ("q", process.units, 0), ("d", process.units, k)):
        diagonal = Covariances(*(jnp.diag(matrix)[start : start + k] for matrix in covariances))
        varies = jnp.abs(diagonal.own) > epsilon(scale) ** (2 / 3)  # a lag of another state has no ε or d
        described[f"sigma2_{name}"] = jnp.where(varies, diagonal.own * scale**2, 0)
        described[f"tau_{name}"] = diagonal.correlation(varies)
    return described
