"""Linear instrumental variables."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxgmm.core import Effects, Model, Weight, combination, epsilon
from jaxgmm.models.shared import as_floats


class LinearIV(Model):
    """The moments z (y − x'θ), with two-stage least squares as the first step.

    `instruments` includes the exogenous regressors, and no constant is added.
    """

    outcome: Float[Array, " n"]
    # Observations come last, so that loops over them are long and contiguous.
    _regressors: Float[Array, "d n"]
    _instruments: Float[Array, "m n"]
    start: Float[Array, " d"]
    sizes: Float[Array, " n"]

    def __init__(
        self,
        outcome: Float[ArrayLike, " n"],
        regressors: Float[ArrayLike, "n d"],
        instruments: Float[ArrayLike, "n m"],
    ):
        y, x, z = as_floats(outcome, regressors, instruments)
        if (y.ndim, x.ndim, z.ndim) != (1, 2, 2) or not len(y) == len(x) == len(z):
            raise ValueError(
                "outcome, regressors and instruments need shapes (n,), (n, d) and (n, m), "
                f"not {y.shape}, {x.shape} and {z.shape}."
            )
        self.outcome, self._regressors, self._instruments = y, x.T, z.T
        self.start, self.sizes = jnp.zeros(x.shape[1], y.dtype), jnp.ones_like(y)

    @property
    def linear(self) -> bool:
        return True

    @property
    def width(self) -> int:
        return len(self._instruments)

    def residuals(self, theta: Float[Array, " d"]) -> Float[Array, " n"]:
        return self.outcome - combination(theta, self._regressors)

    @property
    def row_instruments(self) -> Float[Array, "m n"] | None:
        return self._instruments if type(self) in (LinearIV, AbsorbedIV) else None  # a subclass may have other moments

    def take(self, rows: Int[Array, " k"]) -> Model:
        return eqx.tree_at(
            lambda model: (model.sizes, model.outcome, model._regressors, model._instruments),
            self,
            replace_fn=lambda array: array[..., rows],
        )

    def with_instruments(self, mixture: Float[Array, "l m"], added: Float[Array, "k n"]) -> "LinearIV":
        """Return the model with combinations of its instruments, and then further ones."""
        return eqx.tree_at(lambda model: model._instruments, self, jnp.vstack([mixture @ self._instruments, added]))

    def unpredicted(self, regressors: Int[Array, " k"], active: Bool[Array, " m"]) -> tuple[Array, Array]:
        """Return these regressors, and what the `active` instruments leave of them: NaN if that is only rounding."""
        x, z = self._regressors[regressors], self._instruments
        weight, rest = Weight(z @ z.T, active), x
        for _ in range(2):  # the second pass removes the rounding of the first
            rest = rest - weight.times(z @ rest.T).T @ z
        is_exact = jnp.abs(rest).max(axis=1) < epsilon(x) ** 0.75 * jnp.abs(x).max(axis=1)
        return x, jnp.where(is_exact[:, None], jnp.nan, rest)

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "n m"]:
        return self.instrumented(self.residuals(theta))

    def instrumented(self, errors: Float[Array, " n"]) -> Float[Array, "n m"]:
        return (self._instruments * errors).T

    def instrument_products(self, weights: Float[Array, " n"]) -> Float[Array, "m m"]:
        return self.first_covariance(weights)

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " n"]) -> Float[Array, " m"]:
        return self._instruments @ (weights * self.residuals(theta))

    def first_covariance(self, weights: Float[Array, " n"]) -> Float[Array, "m m"]:
        return (self._instruments * weights) @ self._instruments.T

    def error_variance(self, theta: Float[Array, " d"], weights: Float[Array, " n"]) -> Float[Array, ""]:
        return weights @ self.residuals(theta) ** 2 / weights.sum()


class AbsorbedIV(LinearIV):
    """The same on data that are net of a effects, whose degrees of freedom σ² has to allow for."""

    _inflation: Float[Array, ""]
    """n / (n − a)."""
    _shared: tuple[Effects, Float[Array, " n"]] | None = None
    """The effects and the rows' weights, unless all effects are nested in the clusters."""

    def __init__(
        self,
        outcome: Float[ArrayLike, " n"],
        regressors: Float[ArrayLike, "n d"],
        instruments: Float[ArrayLike, "n m"],
        inflation: Float[ArrayLike, ""],
        shared: tuple[Effects, Float[Array, " n"]] | None = None,
    ):
        super().__init__(outcome, regressors, instruments)
        self._inflation, self._shared = jnp.asarray(inflation, self.start.dtype), shared

    @property
    def shares_effects(self) -> bool:
        return self._shared is not None

    def reabsorbed(self, weights: Float[Array, " n"]) -> Model:
        if self._shared is None:
            return self
        (effects, own), d = self._shared, self.start.size
        terms = jnp.vstack([self.outcome, self._regressors, self._instruments]).T
        net = effects.absorb(terms, weights * jnp.asarray(own, weights.dtype))
        return AbsorbedIV(net[:, 0], net[:, 1 : 1 + d], net[:, 1 + d :], self._inflation, self._shared)

    def error_variance(self, theta: Float[Array, " d"], weights: Float[Array, " n"]) -> Float[Array, ""]:
        return super().error_variance(theta, weights) * self._inflation
