"""From a hypothesis on some parameters to the moments at the restricted CU estimate of the others."""

import dataclasses
from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxgmm.core import (
    Fit,
    LeastSquares,
    Model,
    Moments,
    Solver,
    Status,
    Summarised,
    Weight,
    example_of,
    orthogonal_complement,
    reciprocal,
    solve,
)
from jaxgmm.inference.weak._expansion import Expansion, complement, lowest


class Partialled(NamedTuple):
    """A linear model without its exogenous regressors, which follow the others by least squares."""

    axes: Float[Array, "d e"]
    """How θ moves with each of the other coefficients."""
    mixture: Float[Array, "l m"]
    """The combinations of moments that the exogenous coefficients do not affect. They are white under `weight`."""
    active: Bool[Array, " l"]

    @staticmethod
    def of(
        slope: Float[Array, "m d"],
        weight: Weight,
        active: Bool[Array, " m"],
        kept: Int[Array, " e"],
        exogenous: Int[Array, " k"],
    ) -> "Partialled":
        order = jnp.argsort(~active, stable=True)  # reflections then leave the inactive moments alone, at the end
        root, identity = weight.root[order], jnp.eye(slope.shape[1], dtype=slope.dtype)
        if not exogenous.size:
            return Partialled(identity[:, kept], root, active[order])
        factors = LeastSquares.of(root @ slope[:, exogenous])
        axes = identity[:, kept] - identity[:, exogenous] @ factors.pseudo_inverse @ root @ slope[:, kept]
        outside = orthogonal_complement(factors.basis)
        return Partialled(axes, outside.T @ root, active[order][exogenous.size :])


class Hypotheses(eqx.Module):
    """What the hypotheses on one set of p parameters share."""

    clusters: Float[Array, ""]
    surplus: Int[Array, ""]
    fixed_g_scale: float = eqx.field(static=True)
    roots: Float[Array, " 1+e"] | None
    """In the homoskedastic linear model, the stationary values of S in rising order."""

    @abstractmethod
    def at(self, value: Float[Array, " p"]) -> Expansion:
        """Return whitened moments and slopes where S is least, given `value`. NaN if that point is not found."""

    def least_s(self, value: Float[Array, " p"]) -> Float[Array, ""]:
        return jnp.sum(self.at(value).totals[0] ** 2)


