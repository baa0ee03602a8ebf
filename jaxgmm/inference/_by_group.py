"""Ibragimov and Müller's (2010, 2016) tests, from estimates made group by group."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxgmm.core import Clustered, Fit, Status, fit_moments
from jaxgmm.inference._bootstrap import bootstrap_test
from jaxgmm.inference._reference import SmallSample, Test
from jaxgmm.inference._restrictions import t_tests


class GroupEstimates(NamedTuple):
    """A row for each group, NaN where its fit failed."""

    params: Float[Array, "G d"]
    std_errors: Float[Array, "G d"]
    status: Int[Array, " G"]


def by_group(fit: Fit, index: Int[ArrayLike, " n"] | None = None, n_groups: int | None = None) -> GroupEstimates:
    """Repeat `fit` on each group alone. `index` numbers the group of each of the fit's clusters from 0.

    Without it the groups are the clusters themselves, and the rows within each count as independent.
    """
    dependence = fit.moments.dependence
    if not dependence.is_divisible:
        raise ValueError("Estimates by group need independent groups, not hac or two-way clusters. Fit without them.")
    groups = fit.model if index is None else Clustered(fit.model, index, n_groups)
    if not isinstance(groups, Clustered):
        raise ValueError("The fit has no clusters to serve as groups: give index.")

    def refit(group: Int[Array, ""]) -> GroupEstimates:
        part, weights = groups.isolate(group)
        moments = dataclasses.replace(fit.moments, model=part, dependence=dependence.suited(part), counts=weights)
        own = fit_moments(moments, fit.params, fit.estimator, fit.covariance, fit.solver)
        return GroupEstimates(own.params, own.std_errors, own.status)

    def empty(_: Int[Array, ""]) -> GroupEstimates:
        unknown = jnp.full_like(fit.params, jnp.nan)
        return GroupEstimates(unknown, unknown, jnp.int32(Status.UNIDENTIFIED.value))

    def unless_empty(group: Int[Array, ""]) -> GroupEstimates:
        return jax.lax.cond(jnp.asarray(groups.sizes)[group] > 0, refit, empty, group)

    return jax.lax.map(unless_empty, jnp.arange(groups.sizes.size))


def ibragimov_muller(estimates: Float[Array, "G ..."], value: ArrayLike = 0.0) -> Test:
    """Test that G independent estimates have mean `value`: √G (mean − value) / sd against t(G − 1).

    It holds its size at 5% and below however the estimates' variances differ, but not if they are biased.
    """
    return mean_test(estimates, jnp.ones(len(estimates), bool), value)[1]


def mean_test(estimates: Float[Array, "G ..."], present: Bool[Array, " G"], value: ArrayLike) -> tuple[Array, Test]:
    """The same for the groups that are `present`. Also return their mean."""
    count = present.sum().astype(estimates.dtype)
    mean, variance = _mean_and_variance(estimates, present)
    return mean, t_tests(mean - value, jnp.sqrt(variance / count), SmallSample(jnp.ones_like(count), count - 1))


def _mean_and_variance(values: Float[Array, "G ..."], present: Bool[Array, " G"]) -> tuple[Array, Array]:
    where = present.reshape(-1, *[1] * (values.ndim - 1))
    values = jnp.where(where, values, 0)
    return values.mean(axis=0, where=where), values.var(axis=0, ddof=1, where=where)


def clustering_level(
    estimates: Float[Array, "G ..."],
    std_errors: Float[Array, "G ..."],
    key: PRNGKeyArray,
    *,
    draws: int = 10_000,
) -> Test:
    """Test that errors clustered finely within each group account for the spread of the groups' estimates.

    Their sample variance is compared with that of independent N(0, error²) draws: Hwang (2020), B.9.
    """
    return spread_test(estimates, std_errors, jnp.ones(len(estimates), bool), key, draws)


def spread_test(
    estimates: Float[Array, "G ..."],
    std_errors: Float[Array, "G ..."],
    present: Bool[Array, " G"],
    key: PRNGKeyArray,
    draws: int,
) -> Test:
    """The same for the groups that are `present`."""
    ordered = jnp.sort(jnp.where(present, std_errors.T, jnp.inf).T, axis=0)  # so that their order does not matter
    leading = jnp.arange(present.size) < present.sum()

    def draw(key: PRNGKeyArray) -> Float[Array, "..."]:
        noise = jax.random.normal(key, (len(estimates),) + (1,) * (estimates.ndim - 1), estimates.dtype)
        return _mean_and_variance(ordered * noise, leading)[1]

    null = jax.lax.map(draw, jax.random.split(key, draws), batch_size=100)
    test = bootstrap_test(_mean_and_variance(estimates, present)[1], null)
    return dataclasses.replace(test, distribution="simulated")
