"""A sum of squares to minimise, and what one pass over the data tells about it.

The criterion is f = r'r / 2 for m residuals r, with Jacobian J, gradient g = J'r and Gauss-Newton Hessian J'J.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxgmm.core._small import inner, length
from jaxgmm.core.search._box import Box
from jaxgmm.core.search._dense import orthogonalize

# The rows of a point's packed arrays: one for each parameter, and then two more.
_SLOPES, _RESIDUAL, _SENSITIVITY = slice(None, -2), -2, -1


class Linearization(NamedTuple):
    """What a pass over the data yields: the residual r = C s, and J = C Γ such that J'r is the gradient of r'r / 2."""

    table: Float[Array, "1+d m"]
    """s above Γ'."""
    root: Float[Array, "m m"] | None = None
    """C, if it is not the identity."""
    kept: Any = None
    """Whatever else of this pass is wanted from the solution."""

    def whitened(self) -> tuple[Float[Array, " m"], Float[Array, "d m"]]:
        """Return r and J'."""
        white = self.table if self.root is None else inner(self.table, self.root)
        return white[0], white[1:]


class Problem(NamedTuple):
    """Minimise r(θ)'r(θ)."""

    linearize: Callable[[Float[Array, " d"]], Linearization]
    measure: Callable[[Float[Array, " d"]], Any] = lambda _: None
    """Passes over the data for what `std_errors` needs."""
    std_errors: Callable[[Any, Float[Array, "a m"]], Float[Array, " a"]] | None = None
    """From that and a matrix A, the standard errors of A r. None if r has unit variance at every θ."""
    standardized: Bool[ArrayLike, ""] = True
    """Whether r is known to have about unit variance."""
    chart: Callable[[Float[Array, " k"]], Float[Array, " d"]] | None = None
    """θ as a function of the coordinates in which to search, if they are not θ itself."""
    reweighted: bool = False
    """Whether r is whitened anew at each θ, so that J is not its derivative."""
    box: Box | None = None
    """Bounds on the coordinates."""
    data: Any = None
    """The arrays that `linearize` reads. Naming them only makes `vmap` quicker."""

    def theta(self, params: Float[Array, " k"]) -> Float[Array, " d"]:
        return params if self.chart is None else self.chart(params)

    def in_coordinates(self, params: Float[Array, " k"], slopes: Float[Array, "d m"]) -> Float[Array, "k m"]:
        """Turn slopes in θ into slopes in the search's coordinates."""
        return slopes if self.chart is None else inner(jax.jacfwd(self.chart)(params).T, slopes.T)

    def probe(self, params: Float[Array, " k"]) -> Float[Array, " d"]:
        """Return the θ at which to linearize."""
        return self.theta(params if self.box is None else self.box.just_inside(params))


class Point(NamedTuple):
    """The problem at one point of the search, in its coordinates, with J factorised as Q R.

    Each field costs the compiler a kernel or two, so the parts are packed. Read them through the properties.
    """

    params: Float[Array, " k"]
    table: Float[Array, "1+d m"]
    kept: Any
    vectors: Float[Array, "k+2 m"]
    lengths: Float[Array, " k+2"]
    """Of the vectors."""
    factors: Float[Array, "k+2 m+k"]
    """The vectors once orthogonalised, each beside the combination of slopes that went into it."""
    held: Bool[Array, " k"] | None = None
    """Under bounds, the active set: the parameters that stay on theirs. `factors` leaves them out."""

    @property
    def slopes(self) -> Float[Array, "k m"]:
        """J'."""
        return self.vectors[_SLOPES]

    @property
    def residual(self) -> Float[Array, " m"]:
        return self.vectors[_RESIDUAL]

    @property
    def sensitivity(self) -> Float[Array, " m"]:
        """|J| |θ|. Rounding θ changes the residual by up to ε times this."""
        return self.vectors[_SENSITIVITY]

    @property
    def slope_norms(self) -> Float[Array, " k"]:
        return self.lengths[_SLOPES]

    @property
    def residual_norm(self) -> Float[Array, ""]:
        return self.lengths[_RESIDUAL]

    @property
    def sensitivity_norm(self) -> Float[Array, ""]:
        return self.lengths[_SENSITIVITY]

    @property
    def basis(self) -> Float[Array, "k m"]:
        """Q', whose rows are orthonormal."""
        return self.factors[_SLOPES, : -self.params.size]

    @property
    def root(self) -> Float[Array, "k k"]:
        """L = R'⁻¹, so L'L = (J'J)⁻¹. A parameter that has no effect of its own gets zeros, and so stays put."""
        return self.factors[_SLOPES, -self.params.size :]

    @property
    def orthogonal_residual(self) -> Float[Array, " m"]:
        """(I − QQ') r, the part of the residual that no step can remove."""
        return self.factors[_RESIDUAL, : -self.params.size]

    @property
    def gauss_newton_step(self) -> Float[Array, " k"]:
        """−(J'J)⁻¹ J'r."""
        return self.factors[_RESIDUAL, -self.params.size :]

    @property
    def value(self) -> Float[Array, ""]:
        return self.residual_norm**2 / 2

    @property
    def gradient(self) -> Float[Array, " k"]:
        return inner(self.slopes, self.residual)

    @property
    def free_gradient(self) -> Float[Array, " k"]:
        return self.gradient if self.held is None else jnp.where(self.held, 0, self.gradient)

    @property
    def whitened_gradient(self) -> Float[Array, " k"]:
        """L g = Q'r, the gradient in the coordinates where the Gauss-Newton Hessian is the identity."""
        return inner(self.basis, self.residual)

    @property
    def magnitude(self) -> Float[Array, ""]:
        """The size of the numbers at hand, in the residual's units."""
        return jnp.maximum(self.residual_norm, self.sensitivity_norm)

    @property
    def finite(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.value + self.sensitivity_norm)

    def step_for(self, residual: Float[Array, " m"]) -> Float[Array, " k"]:
        """Return the Gauss-Newton step for another residual."""
        return -inner(self.root.T, inner(self.basis, residual))


def examine(problem: Problem, params: Float[Array, " k"], local: Linearization) -> Point:
    """Whiten what a pass over the data gave at `params`, and factorise it."""
    residual, slopes = local.whitened()
    sensitivity = inner(jnp.abs(slopes.T), jnp.abs(problem.theta(params)))
    slopes = problem.in_coordinates(params, slopes)
    if problem.box is not None:  # Newton's step would be all in a parameter that has next to no effect
        effects = length(slopes) * jnp.maximum(jnp.abs(params), 1) / length(residual)
        slopes = jnp.where(problem.box.switches_off(params, effects)[:, None], 0, slopes)
    vectors = jnp.vstack([slopes, residual, sensitivity])
    lengths = length(vectors)

    def holding(held: Bool[Array, " k"] | None) -> Point:
        free = vectors if held is None else jnp.where(jnp.pad(held, (0, 2))[:, None], 0, vectors)
        return Point(params, local.table, local.kept, vectors, lengths, orthogonalize(free, lengths, params.size), held)

    if problem.box is None:
        return holding(None)
    # A bound holds a parameter that the gradient pushes outward, or that the step does once those are held.
    by_gradient = holding(problem.box.blocks(params, -inner(slopes, residual)))
    return holding(problem.box.blocks(params, by_gradient.gauss_newton_step))