class LinearHypotheses(Hypotheses):
    """The data are read once, for any number of hypotheses."""

    table: Expansion
    """Around `origin`, with the tested parameters first."""
    origin: Float[Array, " p"]

    def at(self, value: Float[Array, " p"]) -> Expansion:
        axes, count = self.table.unit_axes(), 1 + value.size
        inverse = jnp.linalg.inv(axes)
        stated = jnp.concatenate([jnp.ones(1, value.dtype), value - self.origin]) @ inverse[:count]
        allowed = jnp.linalg.qr(jnp.vstack([inverse[count:], stated]).T)[0].T
        _, direction, converged = self.table.along(allowed @ axes).least()
        best = jnp.where(converged, direction / jnp.linalg.norm(direction), jnp.nan) @ allowed
        # D is zero along the point itself, so any directions that complete it span the same D as the parameters do.
        return self.table.along(jnp.vstack([best, complement(best)]) @ axes).whitened()

    def least_s(self, value: Float[Array, " p"]) -> Float[Array, ""]:
        if len(self.table.totals) > 1 + value.size:
            return super().least_s(value)
        direction = jnp.concatenate([jnp.ones(1, value.dtype), value - self.origin])  # there is nothing to search
        single = self.table.along(direction[None] / jnp.abs(direction).max())
        return jnp.where(single.weight.status() == Status.OK.value, single.weight.quadratic(single.totals[0]), jnp.nan)

    def spread(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Return a and b such that a + b tan t, for even steps in t, moves the first parameter evenly for S."""
        axes = self.table.unit_axes()[:, :2]
        triangle = jnp.linalg.qr(axes, mode="r")
        return self.origin[0] + triangle[0, 1] / triangle[0, 0], jnp.abs(triangle[1, 1] / triangle[0, 0])


class _Nonlinear(Hypotheses):
    moments: Moments
    solver: Solver
    estimate: Float[Array, " d"]
    weight: Weight
    root: Float[Array, "d d"]
    """Of the estimate's inverse information."""
    scales: Float[Array, " d"]
    tested: Int[Array, " p"]
    free: Int[Array, " k"]

    def at(self, value: Float[Array, " p"]) -> Expansion:
        model, theta = self.moments.model, self.estimate.at[self.tested].set(value)
        if self.free.size:
            theta = self._restricted(theta)
        parameters, moments = (jnp.eye(size, dtype=theta.dtype) for size in (theta.size, model.width))
        return Expansion.of(self.moments, theta, parameters, moments, self.moments.active).whitened()

    def _restricted(self, held: Float[Array, " d"]) -> Float[Array, " d"]:
        """Search from the best point under the fit's weight, and from the one that its variance predicts."""
        moments, tested = self.moments, self.tested
        lower, upper = self.solver.limits(held)
        move = self.root @ LeastSquares.of(self.root[tested].T).pseudo_inverse.T @ (held - self.estimate)[tested]
        predicted = held.at[self.free].set(jnp.clip(held + move, lower, upper)[self.free])

        def from_point(start: Float[Array, " d"], weight: Weight | None) -> Any:
            box = tuple(((side - start) / self.scales)[self.free] for side in (lower, upper))
            solver = dataclasses.replace(self.solver, bounds=self.solver.bounds and box, starts=None)
            directions = jnp.diag(self.scales)[:, self.free]
            return solve(moments, weight, start, solver, efficient=False, directions=directions)

        def search(start: Float[Array, " d"]) -> tuple[Array, Array, Array]:
            found = from_point(start, None)
            value = Weight(found.kept, moments.active).quadratic(found.table[0])
            return value, found.params, found.status == Status.OK.value

        _, theta, converged = lowest(*jax.lax.map(search, jnp.stack([from_point(held, self.weight).params, predicted])))
        return jnp.where(converged, theta, jnp.nan)


def robust_moments(fit: Fit, model: Model) -> Moments:
    """Put `model` under the fit's dependence, without any assumption on the variances."""
    dependence = fit.moments.dependence.robust().suited(fit.model)
    return dataclasses.replace(fit.moments, model=model, dependence=dependence)


def is_classical(fit: Fit) -> bool:
    """Whether the fit is homoskedastic and linear with one error a row, so that Γ has the covariance Σ ⊗ Z'Z too."""
    model = fit.model
    if not (fit.moments.dependence.scales_first_weight and model.linear):
        return False
    return eqx.filter_eval_shape(lambda model: example_of(model).residuals(model.start), model).ndim == 1


def hypotheses(
    fit: Fit,
    tested: Int[Array, " p"],
    free: Int[Array, " k"],
    exogenous: Int[Array, " j"],
    center: bool,
    absorbed: ArrayLike = 0,
) -> Hypotheses:
    """Prepare to test some parameters. S is minimised over the `free` ones, and the `exogenous` are partialled out."""
    moments, first, classical = fit.moments, fit.first, is_classical(fit)
    is_given = isinstance(fit.model, Summarised)  # its centred rows give Ω exactly
    if not classical:
        moments = robust_moments(fit, moments.model).centred(center or is_given or moments.dependence.center)
    # A tested parameter costs its degree of freedom even if its estimate lies on a bound.
    surplus = fit.surplus if fit.final.held is None else fit.surplus - fit.final.held[tested].sum()
    shared = moments.n_clusters, surplus, moments.dependence.fixed_g_scale
    if not fit.model.linear or fit.solver.bounds is not None:
        step, others = fit.final, jnp.concatenate([free, exogenous])
        scales = reciprocal(jnp.linalg.norm(step.weight.whiten(step.jacobian), axis=0))
        search = fit.solver, step.params, step.weight, step.factors.root, scales
        return _Nonlinear(*shared, None, moments, *search, tested, others)
    parts = Partialled.of(first.jacobian, first.weight, fit.moments.active, jnp.concatenate([tested, free]), exogenous)
    table = _classical(fit, parts, absorbed) if classical else Expansion.of(moments, first.params, *parts)
    table = table.whitened()
    table = table.floored(table.noise + table.signal)
    roots = None
    if classical:
        unit = table.along(table.unit_axes())
        vectors = jnp.linalg.eigh(unit.signal)[1].T
        roots = jnp.sort(jax.vmap(unit.criterion)(vectors))
    return LinearHypotheses(*shared, roots, table, first.params[tested])


def _classical(fit: Fit, parts: Partialled, absorbed: ArrayLike) -> Expansion:
    """Take Σ from the reduced form's residuals, over their degrees of freedom, as Anderson and Rubin do."""
    moments, first, dtype = fit.moments, fit.first, fit.first.params.dtype
    rows = moments.size - jnp.asarray(absorbed, dtype)

    def squares(step: Float[Array, " e"]) -> Float[Array, ""]:
        return rows * moments.model.error_variance(first.params + parts.axes @ step, moments.weights)

    zero = jnp.zeros_like(parts.axes[0])
    value, cross = jax.value_and_grad(squares)(zero)
    products = jnp.block([[value, cross / 2], [cross[:, None] / 2, jax.hessian(squares)(zero) / 2]])
    totals = jnp.vstack([first.total, (first.jacobian @ parts.axes).T]) @ parts.mixture.T
    variance = (products - totals @ totals.T) / (rows - fit.moments.active.sum().astype(dtype))
    return Expansion(totals, variance[..., None, None] * jnp.diag(parts.active).astype(dtype), parts.active)
