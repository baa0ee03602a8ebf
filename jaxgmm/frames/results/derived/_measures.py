"""Quantities as pure functions of a fit's free parameters, with their variance."""

from abc import abstractmethod
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxgmm.core import Clustered, Fit, Model, both_ways
from jaxgmm.core.restricted import OfFree
from jaxgmm.inference import (
    AverageEffects,
    Estimate,
    average_effects,
    blocks_of,
    cluster_totals,
    delta_method,
    drawn_averages,
)


class Measure(eqx.Module):
    """Some named quantities."""

    function: OfFree
    names: tuple[str, ...] = eqx.field(static=True)

    @abstractmethod
    def __call__(self, params: Float[Array, " d"]) -> Float[Array, " k"]: ...

    @abstractmethod
    def estimate(self, fit: Fit) -> Estimate: ...


class Derivation(Measure):
    """f(θ̂), with the variance F V F' for F = ∂f/∂θ'."""

    def __call__(self, params: Float[Array, " d"]) -> Float[Array, " k"]:
        return both_ways(self.function)(params)

    def estimate(self, fit: Fit) -> Estimate:
        return self.of(Estimate(fit.status, fit.params, fit.cov))

    def of(self, estimate: Estimate) -> Estimate:
        slope = jax.jacfwd(self)(estimate.params)
        return Estimate(estimate.status, self(estimate.params), delta_method(slope, estimate.cov), ~slope.any(axis=1))


class Average(Measure):
    """Σ w f(θ̂, row) / Σ w. The rows of the data lie in T cells for each of the model's N rows."""

    columns: tuple[Hashable, ...] = eqx.field(static=True)
    values: tuple[Float[Array, "N*T ..."], ...]
    weights: Float[Any, "N T"]
    """Zero in the cells that hold no row."""

    def in_cells(self, params: Float[Array, " d"]) -> Float[Array, "N T k"]:
        def in_row(params: Float[Array, " d"], values: tuple[Array, ...]) -> Float[Array, " k"]:
            return self.function(params, dict(zip(self.columns, values, strict=True)))

        values = tuple(column.astype(params.dtype) if column.dtype.kind == "f" else column for column in self.values)
        return jax.vmap(both_ways(in_row), (None, 0))(params, values).reshape(*self.weights.shape, -1)

    def __call__(self, params: Float[Array, " d"]) -> Float[Array, " k"]:
        return jnp.tensordot(self.weights, self.in_cells(params), 2) / self.weights.sum()

    def estimate(self, fit: Fit) -> Estimate:
        return Estimate(fit.status, *average_effects(fit, self.in_cells, self.counted(fit), weights=self.weights))

    def in_draw(self, fit: Fit, draw: Fit, in_blocks: bool, length: int | None) -> AverageEffects:
        totals = cluster_totals(fit.model, self.in_cells, self.counted(fit), self.weights)
        return drawn_averages(fit, draw, *totals, blocks_of(fit, length) if in_blocks else None)

    def counted(self, fit: Fit) -> Bool[Array, "N T"]:
        """A row that a refit leaves out has a size of zero."""
        return (self.weights > 0) & (finest(fit.model).sizes > 0)[:, None]


def finest(model: Model) -> Model:
    """Return the model on the rows that its clusters sum."""
    return finest(model.inner) if isinstance(model, Clustered) else model
