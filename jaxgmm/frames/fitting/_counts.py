"""The counts on which factors and degrees of freedom rest, and the laws that use them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxgmm.core import Fit, Model, unclustered
from jaxgmm.core.restricted import unrestricted
from jaxgmm.frames.fitting._specification import Specification
from jaxgmm.frames.fitting._weights import count_rows
from jaxgmm.inference import LargeG, Reference, SmallSample, SmallSampleJackknife, reference

Run = Callable[..., Any]
"""Calls a pure function: on the device for a result, and in the caller's trace for a refit."""


class Counts(NamedTuple):
    """Whole numbers, in which frequency weights count their copies."""

    nobs: Any
    variance_rows: Any
    """The rows behind σ²."""
    rows: Any
    """The model's: observations, or units."""
    clusters: Any
    moments: Any

    @staticmethod
    def as_read(specification: Specification) -> "Counts":
        about = specification.about
        behind = (
            about.nobs if about.variance_rows is None else count_rows(about.weights, about.rows, about.variance_rows)
        )
        behind = totals.variance_rows if (totals := about.rows.table.totals) else behind
        counts = about.nobs, behind - about.effects, about.n_rows, specification.groups.count, about.n_moments
        return Counts(*map(np.int64, counts))

    @staticmethod
    def of_refit(specification: Specification, fit: Fit, run: Run) -> "Counts":
        about = specification.about
        if not specification.settings.dependence.has_data:
            return Counts.as_read(specification)._replace(moments=run(jnp.sum, fit.moments.active))
        by_unit = None if about.n_units is None or about.counted_by else about.observations
        each = by_unit, about.variance_rows
        by_period = specification.settings.dependence.follows_calendar and not specification.groups.lost
        return run(_count, fit, *each, about.counted_by, about.effects, by_period)


def _count(
    fit: Fit,
    observations: Int[Array, " N"] | None,
    variance_rows: Int[Array, " N"] | None,
    counted_by: Callable[[Model], Array] | None,
    effects: int,
    by_period: bool,
) -> Counts:
    """A row that is left out has a size of zero."""
    model, moments = unrestricted(fit.model), fit.moments
    copies = jnp.round(unclustered(model).sizes).astype(int)
    nobs = counted_by(model) if counted_by else copies.sum() if observations is None else copies @ observations
    clusters = moments.dependence.robust().suited(fit.model).n_clusters(moments)
    if by_period:  # the empty ones between count too
        is_used = fit.model.sizes > 0
        clusters = is_used.size - is_used.argmax() - is_used[::-1].argmax()
    clusters = jnp.where(jnp.isfinite(clusters), clusters, copies.sum().astype(clusters.dtype)).astype(int)
    behind = nobs if variance_rows is None else copies @ variance_rows
    return Counts(nobs, behind - effects, copies.sum(), clusters, moments.active.sum())


def reference_law(specification: Specification, fit: Fit, counts: Counts, run: Run) -> Reference | None:
    """Return the law of the tests on the parameters, or None where the estimator has none."""
    about, settings = specification.about, specification.settings
    if settings.inference != "large_g":
        return None if fit.efficient and not settings.center else run(reference, fit, settings.inference)
    if not settings.small_sample:
        return LargeG()
    k, (n, behind, _, clusters, _) = len(about.names), (count.astype(settings.dtype) for count in counts)
    if not settings.dependence.is_robust:
        return SmallSample(behind / (behind - k), behind - k)
    factor = (n - 1) / (n - k - about.absorbed) * clusters / (clusters - 1)
    df = n - k - about.absorbed if specification.groups.are_observations else clusters - 1
    return SmallSampleJackknife(factor, df) if settings.covariance == "jackknife" else SmallSample(factor, df)
