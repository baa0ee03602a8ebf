"""Coefficients that rest on so few clusters that a clustered variance cannot measure their error.

Residuals sum to zero in a cluster that alone determines a coefficient, so its share of the error goes unseen.
"""

import dataclasses
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core import Clustered, Fit, unclustered
from jaxgmm.frames.data import INTERCEPT, Columns, Variation, first_few, noted, show
from jaxgmm.frames.fitting._specification import Specification
from jaxgmm.frames.fitting._stages import inputs
from jaxgmm.runtime import to_host

_ZERO = 1e-12  # of the variance that the rows would give unclustered

Evidence = tuple[Float[np.ndarray, "d G"], Bool[np.ndarray, " d"]]
"""Each cluster's share in each coefficient, or NaN where that is no concern; and which variances are zero."""


def check_clusters(fit: Fit, specification: Specification) -> tuple[Fit, list[str]]:
    """Warn of such coefficients, and withhold a variance that is zero by construction."""
    about, settings, groups = specification.about, specification.settings, specification.groups
    if groups.kind == "observations" or not groups.are_the_rows or settings.covariance == "homoskedastic":
        return fit, []
    model = specification.model.value
    index = np.asarray(model.index) if isinstance(model, Clustered) else np.arange(groups.count)
    if about.unravel is None and (terms := _regressors(specification)) is not None:
        shares, is_zero = _from_regressors(terms, specification, index)
    elif groups.labels is not None:
        shares, is_zero = to_host(settings.dtype, _from_moments, fit)
    else:
        return fit, []

    names, notes = np.array(about.names, object), []
    if is_zero.any():
        notes.append(
            f"The clustered variance of {first_few(list(names[is_zero]))} is zero by construction, and is withheld: "
            f"with {groups}, each that bears on it has a coefficient of its own. Cluster more finely, or add clusters."
        )
        variance = np.where(is_zero[:, None] | is_zero, np.nan, fit.unmasked_cov)
        fit = dataclasses.replace(fit, unmasked_cov=variance)
    effective = 1 / (shares**2).sum(axis=1)
    sizes = np.bincount(index[about.rows.owner[about.rows.owner >= 0]]) / (about.rows.owner >= 0).sum()
    least = np.clip(1 + 0.2 / (sizes @ sizes), 2.05, 3.5)  # lower where the sizes alone explain a low count
    if (few := ~is_zero & (effective < least)).any():
        worst = np.where(few, effective, np.inf).argmin()
        largest = "" if groups.labels is None else f" ({show(groups.labels[shares[worst].argmax()])})"
        notes.append(
            f"Very few of the {groups} carry {first_few(list(names[few]))}: for {names[worst]} they are as good as "
            f"{effective[worst]:.1f} equal ones, and one{largest} has {shares[worst].max():.0%} of the weight. Such a "
            "standard error can be far too small. Do not rely on its p-value; use a permutation test, or add data."
        )
    return fit, noted(*notes)


def _regressors(specification: Specification) -> Columns | None:
    """Return the terms after which parameters are named, if the model has regressors."""
    names = set(specification.about.names)
    listed = [source.terms for source in inputs(specification.model) if not source.single]
    terms = max(listed, key=lambda terms: len(names.intersection(terms.names)), default=None)
    if terms is None or not names.intersection(terms.names):
        return None
    return terms if names.issuperset(terms.names) else terms.select([name in names for name in terms.names])


def _from_regressors(terms: Columns, specification: Specification, index: Int[np.ndarray, " N"]) -> Evidence:
    """A cluster's share is its part of a regressor's variation, given the others: its partial leverage."""
    about, count = specification.about, specification.groups.count
    has_effects = about.n_units is not None and INTERCEPT not in terms.names
    variation = Variation.of(about.rows, "within" if has_effects else "levels")
    x, cluster = variation.transformed(variation.levels(terms.values)), index[variation.owner]
    gram = x @ x.T
    scale = 1 / np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    inverse = scale[:, None] * np.linalg.pinv(gram * scale[:, None] * scale, 1e-14, hermitian=True) * scale
    weights = inverse @ x
    noise = np.random.default_rng(0).normal(size=len(cluster))  # as an outcome, it has a variance if any does
    noise = variation.transformed(noise[None])[0]
    noise -= (weights @ noise) @ x

    # Effects are not what the user asks about, and a set with a dummy for each cluster is one.
    widths = Counter(terms.variables)
    is_effect = [widths[used] >= max(count - 1, 3) for used in terms.variables]
    shares, is_zero = np.full((len(about.names), count), np.nan), np.zeros(len(about.names), bool)
    for name, used, own, skip in zip(terms.names, terms.variables, weights, is_effect, strict=True):
        at, scores = about.names.index(name), own * noise
        is_zero[at] = (np.bincount(cluster, scores) ** 2).sum() < _ZERO * (scores @ scores)
        if used and not skip and own.any():
            shares[at] = np.bincount(cluster, own**2, count) / (own @ own)
    return shares, is_zero


def _from_moments(fit: Fit) -> tuple[Float[Array, "d G"], Bool[Array, " d"]]:
    """Without regressors, a cluster's share is equal among those whose moments depend on the parameter."""
    model, theta, projection = fit.model, fit.final.params, fit.final.projection

    def bears(direction: Float[Array, " d"]) -> Bool[Array, " G"]:
        return (jax.jvp(model.cluster_sums, (theta,), (direction,))[1] != 0).any(axis=1)

    counts = jax.lax.map(bears, jnp.eye(theta.size, dtype=theta.dtype))
    clustered, apart = (((sums.cluster_sums(theta) @ projection.T) ** 2).sum(0) for sums in (model, unclustered(model)))
    return counts / counts.sum(axis=1, keepdims=True), clustered < jnp.finfo(theta.dtype).eps ** 0.6 * apart
