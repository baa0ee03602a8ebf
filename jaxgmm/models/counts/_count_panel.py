"""Panels with a multiplicative effect under sequential exogeneity: Verdier (2014), chapter 2."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxgmm.core import Weight, both_ways, check_choice, independent_columns
from jaxgmm.models.linear import Block, DynamicPanel, GMMBlock, WeightedDynamicPanel
from jaxgmm.models.shared import Transform, as_floats, real_number

CountWeight = Literal["full", "identity", "unweighted"]
Part = Callable[[Float[Array, " d"], Float[Array, " k"]], Float[ArrayLike, ""]]


class CountPanel(DynamicPanel):
    """The model y_it = h0(θ, x_it) + h1(θ, x_it) u_it, where E(u_it | instruments) does not change with t.

    So u = (y − h0) / h1 is differenced and instrumented like the error of a `DynamicPanel`, on the same grid:
    Wooldridge (1997); Verdier (2014), eq. (2.3.2). By default, with x = (lags of y, w) and θ = (γ, β),

        h0 = γ'(lags of y),        h1 = exp(β'(w − mean of w)).

    The mean only rescales u. Without it the moments would vanish as β grows, whenever w keeps one sign.

    Args:
        outcome, regressors, transform, presample: as in `DynamicPanel`.
        instruments: `GMMBlock`s and `IVBlock`s, for the transformed equation.
        feedback: how many leading regressors are lags of y in h0. With none this is the exponential model.
        h0, h1: your own functions of the vector θ and one period's regressors. If only one is given, h0 is 0
            or h1 is 1. Nothing is centred for them.
        start: by default γ = 0 and a rough fixed-effects β; for your own functions, a zero for each regressor.
        constant: add a constant instrument for each period, or if "collapsed" a single one. GMM-style instruments
            are then centred, so that their origin does not matter even where a missing one counts as zero.
        first_weight: "full" or "identity" as in `DynamicPanel`, or "unweighted" for W = I, which depends on units.
    """

    feedback: int = eqx.field(static=True)
    _own_parts: tuple[Part | None, Part | None] | None = eqx.field(static=True)
    _centre: Float[Array, " k"]

    def __init__(
        self,
        outcome: Float[ArrayLike, "N T"],
        regressors: Float[ArrayLike, "N T k"],
        instruments: Sequence[Block],
        *,
        feedback: int = 0,
        h0: Part | None = None,
        h1: Part | None = None,
        start: Float[ArrayLike, " d"] | None = None,
        constant: bool | Literal["collapsed"] = True,
        transform: Transform = "fd",
        first_weight: CountWeight = "full",
        presample: int = 0,
        _weights: Float[Array, "N T"] | None = None,
    ):
        check_choice("constant", constant, (True, False, "collapsed"))
        check_choice("first_weight", first_weight, get_args(CountWeight))
        if any(block.equation == "level" for block in instruments):
            raise ValueError("The mean of u is not zero, so levels need other moments: see StationaryInstruments.")
        if constant:
            ones = GMMBlock(jnp.ones_like(outcome), (0, 0), collapse=constant == "collapsed")
            instruments = [*(_centred(block, _weights) for block in instruments), ones]
        weight = "full" if first_weight == "full" else "identity"
        super().__init__(
            outcome, regressors, instruments, transform=transform, first_weight=weight, presample=presample
        )
        self.first_weight, self.feedback = first_weight, feedback
        if first_weight == "unweighted":
            self._sample_covariance = self.first_covariance(self.sizes)
        self._own_parts = None if h0 is None and h1 is None else (h0, h1)
        x, complete, count = self._regressors, self._complete, len(self._regressors)
        if feedback not in range(1 if self._own_parts else count + 1):
            raise ValueError(f"feedback must be from 0 to {count}, and 0 with h0 or h1, not {feedback!r}.")

        w = jnp.where(complete, 1 if _weights is None else _weights.T, 0).astype(x.dtype)
        self._centre = (w * x).sum(axis=(1, 2)) / w.sum()
        # Empty cells copy a real one: a zero might lie outside the domain of h0 or h1, and spoil the derivatives.
        # A sum picks it out, since for a gather a TPU would copy x with its short axis padded to 128.
        is_first = jnp.arange(complete.size).reshape(complete.shape) == complete.argmax()
        self._regressors = jnp.where(complete, x, jnp.where(is_first, x, 0).sum(axis=(1, 2), keepdims=True))
        if start is not None:
            self.start = jnp.asarray(start, x.dtype)
            if self.start.ndim != 1 or not (self._own_parts or self.start.size == count):
                raise ValueError(f"start must be a vector with an entry for each parameter, not {self.start.shape}.")
        elif not self._own_parts and feedback < count:
            self.start = self.start.at[feedback:].set(_rough_slopes(w * self._outcome, x[feedback:], complete))

    @property
    def own_parts(self) -> tuple[Part | None, Part | None] | None:
        return self._own_parts

    @property
    def linear(self) -> bool:
        return False

    def parts(
        self, theta: Float[Array, " d"], regressors: Float[Array, "N T k"]
    ) -> tuple[Float[Array, "N T"], Float[Array, "N T"]]:
        """Return h0 and h1 at any values of the regressors."""
        h0, h1 = self._parts(theta, regressors.T)
        return h0.T, h1.T

    def _parts(self, theta: Float[Array, " d"], x: Float[Array, "k T N"], power: int = 1) -> tuple[Array, Array]:
        """Return h0, and h1 to a `power`. Dividing by the exponential would take three of them for a derivative."""
        if self._own_parts:
            h0, h1 = self._own_parts
            return _each_cell(h0, 0, theta, x), _each_cell(h1, 1, theta, x) ** power
        lags = self.feedback
        index = jnp.tensordot(theta[lags:], (x - self._centre[:, None, None])[lags:], 1)
        return jnp.tensordot(theta[:lags], x[:lags], 1), jnp.exp(power * index)

    def _errors(self, theta: Float[Array, " d"]) -> Float[Array, "T N"]:
        h0, inverse = self._parts(theta, self._regressors, power=-1)
        return jnp.where(self._complete, (self._outcome - h0) * inverse, 0)

    def counterfactual(self, theta: Float[Array, " d"], regressors: Float[Array, "N T k"]) -> Float[Array, "N T"]:
        """Return h0 + h1 u at other regressors, with each u_it as it is. Zero in incomplete periods."""
        h0, h1 = self.parts(theta, jnp.where(self.complete[..., None], regressors, self.regressors))
        return jnp.where(self.complete, h0 + h1 * self.level_residuals(theta), 0)

    def partial_effects(self, theta: Float[Array, " d"]) -> Float[Array, "N T k"]:
        """Return ∂h0/∂x + u ∂h1/∂x in each cell: Verdier (2014), eq. (2.6.4)."""
        return jax.grad(lambda regressors: self.counterfactual(theta, regressors).sum())(self.regressors)

    def first_covariance(self, weights: Float[Array, " N"]) -> Float[Array, "m m"]:
        if self.first_weight == "unweighted":
            return jnp.diag(self.active).astype(weights.dtype)
        return super().first_covariance(weights)

    def error_variance(self, theta: Float[Array, " d"], weights: Float[Array, " N"]) -> Float[Array, ""]:
        raise TypeError("CountPanel has no homoskedastic covariance; use a robust one.")


class WeightedCountPanel(WeightedDynamicPanel, CountPanel):
    """The rows are weighted as in a linear panel, and so is every mean that is subtracted."""

    def __init__(
        self,
        outcome: Float[ArrayLike, "N T"],
        regressors: Float[ArrayLike, "N T k"],
        instruments: Sequence[Block],
        weights: Float[ArrayLike, "N T"],
        frequency: bool,
        **choices: Any,
    ):
        super().__init__(outcome, regressors, instruments, weights, frequency, _weights=jnp.asarray(weights), **choices)


def _centred(block: Block, weights: Float[Array, "N T"] | None) -> Block:
    """A lag may come from a period that has no weight, so each value has its unit's mean weight."""
    if not isinstance(block, GMMBlock):
        return block
    (values,) = as_floats(block.values)
    by_unit = 1 if weights is None else jnp.nan_to_num(jnp.nanmean(weights, axis=1))
    shares = jnp.where(jnp.isnan(values.T), 0, by_unit).astype(values.dtype)
    means = jnp.nansum(shares * values.T, axis=(-2, -1)) / shares.sum(axis=(-2, -1))
    return dataclasses.replace(block, values=values - means.T)


