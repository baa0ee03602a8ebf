"""Serial correlation: kernel and cosine estimators of Ω, for clusters in time order."""

import dataclasses
import math
from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING, ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxgmm.core._dependence import Correlated, Dependence
from jaxgmm.core._linalg import Weight
from jaxgmm.core._model import Model
from jaxgmm.core._status import Status, failure, first_failure
from jaxgmm.core.sampling._bandwidth import KERNELS, RULES, automatic_bandwidth

if TYPE_CHECKING:
    from jaxgmm.core._moments import Moments


@dataclass(frozen=True)
class HAC:
    """A covariance of the moments that allows serial correlation, for the option `hac`.

    Args:
        kernel: "bartlett", "parzen", "qs" (quadratic spectral), or "cosine" for the equal-weighted cosine estimator.
        bandwidth: b in k(lag / b), so that Bartlett with j lags has b = j + 1; or the rule "andrews" or "newey_west".
            For "cosine", the number of cosines. Default: "andrews", or 0.4 T^(2/3) cosines for T periods.
        period: a column of times. The rows of each period are summed, and lags follow the calendar, which in a panel
            is Driscoll and Kraay's estimator. Without it the rows are consecutive periods, in their given order.
    """

    __module__ = "jaxgmm"  # as pickles name it
    kernel: Literal["bartlett", "parzen", "qs", "cosine"] = "bartlett"
    bandwidth: float | Literal["andrews", "newey_west"] | None = None
    _: KW_ONLY
    period: Hashable = None

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, str) or self.kernel not in (*KERNELS, "cosine"):
            raise ValueError(f"kernel must be one of 'bartlett', 'parzen', 'qs', 'cosine', not {self.kernel!r}.")
        if not isinstance(self.period, Hashable):
            raise TypeError(f"period must be the name of a column, not a {type(self.period).__name__}.")
        if (width := self.bandwidth) is None:
            return
        is_positive = isinstance(width, Real) and not isinstance(width, bool) and 0 < float(width) < math.inf
        if self.kernel == "cosine" and not (is_positive and isinstance(width, Integral)):
            raise ValueError(f"The cosine estimator takes a whole number of cosines, at least 1, not {width!r}.")
        if not (is_positive or (isinstance(width, str) and width in RULES)):
            raise ValueError(f"bandwidth must be a positive number, 'andrews' or 'newey_west', not {width!r}.")


def _periods(model: Model) -> Int[Array, ""]:
    """Empty clusters are periods without rows, unless they come last: then they are padding."""
    return jnp.max(jnp.where(model.sizes > 0, jnp.arange(model.sizes.size, dtype=jnp.int32) + 1, 0))


class Kernel(Correlated):
    """The pairs j periods apart have the weight k(j / bandwidth)."""

    kernel: str = eqx.field(static=True)
    bandwidth: Float[ArrayLike, ""]
    rule: str | None = eqx.field(static=True, default=None)
    """Chooses the bandwidth after the first step."""
    shares: Float[ArrayLike, " m"] | None = None
    """Each moment's weight in that choice, if not one."""

    def _smooth(self, values: Float[Array, "b G"]) -> Float[Array, "b G"]:
        length = values.shape[1]
        steps = jnp.arange(2 * length, dtype=values.dtype)
        lags = jnp.minimum(steps, 2 * length - steps)  # a circle long enough that the ends do not meet
        bandwidth = jnp.maximum(jnp.asarray(self.bandwidth, values.dtype), 1e-6)
        window = jnp.fft.rfft(KERNELS[self.kernel].weight(lags / bandwidth))
        return jnp.fft.irfft(jnp.fft.rfft(values, 2 * length) * window)[:, :length]

    @property
    def needs_tuning(self) -> bool:
        return self.rule is not None

    def tuned(self, sample: "Moments", theta: Float[Array, " d"]) -> Dependence:
        assert self.rule
        shares = jnp.where(sample.active, 1 if self.shares is None else self.shares, 0).astype(theta.dtype)
        series, periods = sample.contributions(theta).T, _periods(sample.model)
        bandwidth = automatic_bandwidth(self.kernel, self.rule, series, shares, periods)
        return dataclasses.replace(self, bandwidth=bandwidth, rule=None, shares=None)


class Cosines(Correlated):
    """Ω is the mean square of the moments' projections on the B slowest cosines.

    Those are asymptotically independent and normal, like the contrasts of B + 1 clusters (Hwang and Sun 2017).
    """

    terms: int = eqx.field(static=True)
    periods: Int[ArrayLike, ""] = 0

    has_fixed_g_laws: ClassVar[bool] = True
    removes_mean: ClassVar[bool] = True

    def _smooth(self, values: Float[Array, "b G"]) -> Float[Array, "b G"]:
        periods = jnp.asarray(self.periods, values.dtype)
        times = (jnp.arange(values.shape[1], dtype=values.dtype) + 0.5) / periods
        basis = jnp.where(
            times < 1, jnp.cos(jnp.pi * jnp.arange(1, self.terms + 1, dtype=values.dtype)[:, None] * times), 0
        )
        return jnp.where(self.terms < periods, values @ basis.T * (2 / self.terms), jnp.nan) @ basis

    def suited(self, model: Model) -> Dependence:
        return dataclasses.replace(super().suited(model), periods=_periods(model), center=True)

    @property
    def fixed_g_scale(self) -> float:
        return (self.terms + 1) / self.terms

    def n_clusters(self, sample: "Moments") -> Float[Array, ""]:
        return jnp.asarray(self.terms + 1, sample.weights.dtype)

    def weight_status(self, sample: "Moments", weight: Weight) -> Int[Array, ""]:
        return first_failure(failure(self.terms < sample.active.sum(), Status.SINGULAR_WEIGHT), weight.status())


def serial_dependence(hac: HAC, periods: int, shares: Float[ArrayLike, " m"] | None = None) -> Kernel | Cosines:
    """Return the estimator that `hac` describes, for a series of this length."""
    width = hac.bandwidth
    if hac.kernel != "cosine":
        if width is None or isinstance(width, str):
            return Kernel(hac.kernel, np.ones(()), width or "andrews", shares)
        return Kernel(hac.kernel, np.asarray(width, float))
    terms = max(1, math.floor(0.4 * periods ** (2 / 3) + 1e-9)) if width is None else int(width)
    if terms >= periods:
        raise ValueError(f"The number of cosines must be below the {periods:,} periods, not {terms}.")
    return Cosines(terms)
