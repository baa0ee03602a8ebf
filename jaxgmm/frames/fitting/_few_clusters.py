"""Coefficients that rest on so few clusters or periods that a variance over those cannot measure their error.

Residuals sum to zero in a cluster that alone determines a coefficient, so its share of the error goes unseen.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxgmm.core import Fit, unclustered
from jaxgmm.frames.data import Columns, first_few, noted, show
from jaxgmm.frames.fitting._absorbed import Absorbed
from jaxgmm.frames.fitting._leverage import Leverage
from jaxgmm.frames.fitting._specification import Specification
from jaxgmm.frames.fitting._stages import inputs
from jaxgmm.frames.fitting.dependence import Way
from jaxgmm.runtime import to_host


def _thin(way: Way, names: np.ndarray, shares: Float[np.ndarray, "d G"], enters: Bool[np.ndarray, " n"]) -> list[str]:
    """Word the warning for coefficients whose `shares` lie in very few groups. NaN is no concern."""
    effective, sizes = 1 / (shares**2).sum(axis=1), np.bincount(way.codes[enters]) / enters.sum()
    least = np.clip(1 + 0.2 / (sizes @ sizes), 2.05, 3.5)  # lower where the sizes alone explain a low count
    if not (few := effective < least).any():
        return []
    worst = np.where(few, effective, np.inf).argmin()
    largest = "" if way.labels is None else f" ({show(way.labels[shares[worst].argmax()])})"
    return [
        f"Very few of the {way.title} carry {first_few(list(names[few]))}: for {names[worst]} they are as good as "
        f"{effective[worst]:.1f} equal ones, and one{largest} has {shares[worst].max():.0%} of the weight. Such a "
        "standard error can be far too small. Do not rely on its p-value; use a permutation test, or add data."
    ]


def check_clusters(
    fit: Fit, specification: Specification, absorbed: Absorbed | None, dummies: Columns | None
) -> tuple[Fit, list[str]]:
    """Warn of such coefficients, and withhold a variance that is zero or meaningless by construction."""
    about, settings = specification.about, specification.settings
    ways = list(settings.dependence.ways(specification.model, about.rows, specification.groups))
    terms = _regressors(specification, dummies) if ways and about.unravel is None else None
    leverage = terms and Leverage.of(terms, about, absorbed)
    names, withheld, notes = np.array(about.names, object), np.zeros(len(about.names), bool), []
    remarks = []  # too routine for a warning
    for way in ways:
        by_period = way.are_periods
        if leverage:
            shares, is_zero = leverage.shares(way.codes, spare_effects=not by_period), leverage.is_zero(way.codes)
        elif way.labels is not None and way.is_alone:
            shares, is_zero = to_host(settings.dtype, _from_moments, fit)
            way = way._replace(labels=None) if by_period else way  # these shares count empty periods too
        else:
            continue
        if by_period and leverage and (withheld := leverage.takes_up(way.codes)).any():
            notes.append(
                f"The standard errors of {first_few(list(names[withheld]))} are withheld. They fit the means of "
                "periods exactly, so the sums by period on which Driscoll-Kraay errors rest say nothing of their "
                "error. The other coefficients are not affected. To test these, cluster by unit instead."
            )
        if way.is_alone and (is_zero := is_zero & ~withheld).any():  # of two ways, the other gives a variance
            remedy = "Cluster by unit instead" if by_period else "Cluster more finely, or add clusters"
            notes.append(
                f"The {'Driscoll-Kraay' if by_period else 'clustered'} variance of {first_few(list(names[is_zero]))} "
                f"is zero by construction, and is withheld: with {way.title}, each that bears on it has a coefficient "
                f"of its own. {remedy}."
            )
            withheld = withheld | is_zero
        notes += _thin(way, names, np.where(withheld[:, None], np.nan, shares), about.rows.owner >= 0)
        if leverage and not by_period and (effects := leverage.effects(way.codes) & ~withheld).any():
            remarks.append(
                f"The standard errors of {first_few(list(names[effects]))} mean nothing, since these fit the means of "
                f"the {way.title} exactly. The other coefficients are not affected."
            )
    if withheld.any():
        fit = dataclasses.replace(fit, unmasked_cov=np.where(withheld[:, None] | withheld, np.nan, fit.unmasked_cov))
    return fit, [*noted(*notes), *remarks]


def _regressors(specification: Specification, dummies: Columns | None) -> Columns | None:
    """Return the terms after which parameters are named, if the model has regressors."""
    names = set(specification.about.names)
    listed = [source.terms for source in inputs(specification.model) if not source.single]
    terms = max(listed, key=lambda terms: len(names.intersection(terms.names)), default=None)
    terms = terms.join(dummies) if terms and dummies else terms
    if terms is None or not names.intersection(terms.names):
        return None
    return terms if names.issuperset(terms.names) else terms.select([name in names for name in terms.names])


def _from_moments(fit: Fit) -> tuple[Float[Array, "d G"], Bool[Array, " d"]]:
    """Without regressors, a cluster's share is equal among those whose moments depend on the parameter."""
    model, theta, projection = fit.model, fit.final.params, fit.final.projection

    def bears(direction: Float[Array, " d"]) -> Bool[Array, " G"]:
        return (jax.jvp(model.cluster_sums, (theta,), (direction,))[1] != 0).any(axis=1)

    counts = jax.lax.map(bears, jnp.eye(theta.size, dtype=theta.dtype))
    clustered, apart = (((sums.cluster_sums(theta) @ projection.T) ** 2).sum(0) for sums in (model, unclustered(model)))
    return counts / counts.sum(axis=1, keepdims=True), clustered < jnp.finfo(theta.dtype).eps ** 0.6 * apart
