"""The options of the search for a minimum."""

from typing import Any, Literal, get_args

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxgmm.core._linalg import epsilon

Derivatives = Literal["autodiff", "numerical"]


class Solver(eqx.Module):
    """How nonlinear and continuously updated criteria are minimised.

    Attributes:
        optimizer: any optax optimiser. It sees a problem whose Hessian is near the identity and whose
            optimum is about one unit away, and is restarted in fresh coordinates every 100 steps.
            The default takes quasi-Newton steps in a trust region, at one pass over the data each.
        tolerance: a fit has converged when the Gauss-Newton step, which is the gradient in that metric,
            moves no parameter by more than this many standard errors. Default: √ε, 1.5e-8 in float64.
        max_iterations: the cap on optimiser steps in each GMM step. Default: 500, or 20,000 with `optimizer`.
        max_rounds: the cap on updates of the weight in iterated GMM.
        bounds: the lower and the upper bound of each flat parameter, infinite where there is none. A start outside
            them is moved onto them. A parameter that ends on one counts as fixed there, and has NaN for a variance.
        starts: further starting values, a row each. Each step searches from all of them, and keeps the lowest minimum.
        derivatives: "numerical" takes slopes by secants over two standard errors, so that the moments may jump. It has
            its own search, whose tolerance is 1e-5, and needs the covariance "uncorrected" or "sandwich".
    """

    optimizer: Any = eqx.field(static=True, default=None)
    tolerance: float | None = eqx.field(static=True, default=None)
    max_iterations: int | None = eqx.field(static=True, default=None)
    max_rounds: int = eqx.field(static=True, default=1000)
    bounds: tuple[Float[ArrayLike, " d"], Float[ArrayLike, " d"]] | None = None
    starts: Float[ArrayLike, "starts d"] | None = None
    derivatives: Derivatives = eqx.field(static=True, default="autodiff")

    def __check_init__(self) -> None:
        if self.derivatives not in get_args(Derivatives):
            raise ValueError(f"derivatives must be 'autodiff' or 'numerical', not {self.derivatives!r}.")
        if self.is_numerical and self.optimizer is not None:
            raise ValueError("derivatives='numerical' has a search of its own, so it takes no optimizer.")

    @property
    def is_numerical(self) -> bool:
        return self.derivatives == "numerical"

    def limits(self, params: Float[Array, " d"]) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        lower, upper = (jnp.asarray(side, params.dtype) for side in self.bounds or (-jnp.inf, jnp.inf))
        if not {lower.shape, upper.shape} <= {(), params.shape}:
            raise ValueError(f"bounds needs two arrays of {params.size} values, not {lower.shape} and {upper.shape}.")
        return jnp.broadcast_to(lower, params.shape), jnp.broadcast_to(upper, params.shape)

    @property
    def iteration_cap(self) -> int:
        if self.max_iterations is not None:
            return self.max_iterations
        return 500 if self.optimizer is None else 20_000

    def tolerance_for(self, values: Float[Array, "..."]) -> float:
        return epsilon(values) ** 0.5 if self.tolerance is None else self.tolerance

    def is_negligible(
        self, step: Float[Array, " d"], std_errors: Float[Array, " d"], resolution: Float[Array, " d"]
    ) -> Bool[Array, ""]:
        """Whether a step is within tolerance, or no more than rounding the parameters would cause."""
        return jnp.all(jnp.abs(step) <= self.tolerance_for(step) * std_errors + 8 * epsilon(step) * resolution)
