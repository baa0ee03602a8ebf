"""Variances that are zero or meaningless by construction.

Residuals sum to zero in a cluster that alone determines a coefficient, so its share of the error goes unseen.
"""

import dataclasses
from itertools import compress
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxgmm.core import Fit, over_chunks, score_products, unclustered
from jaxgmm.frames.data import Columns, first_few, noted
from jaxgmm.frames.fitting._absorbed import Absorbed
from jaxgmm.frames.fitting._effective import Judgement, estimates_concentration
from jaxgmm.frames.fitting._leverage import Leverage
from jaxgmm.frames.fitting._specification import Specification
from jaxgmm.frames.fitting._stages import inputs
from jaxgmm.runtime import to_host


class Checked(NamedTuple):
    fit: Fit
    notes: list[str]
    controls: frozenset[str]
    """The intercept, time effects and sets with a dummy for each cluster, unless there is nothing else."""


def check_clusters(
    fit: Fit, specification: Specification, absorbed: Absorbed | None, dummies: Columns | None
) -> Checked:
    """Withhold such variances, and warn of the coefficients that rest on very few clusters."""
    about, settings = specification.about, specification.settings
    ways = list(settings.dependence.ways(specification.model, about.rows, specification.groups))
    terms = _regressors(specification, dummies) if about.unravel is None else None
    leverage = Leverage.of(terms, about, absorbed) if terms and ways and not about.rows.table.is_chunk else None
    names, withheld, notes = np.array(about.names, object), np.zeros(len(about.names), bool), []
    controls = set(about.names).difference(compress(terms.names, terms.variables)) if terms else set()
    remarks = []  # too routine for a warning
    for way in ways:
        by_period = way.are_periods
        if leverage:
            is_zero = leverage.is_zero(way.codes)
        elif way.labels is not None and way.is_alone:
            is_zero = _is_zero(fit, settings.dtype)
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
        if leverage and not by_period:
            controls |= leverage.dummies(way.codes)
            if (effects := leverage.effects(way.codes) & ~withheld).any():
                remarks.append(
                    f"The standard errors of {first_few(list(names[effects]))} mean nothing, since these fit the means "
                    f"of the {way.title} exactly. The other coefficients are not affected."
                )
    if withheld.any():
        fit = dataclasses.replace(fit, unmasked_cov=np.where(withheld[:, None] | withheld, np.nan, fit.unmasked_cov))
    spared = frozenset(() if len(controls) == len(names) and not remarks else controls)
    # Plain rows are judged only when the notes are read, which spares the simplest fits a program.
    if ways or (about.weights and settings.dependence.is_robust):
        notes += Judgement(specification, fit, spared).warnings()
    if terms and notes:  # only the regressors can tell which of these are the clusters' own effects
        about.rows.table.prefer_whole()
    return Checked(fit, [*noted(*notes), *remarks], spared)


def _regressors(specification: Specification, dummies: Columns | None) -> Columns | None:
    """Return the terms after which parameters are named, if the model has regressors."""
    names = set(specification.about.names)
    listed = [source.terms for source in inputs(specification.model) if not source.single]
    terms = max(listed, key=lambda terms: len(names.intersection(terms.names)), default=None)
    terms = terms.join(dummies) if terms and dummies else terms
    if terms is None or not names.intersection(terms.names):
        return None
    return terms if names.issuperset(terms.names) else terms.select([name in names for name in terms.names])


def _is_zero(fit: Fit, dtype: str) -> Bool[np.ndarray, " d"]:
    """Without regressors, look at the scores. They vanish only if each cluster that counts has a parameter."""
    effective = to_host(dtype, estimates_concentration, fit).effective
    if not (effective <= len(effective) + 1).any():
        return np.zeros(len(effective), bool)
    return to_host(dtype, _scores_vanish, fit)


def _scores_vanish(fit: Fit) -> Bool[Array, " d"]:
    model, theta, projection = fit.model, fit.final.params, fit.final.projection
    clustered, apart = (
        score_products(model, theta, projection),
        over_chunks(score_products, unclustered(model), theta, projection),
    )
    return jnp.diag(clustered) < jnp.finfo(theta.dtype).eps ** 0.6 * jnp.diag(apart)
