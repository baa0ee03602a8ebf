"""The effective number of clusters of an estimate, after Carter, Schnepel and Steigerwald (2017).

An estimate errs by −P s, which is a sum of the rows' errors with the weights h_i = w_i P z_i. With a_g = Σ h_i² over a
cluster's rows, G* = (Σ a_g)² / Σ a_g². It is G if all clusters count alike, and 1 if one decides. It takes no
residuals, since those of an influential cluster are small.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxgmm.core._dependence import Dependence
from jaxgmm.core._linalg import WORKING_SIZE, epsilon, reciprocal
from jaxgmm.core._model import Clustered, Model, unclustered
from jaxgmm.core._steps import Step
from jaxgmm.core._subsample import Subsample
from jaxgmm.core.sampling import ByCell, Weighted


class Concentration(NamedTuple):
    """Of k estimates, in the way of clustering that gives each the fewest effective clusters."""

    effective: Float[Array, " k"]
    way: Int[Array, " k"]
    largest: Int[Array, " k"]
    """The cluster with the largest a_g."""
    share: Float[Array, " k"]
    """Its part of their sum."""


def has_instruments(model: Model) -> bool:
    """Whether the moments are known to be instruments times errors."""
    while isinstance(model, Clustered | Weighted | Subsample | ByCell):
        model = model.inner
    return (
        eqx.filter_eval_shape(lambda rows: rows.error_weights(jnp.ones(rows.width, rows.start.dtype)), model)
        is not None
    )


def concentration(model: Model, dependence: Dependence, combinations: Float[Array, "k m"]) -> Concentration:
    """Measure combinations of the moments, such as the rows of P, in a model that `has_instruments`."""

    def squares(rows: Any, combination: Float[Array, " m"]) -> Float[Array, " n"]:
        if isinstance(rows, ByCell):
            return rows.inner.error_weights(combination).ravel() ** 2
        return (rows.error_weights(combination).reshape(rows.sizes.size, -1) ** 2).sum(axis=1)

    return _measure(model, dependence, squares, combinations)


def concentration_of_estimates(model: Model, dependence: Dependence, step: Step) -> Concentration:
    """Without instruments, a_g is the cluster's share of PΓ: (P Γ_g v)_j, where v moves θ_j and the others with it.

    For least squares and any other score, Γ is symmetric and v is row j of P, which makes this Σ h_i² again. Otherwise
    v is column j of the variance that the estimate would have if the rows were independent.
    """
    theta, projection, slope = step.params, step.projection, step.jacobian
    if has_instruments(model):
        return concentration(model, dependence, projection)
    scores = unclustered(model).cluster_sums(theta) @ projection.T
    directions = scores.T @ scores
    if len(slope) == theta.size:
        scale = jnp.sqrt(jnp.abs(jnp.diag(slope)))
        is_score = (jnp.abs(slope - slope.T) <= epsilon(slope) ** 0.5 * jnp.outer(scale, scale)).all()
        directions = jnp.where(is_score, projection, directions)

    def shares(rows: Model, own: tuple[Float[Array, " m"], Float[Array, " d"]]) -> Float[Array, " n"]:
        return jax.jvp(rows.cluster_sums, (theta,), (own[1],))[1] @ own[0]

    return _measure(model, dependence, shares, (projection, directions))


def _measure(model: Model, dependence: Dependence, of_rows: Callable[[Any, Any], Array], each: Any) -> Concentration:
    """`of_rows` gives the a_i of unweighted rows, for one of `each`."""
    # A row that stands for c independent copies is c clusters, each with a_g / c.
    per_copy = reciprocal(model.copies) if dependence.is_independent and model.copies is not None else 1

    def of_one(own: Any) -> tuple[Array, Array, Array]:
        found = []
        for totals in dependence.in_each_way(_by_cluster(model, lambda rows: of_rows(rows, own))):
            shares = jnp.abs(totals) / jnp.abs(totals).sum()  # those of PΓ can be negative
            found.append((1 / (shares @ (shares * per_copy)), (shares * per_copy).argmax(), (shares * per_copy).max()))
        return jax.tree.map(lambda *ways: jnp.stack(ways), *found)

    count, at_once = len(jax.tree.leaves(each)[0]), max(1, WORKING_SIZE // model.footprint)
    effective, largest, share = (
        jax.vmap(of_one)(each) if at_once >= count else jax.lax.map(of_one, each, batch_size=at_once)
    )
    if effective.shape[1] == 1:
        return Concentration(effective[:, 0], jnp.zeros(count, int), largest[:, 0], share[:, 0])
    fewest = jnp.arange(count), effective.argmin(axis=1)
    return Concentration(effective[fewest], fewest[1], largest[fewest], share[fewest])


def _by_cluster(model: Model, of_rows: Callable[[Model], Float[Array, " n"]]) -> Float[Array, " G"]:
    if isinstance(model, Clustered):
        return model.aggregate(_by_cluster(model.inner, of_rows))
    if isinstance(model, Weighted):
        return _by_cluster(model.inner, of_rows) * model.weights ** (1 if model.frequency else 2)
    if isinstance(model, Subsample):
        return jnp.where(model.present, _by_cluster(model.inner, of_rows), 0)
    return of_rows(model)
