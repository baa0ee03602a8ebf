"""The Hall and Horowitz (1996) cluster bootstrap. A draw is a vector of cluster counts."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxgmm.core._errors import EstimationError
from jaxgmm.core._estimate import Fit, fit_moments
from jaxgmm.core._model import Tabulated
from jaxgmm.inference._reference import Test, simulated_pvalue

Statistic = TypeVar("Statistic")

_CPU_BATCH_SIZE = 2**19  # elements; a batch of draws should stay in cache
_ACCELERATOR_BATCH_SIZE = 2**25


def bootstrap(
    fit: Fit,
    statistic: Callable[[Fit], Statistic],
    key: PRNGKeyArray,
    *,
    draws: int = 999,
    center: bool | None = None,
) -> Statistic:
    """Refit on resampled clusters, and stack `statistic(draw)` along a new first axis.

    The moments are recentred at `fit.params`, which is therefore the true value in every draw. A draw that
    fails has `ok` false and NaN results. Draw b depends on `key` and b alone.

    Args:
        center: whether a draw's Ω also subtracts the draw's own mean. By default it does if the fit's did, so
            that a draw's statistic is built like the sample's. Hwang's (2020) tables use False.
    """
    moments = fit._moments
    if moments.hac_lags:
        raise EstimationError(
            "The bootstrap resamples independent clusters, which would break the dependence that hac_lags "
            "allows for. Cluster by long blocks of time instead."
        )
    if draws < 1:
        raise ValueError(f"draws must be at least 1, not {draws}.")
    model = moments.model
    if not moments.homoskedastic and Tabulated.pays_for(model, 2 * draws):
        model = Tabulated(model, fit.params)
    recentred = dataclasses.replace(
        moments,
        model=model,
        shift=moments.total(fit.params) / moments.size,
        center=moments.center if center is None else center,
    )

    def refit(number: Int[Array, ""]) -> Statistic:
        weights = cluster_counts(jax.random.fold_in(key, number), moments.weights)
        draw = dataclasses.replace(recentred, weights=weights)
        return statistic(fit_moments(draw, fit.params, fit.estimator, fit.covariance, fit._solver))

    budget = _CPU_BATCH_SIZE if jax.default_backend() == "cpu" else _ACCELERATOR_BATCH_SIZE
    per_draw = model.sizes.size * model.width if isinstance(model, Tabulated) else model.footprint
    batches = -(-draws // max(1, budget // (per_draw * (1 + model.start.size))))
    numbers = jnp.arange(batches * -(-draws // batches)).reshape(batches, -1)  # padded, to compile once
    results = jax.lax.map(jax.vmap(refit), numbers)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:draws], results)


def cluster_counts(key: PRNGKeyArray, like: Float[Array, " G"]) -> Float[Array, " G"]:
    """Count how often each cluster comes up in G draws with replacement."""
    return jnp.zeros_like(like).at[jax.random.randint(key, like.shape, 0, like.size, jnp.int32)].add(1)


def bootstrap_test(stat: Float[ArrayLike, "..."], draws: Float[Array, "draws ..."]) -> Test:
    """Compare a statistic with its bootstrap draws; large values reject.

    The p-value is (1 + draws at least as large) / (1 + draws). Failed draws are NaN and are left out, and `df`
    holds the number of draws that remain.
    """
    pval = jnp.vectorize(simulated_pvalue, signature="(),(n)->()")(stat, jnp.moveaxis(draws, 0, -1))
    return Test(jnp.asarray(stat), pval, (jnp.isfinite(draws).sum(axis=0),), "bootstrap")
