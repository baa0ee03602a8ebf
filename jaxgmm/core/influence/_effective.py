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
from jaxgmm.core.chunks import ByCluster, Largest, chunks_of, example_of, lacks_terms, over_chunks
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

    def weights(model: Model) -> Array | None:
        rows = example_of(model)
        while isinstance(rows, Clustered | Weighted | Subsample | ByCell):
            rows = rows.inner
        return rows.error_weights(jnp.ones(rows.width, rows.start.dtype))

    return eqx.filter_eval_shape(weights, model) is not None


def concentration(model: Model, dependence: Dependence, combinations: Float[Array, "k m"]) -> Concentration:
    """Measure combinations of the moments, such as the rows of P, in a model that `has_instruments`."""
    return _measure(model, dependence, _squared_weights, combinations)


def concentration_of_estimates(model: Model, dependence: Dependence, step: Step) -> Concentration:
    """Without instruments, a_g is the cluster's share of PΓ: (P Γ_g v)_j, where v moves θ_j and the others with it.

    For least squares and any other score, Γ is symmetric and v is row j of P, which makes this Σ h_i² again. Otherwise
    v is column j of the variance that the estimate would have if the rows were independent.
    """
    theta, projection, slope = step.params, step.projection, step.jacobian
    if has_instruments(model):
        return concentration(model, dependence, projection)
    directions = over_chunks(score_products, unclustered(model), theta, projection)
    if len(slope) == theta.size:
        scale = jnp.sqrt(jnp.abs(jnp.diag(slope)))
        is_score = (jnp.abs(slope - slope.T) <= epsilon(slope) ** 0.5 * jnp.outer(scale, scale)).all()
        directions = jnp.where(is_score, projection, directions)
    return _measure(model, dependence, _slope_shares, (projection, directions), theta)


def score_products(model: Model, theta: Float[Array, " d"], projection: Float[Array, "k m"]) -> Float[Array, "k k"]:
    scores = model.cluster_sums(theta) @ projection.T
    return scores.T @ scores


def _squared_weights(rows: Any, combination: Float[Array, " m"]) -> Float[Array, " n"]:
    if isinstance(rows, ByCell):
        return rows.inner.error_weights(combination).ravel() ** 2
    return (rows.error_weights(combination).reshape(rows.sizes.size, -1) ** 2).sum(axis=1)


def _slope_shares(rows: Model, own: tuple[Array, Array], theta: Float[Array, " d"]) -> Float[Array, " n"]:
    return jax.jvp(rows.cluster_sums, (theta,), (own[1],))[1] @ own[0]


OfRows = Callable[..., Float[Array, " n"]]
"""The a_i of unweighted rows, for one estimate."""


def _measure(model: Model, dependence: Dependence, of_rows: OfRows, each: Any, *shared: Array) -> Concentration:
    count = len(jax.tree.leaves(each)[0])
    if lacks_terms(model):
        total, squares, most = over_chunks(_sums_of_rows, model, of_rows, each, *shared)
        return Concentration(total**2 / squares, jnp.zeros(count, int), jnp.zeros(count, int), most / total)
    per_copy = _per_copy(model) if dependence.is_independent else 1

    def of_totals(by_cluster: Float[Array, " G"]) -> tuple[Array, Array, Array]:
        found = []
        for totals in dependence.in_each_way(by_cluster):
            shares = jnp.abs(totals) / jnp.abs(totals).sum()  # those of PΓ can be negative
            found.append((1 / (shares @ (shares * per_copy)), (shares * per_copy).argmax(), (shares * per_copy).max()))
        return jax.tree.map(lambda *ways: jnp.stack(ways), *found)

    if chunks_of(model):
        effective, largest, share = jax.vmap(of_totals, 1)(over_chunks(_table, model, of_rows, each, *shared))
    else:
        effective, largest, share = _for_each(of_totals, model, of_rows, each, *shared)
    if effective.shape[1] == 1:
        return Concentration(effective[:, 0], jnp.zeros(count, int), largest[:, 0], share[:, 0])
    fewest = jnp.arange(count), effective.argmin(axis=1)
    return Concentration(effective[fewest], fewest[1], largest[fewest], share[fewest])


def _per_copy(model: Model) -> Float[Array, " G"] | int:
    """A row that stands for c independent copies is c clusters, each with a_g / c."""
    return 1 if model.copies is None else reciprocal(model.copies)


def _for_each(finish: Callable[[Array], Any], model: Model, of_rows: OfRows, each: Any, *shared: Array) -> Any:
    """Apply `finish` to the a_g of each estimate, for as many at once as memory holds."""

    def of_one(own: Any) -> Any:
        return finish(_by_cluster(model, lambda rows: of_rows(rows, own, *shared)))

    count, at_once = len(jax.tree.leaves(each)[0]), max(1, WORKING_SIZE // model.footprint)
    return jax.vmap(of_one)(each) if at_once >= count else jax.lax.map(of_one, each, batch_size=at_once)


def _table(model: Model, *arguments: Any) -> ByCluster:
    return ByCluster(_for_each(lambda totals: totals, model, *arguments).T)


def _sums_of_rows(model: Model, *arguments: Any) -> tuple[Array, Array, Largest]:
    def sums(totals: Float[Array, " n"]) -> tuple[Array, Array, Largest]:
        each = jnp.abs(totals) * _per_copy(model)
        return jnp.abs(totals).sum(), jnp.abs(totals) @ each, Largest(each.max())

    return _for_each(sums, model, *arguments)


def _by_cluster(model: Model, of_rows: Callable[[Model], Float[Array, " n"]]) -> Float[Array, " G"]:
    if isinstance(model, Clustered):
        return model.aggregate(_by_cluster(model.inner, of_rows))
    if isinstance(model, Weighted):
        return _by_cluster(model.inner, of_rows) * model.weights ** (1 if model.frequency else 2)
    if isinstance(model, Subsample):
        return jnp.where(model.present, _by_cluster(model.inner, of_rows), 0)
    return of_rows(model)
