"""Poisson regression with several sets of effects, by iteratively reweighted least squares."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxgmm.core import Closure, Effects, LeastSquares, Model, differentiated_as, epsilon, reciprocal, square_root
from jaxgmm.models.shared import as_floats

_MAX_STEPS = 100
_LONGEST_RISE = 5.0  # of log μ in one step


class _Step(NamedTuple):
    log_mean: Float[Array, " n"]
    """log μ, without the exposure."""
    change: Float[Array, " n"]
    params: Float[Array, " d"]
    regressors: Float[Array, "n d"]
    """Net of the effects under the weights w μ, at the index before the change."""
    gains: Float[Array, " 2"]
    """The Newton decrements of this step and the last."""
    number: Int[Array, ""]


class AbsorbedPoisson(Model):
    """The score Σ w x̃ (y − μ) of each unit, linearised at the estimate, where x̃ is x net of the effects.

    Its value, Jacobian and covariance there are those of the model with dummies. The rows are observations, and the
    first set of effects is the units'. Everything is NaN unless the estimate exists and was reached.
    """

    start: Float[Array, " d"]
    """The estimate."""
    sizes: Float[Array, " N"]
    cell_sizes: Float[Array, " n"]
    fitted: Float[Array, " n"]
    separated: Bool[Array, " n"]
    """The zeros whose mean runs off to zero."""
    _regressors: Float[Array, "n d"]
    _errors: Float[Array, " n"]
    """x̃ and (y − μ) / μ, both times √(w μ)."""
    _unit: Int[Array, " n"]
    _frequency: bool = eqx.field(static=True)

    def __init__(
        self,
        outcome: Float[ArrayLike, " n"],
        regressors: Float[ArrayLike, "n d"],
        exposure: Float[ArrayLike, " n"] | None,
        effects: Effects,
        weights: Float[ArrayLike, " n"],
        frequency: bool,
    ):
        y, x, scale, w = as_floats(outcome, regressors, 1.0 if exposure is None else exposure, weights)
        y = jnp.where(y < 0, jnp.nan, y)
        for labels, levels in zip(effects.labels, effects.levels, strict=True):  # such a level's effect is −∞
            w = jnp.where(jax.ops.segment_sum(w * y, labels, levels)[labels] == 0, 0, w)
        self._unit, units, eps = jnp.asarray(effects.labels[0]), effects.levels[0], epsilon(y)

        def advance(last: _Step) -> _Step:
            mean = scale * jnp.exp(last.log_mean)
            shares = jnp.where(w > 0, w * mean, 0)
            errors = jnp.where(w > 0, y * reciprocal(mean) - 1, 0)
            net, roots = effects.absorb(jnp.column_stack([last.log_mean + errors, x]), shares), square_root(shares)
            params = LeastSquares.of(net[:, 1:] * roots[:, None]).pseudo_inverse @ (net[:, 0] * roots)
            change = jnp.where(w > 0, errors - net[:, 0] + net[:, 1:] @ params, 0)
            index = last.log_mean + change / jnp.maximum(jax.lax.stop_gradient(change).max() / _LONGEST_RISE, 1)
            gains = jnp.stack([shares @ change**2 / (w @ y), last.gains[0]])
            return _Step(index, change, params, net[:, 1:], gains, last.number + 1)

        def unfinished(last: _Step) -> Bool[Array, ""]:
            """One step more than the estimate needs, so that x̃ has the final weights."""
            return (last.gains.max() > eps**0.8) & (last.number < _MAX_STEPS)

        def by_unit(values: Float[Array, " n"]) -> Float[Array, " n"]:
            return jax.ops.segment_sum(values, self._unit, units)[self._unit]

        rate = by_unit(w * y) * reciprocal(by_unit(w * scale))
        index = jnp.where(w > 0, jnp.log((y / scale + rate) / 2), 0)
        first = _Step(index, 0 * y, jnp.zeros(x.shape[1], y.dtype), x, jnp.ones(2, y.dtype), jnp.int32(0))
        # A Newton step from the estimate has the estimate's derivative, and a second one hands that on to x̃.
        newton = Closure.of(advance, first)
        loop = partial(jax.lax.while_loop, unfinished, newton, first)
        found = differentiated_as(loop, lambda found, newton: newton(newton(found)), newton)

        self.separated = (y == 0) & (found.change < -0.1)
        sound = (found.gains.max() <= eps**0.8) & ~self.separated.any()
        self.start = jnp.where(sound, found.params, jnp.nan)
        self.fitted = jnp.where(w > 0, scale * jnp.exp(found.log_mean), 0)
        roots = square_root(w * self.fitted)
        self._regressors, self._errors = found.regressors * roots[:, None], roots * (y * reciprocal(self.fitted) - 1)
        self.cell_sizes = jnp.where(by_unit(jnp.sign(w)) > 1, w if frequency else jnp.sign(w), 0)
        self.sizes = jnp.maximum(jax.ops.segment_max(self.cell_sizes, self._unit, units), 0)
        self._frequency = frequency

    @property
    def linear(self) -> bool:
        return True

    @property
    def width(self) -> int:
        return self.start.size

    @property
    def copies(self) -> Float[Array, " N"] | None:
        return self.sizes if self._frequency else None

    def cell_sums(self, theta: Float[Array, " d"]) -> Float[Array, "n d"]:
        return self._regressors * (self._errors - self._regressors @ (theta - self.start))[:, None]

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "N d"]:
        return jax.ops.segment_sum(self.cell_sums(theta), self._unit, self.sizes.size)

    def first_covariance(self, weights: Float[Array, " N"]) -> Float[Array, "d d"]:
        """The information, which is the variance of the score if the counts are Poisson."""
        return (self._regressors.T * weights[self._unit]) @ self._regressors

    def error_variance(self, theta: Float[Array, " d"], weights: Float[Array, " N"]) -> Float[Array, ""]:
        return jnp.ones((), theta.dtype)
