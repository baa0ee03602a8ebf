"""The Poisson fixed-effects estimator of Hausman, Hall and Griliches (1984)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxgmm.core import WORKING_SIZE, Deviance, Model, Weight, both_ways
from jaxgmm.models.poisson._packing import Packing
from jaxgmm.models.poisson._panel import Cells, PoissonPanel
from jaxgmm.models.poisson._start import climb, ran_away
from jaxgmm.models.shared import Unravel, as_floats, real_number

_VANISHED = 1e-9  # share of a unit's total
_SINGULAR = 1e-12
_NUDGE = 0.01  # of |θ| + 1: enough to leave a start at which one parameter, being zero, hides another


@dataclass(frozen=True)
class OnFlat:
    """A user's function of structured parameters and one row of data, as a scalar function of flat ones."""

    function: Callable[[Any, Any], Any]
    unravel: Callable[[Array], Any]

    @staticmethod
    def of(function: Callable[[Any, Any], Any], start: PyTree[ArrayLike], dtype: Any) -> tuple["OnFlat", Array]:
        """Return the wrapped function and the flat starting values."""
        if start is None:
            raise ValueError("A function of your own needs start, the starting values of its parameters.")
        unravel, flat = Unravel.of(start, dtype)
        return OnFlat(function, unravel), flat

    def __call__(self, theta: Float[Array, " p"], row: Float[Array, " k"]) -> Float[Array, ""]:
        return both_ways(self._scalar)(theta, row)

    def _scalar(self, theta: Float[Array, " p"], row: Float[Array, " k"]) -> Float[Array, ""]:
        return real_number(self.function(self.unravel(theta), row), theta.dtype, "The function", "row")


class ShareMoments(Model):
    """As many moments as parameters, each a weighted sum of a unit's residuals ρ_it."""

    panel: eqx.AbstractVar[PoissonPanel]
    information: eqx.AbstractVar[Float[Array, "d d"]]

    @property
    def width(self) -> int:
        return self.start.size

    @property
    def cell_sizes(self) -> Float[Array, " cells"]:
        return jnp.where(self.panel.observed, self.panel.packing.spread(self.sizes), 0).ravel()

    def residuals(self, theta: Float[Array, " d"]) -> Cells:
        return self.panel.residuals(theta)

    def first_covariance(self, weights: Float[Array, " N"]) -> Float[Array, "d d"]:
        """The root does not depend on the weight. This one makes the search blind to the regressors' units."""
        scale = jnp.diag(self.information)
        return jnp.diag(jnp.where(scale > 0, scale, 1))