def _each_cell(
    part: Part | None, default: float, theta: Float[Array, " d"], regressors: Float[Array, "k T N"]
) -> Float[Array, "T N"]:
    def one_cell(theta: Float[Array, " d"], x: Float[Array, " k"]) -> Float[Array, ""]:
        return real_number(default if part is None else part(theta, x), x.dtype, "h0 and h1", "period")

    return jax.vmap(jax.vmap(both_ways(one_cell), (None, 1)), (None, 1))(theta, regressors)


def _rough_slopes(y: Float[Array, "T N"], x: Float[Array, "k T N"], complete: Bool[Array, "T N"]) -> Float[Array, " k"]:
    """Take one Newton step from zero towards the fixed-effects Poisson estimate. `y` and `x` are 0 in empty cells.

    That regresses y over its unit's mean, a number from 0 to T, on x within units, so it stays moderate.
    """
    periods = jnp.maximum(complete.sum(axis=0), 1).astype(y.dtype)
    within = jnp.where(complete, x - x.sum(axis=1, keepdims=True) / periods, 0)
    information = jnp.tensordot(within * (y.sum(axis=0) / periods), within, ((1, 2), (1, 2)))
    slopes = Weight(information, independent_columns(information)).times(jnp.tensordot(within, y))
    return jnp.where(jnp.isfinite(slopes), slopes, 0)
