"""Static panels with a weight for each observation."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxgmm.core import Model, reciprocal
from jaxgmm.models.shared import as_floats, take_rows
from jaxgmm.models.static._static_panel import StaticPanel, _quasi_demeaned, _swamy_arora
from jaxgmm.models.static._transforms import StaticKind, complete_periods


class WeightedStaticPanel(StaticPanel):
    """Weighted least squares: means are weighted, and then each row is multiplied by √w.

    A difference has its later period's weight, and a unit's mean has the mean weight. Frequency weights are constant
    within units, and are the only kind that suits random effects.
    """

    roots: Float[Array, "N R"]
    frequency: bool = eqx.field(static=True)

    def __init__(
        self,
        outcome: Float[ArrayLike, "N T"],
        regressors: Float[ArrayLike, "N T d"],
        kind: StaticKind,
        weights: Float[ArrayLike, "N T"],
        frequency: bool,
    ):
        y, x, w = as_floats(outcome, regressors, weights)
        y = jnp.where(w > 0, y, jnp.nan)
        super().__init__(y, x, "pooled" if kind in ("between", "random") else kind)
        complete, rows = complete_periods(y, x), (self.outcome, self.regressors)
        w = jnp.where(complete, w, 0)
        typical = w.sum(axis=1, keepdims=True) / jnp.maximum(complete.sum(axis=1, keepdims=True), 1)

        def means(values: Float[Array, "N T ..."]) -> Float[Array, "N 1 ..."]:
            return jnp.einsum("nt,nt...->n...", w * reciprocal(w.sum(axis=1, keepdims=True)), values)[:, None]

        if kind == "within":
            rows = [values - means(values) for values in rows]
        elif kind == "between":
            rows, w, self.used = list(map(means, rows)), typical, complete.any(axis=1, keepdims=True)
        elif kind == "random":
            self.components = components = _swamy_arora(y, x, complete, typical[:, 0])
            rows = [_quasi_demeaned(values, complete, components.theta) for values in (y, x)]
        self.kind, self.frequency, self.roots = kind, frequency, jnp.where(self.used, jnp.sqrt(w), 0)
        self.outcome, self.regressors = rows[0] * self.roots, rows[1] * self.roots[..., None]
        if frequency:
            self.sizes *= typical[:, 0]

    @property
    def copies(self) -> Float[Array, " N"] | None:
        return self.sizes if self.frequency else None

    def error_weights(self, combination: Float[Array, " d"]) -> Float[Array, "N R"]:
        """The regressors hold one root of the weight. Copies have independent errors, and need no second."""
        return super().error_weights(combination) * (1 if self.frequency else self.roots)

    def take(self, rows: Int[Array, " k"]) -> Model:
        return take_rows(self, rows, lambda model: (model.outcome, model.regressors, model.used, model.roots))