class PoissonFE(ShareMoments):
    """The moments Σ_t (∂log μ_it/∂θ) (y_it − p_it Σ_s y_is), with p_it = μ_it / Σ_s μ_is.

    They hold whenever E(y_it | c_i, x_i) = c_i μ_it (Wooldridge 1999). The model is exactly identified, so one
    step is enough. NaN marks a missing value. A negative count, or a coefficient that runs away, fails the fit.

    Args:
        exposure: multiplies μ.
        time_effects: multiply μ by exp(δ_t) in every period but the first, or in the periods listed. The δ come
            last in θ.
        mean: μ as `mean(theta, x)`, for one observation's regressors. Default: exp(x'θ).
        start: the starting values that `mean` needs, as a pytree. A fit's `params` are flat, in JAX's order.
    """

    panel: PoissonPanel
    start: Float[Array, " d"]
    sizes: Float[Array, " N"]
    information: Float[Array, "d d"]
    _runaway: Bool[Array, " d"]
    _least_share: Float[Array, ""]
    _climbs_later: bool = eqx.field(static=True, default=False)
    """Whether it leaves the climb to the fit, whose solver has the bounds and starts."""

    def __init__(
        self,
        outcome: Float[ArrayLike, "N T"],
        regressors: Float[ArrayLike, "N T k"],
        *,
        exposure: Float[ArrayLike, "N T"] | None = None,
        time_effects: bool | Sequence[int] = False,
        mean: Callable[[Any, Float[Array, " k"]], Any] | None = None,
        start: PyTree[ArrayLike] = None,
        _packing: Packing | None = None,
        _climbs_later: bool = False,
    ):
        outcome, regressors = jnp.asarray(outcome), jnp.asarray(regressors)
        effects = _periods_with_effects(time_effects, outcome.shape[-1] if _packing is None else None)
        if mean is None and start is not None:
            raise ValueError("start applies to a mean function of your own. The exponential mean needs none.")
        function, own = (None, None) if mean is None else OnFlat.of(mean, start, jnp.result_type(float, regressors))
        self.panel = panel = PoissonPanel(outcome, regressors, exposure, effects, function, _packing)
        dtype = panel.outcome.dtype
        own = jnp.zeros(regressors.shape[2]) if own is None else own
        theta = jnp.pad(own.astype(dtype), (0, len(effects)))
        self.sizes = ((panel.totals != 0) & (panel.packing.sum(panel.observed.astype(dtype)) > 1)).astype(dtype)
        self.start, self.information = theta, panel.information(theta)
        self._runaway, self._least_share = jnp.zeros(theta.size, bool), jnp.asarray(_VANISHED, dtype)
        self._climbs_later = _climbs_later
        if _climbs_later:
            if mean is not None:
                self.information += jnp.nan_to_num(panel.information(theta + _NUDGE * (jnp.abs(theta) + 1)))
            return
        if mean is not None or panel.footprint * theta.size > WORKING_SIZE:  # where Newton steps are dear
            self.start = climb(panel, theta, self.information)
        if mean is not None:
            before, self.information = self.information, panel.information(self.start)
            self._runaway = ran_away(panel, theta, self.start, before, self.information)

    @property
    def runaway(self) -> Bool[Array, " d"]:
        return self._runaway

    @property
    def quasi_deviance(self) -> Deviance | None:
        return (lambda theta, weights: weights @ self.panel.deviances(theta)) if self._climbs_later else None

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " N"]) -> Float[Array, " d"]:
        return self.panel.score(theta, self.panel.packing.spread(weights) * self.residuals(theta))

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "N d"]:
        return self._unless_adrift(theta, self.panel.unit_scores(theta, self.residuals(theta)))

    def cell_sums(self, theta: Float[Array, " d"]) -> Float[Array, "cells d"]:
        # (z_it − Σ_s p_is z_is) ρ_it, with z = ∂log μ/∂θ: the score of the model with a dummy for each unit, net of
        # the dummies' scores. Without the mean it would have the same sum in each unit, but not in each period.
        panel, z = self.panel, self.panel.slopes(theta)
        means = panel.packing.sum(panel.shares(theta)[..., None] * z)
        scores = (z - panel.packing.spread(means)) * self.residuals(theta)[..., None]
        return self._unless_adrift(theta, scores.reshape(-1, theta.size))

    def cell_total(self, theta: Float[Array, " d"], weights: Float[Array, " cells"]) -> Float[Array, " d"]:
        panel = self.panel
        errors = weights.reshape(panel.outcome.shape) * self.residuals(theta)
        return panel.score(theta, errors - panel.shares(theta) * panel.packing.spread(panel.packing.sum(errors)))

    def _unless_adrift(self, theta: Float[Array, " d"], sums: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return jnp.where(self._adrift(*jax.lax.stop_gradient((theta, sums))), jnp.nan, sums)

    def _adrift(self, theta: Float[Array, " d"], sums: Float[Array, "n d"]) -> Bool[Array, ""]:
        """Whether the score vanishes on the way to infinity, where rounding would let it pass for a root.

        Under separation some shares go to zero, and so does one combination of every unit's moments.
        """
        panel = self.panel
        counts = panel.observed & (panel.packing.spread(self.sizes) > 0)
        vanished = jnp.any(counts & (panel.shares(theta) < self._least_share))
        separated = vanished & ~(Weight(sums.T @ sums, self.active).margin > _SINGULAR)
        absorbed = (panel.mean is not None) & (jnp.diag(self.information) == 0).any()
        return separated | absorbed | self._runaway.any()

    def take(self, rows: Int[Array, " k"]) -> Model | None:
        if self.panel.packing.owner is not None:
            return None
        return eqx.tree_at(lambda model: (model.panel, model.sizes), self, (self.panel.take(rows), self.sizes[rows]))


def _periods_with_effects(time_effects: bool | Sequence[int], periods: int | None) -> tuple[int, ...]:
    if isinstance(time_effects, bool):
        return tuple(range(1, periods or 0)) if time_effects else ()
    listed = tuple(map(int, time_effects))
    if len(set(listed)) < len(listed) or any(t < 0 or (periods is not None and t >= periods) for t in listed):
        raise ValueError(f"time_effects must list distinct periods of the panel, counted from 0, not {listed}.")
    return listed


class WeightedPoissonFE(PoissonFE):
    """Σ w (y log μ − μ) is the likelihood of the counts w y with the means w μ, up to a constant."""

    frequency: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        outcome: Float[ArrayLike, "N T"],
        regressors: Float[ArrayLike, "N T k"],
        weights: Float[ArrayLike, "N T"],
        frequency: bool,
        *,
        exposure: Float[ArrayLike, "N T"] | None,
        **options: Any,
    ):
        y, w, scale = as_floats(outcome, weights, 1.0 if exposure is None else exposure)
        super().__init__(w * y, regressors, exposure=w * scale, **options)
        self.frequency = frequency
        if frequency:
            self.sizes *= self.panel.packing.max(jnp.where(self.panel.observed, w, 0))

    @property
    def copies(self) -> Float[Array, " N"] | None:
        return self.sizes if self.frequency else None


class AssumingPoisson(ShareMoments):
    """A fitted model whose homoskedastic covariance is that of independent Poisson counts."""

    inner: PoissonFE
    start: Float[Array, " d"]
    """The estimate."""
    sizes: Float[Array, " N"]

    @property
    def panel(self) -> PoissonPanel:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.panel

    @property
    def information(self) -> Float[Array, "d d"]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.information

    @property
    def copies(self) -> Float[Array, " N"] | None:
        return self.inner.copies

    @property
    def quasi_deviance(self) -> Deviance | None:
        return self.inner.quasi_deviance

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "N d"]:
        return self.inner.cluster_sums(theta)

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " N"]) -> Float[Array, " d"]:
        return self.inner.total(theta, weights)

    def first_covariance(self, weights: Float[Array, " N"]) -> Float[Array, "d d"]:
        return self.panel.gram(self.start, self.panel.packing.spread(weights) * self.panel.fitted(self.start))

    def error_variance(self, theta: Float[Array, " d"], weights: Float[Array, " N"]) -> Float[Array, ""]:
        return jnp.ones((), theta.dtype)


def without_share_guard(model: PoissonFE) -> PoissonFE:
    """Let shares be as small as they like, for data that are known not to be separated."""
    return eqx.tree_at(lambda model: model._least_share, model, np.zeros(()))
