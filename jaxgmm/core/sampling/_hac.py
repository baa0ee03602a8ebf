"""Serial correlation: kernel and cosine estimators of Ω, for clusters in time order."""

import math
from collections.abc import Callable, Hashable
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING, ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxgmm.core._dependence import Dependence, WholeMatrix
from jaxgmm.core._errors import EstimationError
from jaxgmm.core._linalg import Weight
from jaxgmm.core._model import Model
from jaxgmm.core._status import Status, failure, first_failure
from jaxgmm.core.sampling._autoregression import LARGEST_ROOT, Autoregression
from jaxgmm.core.sampling._bandwidth import KERNELS, RULES, automatic_bandwidth, circle_for
from jaxgmm.former import keeps_stored_name

if TYPE_CHECKING:
    from jaxgmm.core._moments import Moments


@keeps_stored_name
@dataclass(frozen=True)
class HAC:
    """A covariance of the moments that allows serial correlation, for the option `hac`.

    Args:
        kernel: "bartlett", "parzen", "qs" (quadratic spectral), or "cosine" for the equal-weighted cosine estimator.
        bandwidth: b in k(lag / b), so that Bartlett with j lags has b = j + 1; or the rule "andrews" or "newey_west".
            For "cosine", the number of cosines. Default: "andrews", or 0.4 T^(2/3) cosines for T periods.
        period: a column of times. The rows of each period are summed, and lags follow the calendar, which in a panel
            is Driscoll and Kraay's estimator. Without it each row is a period: that of the call's `time`, or else the
            next in the given order.
        prewhiten: apply the kernel to the residuals of a VAR(1) in the moments, and then undo that filter. It helps
            when the moments are persistent.
    """

    kernel: Literal["bartlett", "parzen", "qs", "cosine"] = "bartlett"
    bandwidth: float | Literal["andrews", "newey_west"] | None = None
    _: KW_ONLY
    period: Hashable = None
    prewhiten: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, str) or self.kernel not in (*KERNELS, "cosine"):
            raise ValueError(f"kernel must be one of 'bartlett', 'parzen', 'qs', 'cosine', not {self.kernel!r}.")
        if not isinstance(self.period, Hashable):
            raise TypeError(f"period must be the name of a column, not a {type(self.period).__name__}.")
        if not isinstance(self.prewhiten, bool | np.bool_):
            raise ValueError(f"prewhiten must be True or False, not {self.prewhiten!r}.")
        if self.prewhiten and self.kernel == "cosine":
            raise ValueError("The cosine estimator's laws do not allow for prewhitening. Use a kernel, such as 'qs'.")
        if (width := self.bandwidth) is None:
            return
        is_positive = isinstance(width, Real) and not isinstance(width, bool) and 0 < float(width) < math.inf
        if self.kernel == "cosine" and not (is_positive and isinstance(width, Integral)):
            raise ValueError(f"The cosine estimator takes a whole number of cosines, at least 1, not {width!r}.")
        if not (is_positive or (isinstance(width, str) and width in RULES)):
            raise ValueError(f"bandwidth must be a positive number, 'andrews' or 'newey_west', not {width!r}.")


def _span(model: Model) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """Return the first period with rows, and how many there are up to the last. Empty ones between them count."""
    has_rows = model.sizes > 0
    first = has_rows.argmax().astype(jnp.int32)
    return first, has_rows.size - has_rows[::-1].argmax().astype(jnp.int32) - first


def _convolved(values: Float[Array, "b T"], weight: Callable[[Array], Array]) -> Float[Array, "b T"]:
    """Return Σ_u weight(|t − u|) v_u, by the FFT."""
    length = values.shape[1]
    circle = circle_for(length)
    steps = jnp.arange(circle, dtype=values.dtype)
    window = jnp.fft.rfft(weight(jnp.minimum(steps, circle - steps)))
    return jnp.fft.irfft(jnp.fft.rfft(values, circle) * window)[:, :length]


class Kernel(Dependence):
    """The pairs j periods apart have the weight k(j / bandwidth)."""

    kernel: str = eqx.field(static=True, default="bartlett")
    bandwidth: Float[ArrayLike, ""] | None = None
    rule: str | None = eqx.field(static=True, default=None)
    """Chooses the bandwidth after the first step."""
    shares: Float[ArrayLike, " m"] | None = None
    """Each moment's weight in that choice, if not one."""
    lags: int = eqx.field(static=True, default=0)
    """In place of a bandwidth, which is then one more."""

    is_repaired: ClassVar[bool] = False
    is_divisible: ClassVar[bool] = True

    def smooth(self, values: Float[Array, "b G"]) -> Float[Array, "b G"]:
        bandwidth = self.lags + 1 if self.bandwidth is None else self.bandwidth
        bandwidth = jnp.maximum(jnp.asarray(bandwidth, values.dtype), 1e-6)  # a rule may choose zero
        return _convolved(values, lambda lags: KERNELS[self.kernel].weight(lags / bandwidth))

    @property
    def needs_tuning(self) -> bool:
        return self.rule is not None

    def tuned(self, sample: "Moments", theta: Float[Array, " d"]) -> Dependence:
        return self._with_bandwidth(sample, sample.contributions(theta).T, *_span(sample.model))

    def captured(self, roots: Float[Array, " k"], sizes: Float[Array, " G"]) -> Float[Array, " k"]:
        """Σ k_j ρ^|j| / Σ ρ^|j| over all pairs of periods, less the Σ k_j / T that removing the mean costs."""
        lags, periods = jnp.arange(sizes.size, dtype=roots.dtype), jnp.sign(sizes).sum()
        pairs = jnp.where(lags == 0, 1, 2) * jnp.maximum(1 - lags / periods, 0)
        kernel, covariances = self.smooth((lags == 0).astype(roots.dtype)[None])[0], pairs * roots[:, None] ** lags
        return covariances @ kernel / covariances.sum(axis=1) - pairs @ kernel / periods

    def check_resampling(self) -> None:
        raise EstimationError("A series has no independent clusters to resample. Use bootstrap's method='block'.")

    @property
    def caution(self) -> str:
        """What the user should know of the choices that were made for a fit."""
        return ""

    def _with_bandwidth(self, sample: "Moments", series: Float[Array, "m G"], first: Array, periods: Array) -> "Kernel":
        if self.rule is None:
            return self
        shares = jnp.where(sample.active, 1 if self.shares is None else self.shares, 0).astype(series.dtype)
        bandwidth = automatic_bandwidth(self.kernel, self.rule, jnp.roll(series, -first, axis=1), shares, periods)
        return self.changed(bandwidth=bandwidth, rule=None, shares=None)


class Prewhitened(WholeMatrix, Kernel):
    """Ω = (I − A)⁻¹ Ω_e (I − A)⁻ᵀ, with the kernel's Ω_e on the residuals of g_t = A g_{t−1} + e_t."""

    root: Float[Array, ""] | None = None
    """That of A after the first step."""

    is_divisible: ClassVar[bool] = False

    def captured(self, roots: Float[Array, " k"], sizes: Float[Array, " G"]) -> Float[Array, " k"]:
        return super().captured(0 * roots, sizes)  # the filter leaves white noise

    def _filter(self, sample: "Moments", rows: Float[Array, "G a"]) -> Autoregression:
        (first, periods), times = _span(sample.model), jnp.arange(len(rows))
        return Autoregression.of(rows.T, (times > first) & (times < first + periods))

    def long_run(self, sample: "Moments", left: Float[Array, "G a"], right: Float[Array, "G b"]) -> Float[Array, "a b"]:
        filtered = self._filter(sample, left).recoloured.T
        return super().long_run(
            sample, filtered, filtered if right is left else self._filter(sample, right).recoloured.T
        )

    def covariance(self, sample: "Moments", theta: Float[Array, " d"]) -> Float[Array, "m m"]:
        rows = jnp.where(sample.active, sample.contributions(theta), 0)
        return self.long_run(sample, rows, rows)

    @property
    def needs_tuning(self) -> bool:
        return self.root is None

    def tuned(self, sample: "Moments", theta: Float[Array, " d"]) -> Dependence:
        first, periods = _span(sample.model)
        fitted = self._filter(sample, jnp.where(sample.active, sample.contributions(theta), 0))
        return self._with_bandwidth(sample, fitted.residuals, first + 1, periods - 1).changed(root=fitted.root)

    @property
    def caution(self) -> str:
        if self.root is None or self.root <= LARGEST_ROOT:
            return ""
        return (
            f"The moments are close to a unit root: prewhitening found a root of {float(self.root):.3f}, and used "
            f"{LARGEST_ROOT}. No HAC test then holds its size. Difference the series, or add lags to the model."
        )


class Cosines(Dependence):
    """Ω is the mean square of the moments' projections on the B slowest cosines.

    Those are asymptotically independent and normal, like the contrasts of B + 1 clusters (Hwang and Sun 2017).
    """

    terms: int = eqx.field(static=True)
    periods: Int[ArrayLike, ""] = 0
    first: Int[ArrayLike, ""] | None = None
    """The first period with rows."""

    is_repaired: ClassVar[bool] = False
    has_fixed_g_laws: ClassVar[bool] = True
    removes_mean: ClassVar[bool] = True

    def smooth(self, values: Float[Array, "b G"]) -> Float[Array, "b G"]:
        """With t from 0, k_tu = (2/B) Σ_j cos(πj(t + ½)/T) cos(πj(u + ½)/T) = [c(t − u) + c(t + u + 1)] / B.

        So this convolves the series and its mirror image with c(h) = Σ_j cos(πjh/T), and never forms the cosines.
        """
        length, periods = values.shape[1], jnp.asarray(self.periods, values.dtype)

        def sum_of_cosines(lags: Array) -> Array:
            """Dirichlet's kernel. It has the period 2T, and is most accurate at the nearest multiple of that."""
            halves = jnp.abs(lags - 2 * periods * jnp.round(lags / (2 * periods))) / (2 * periods)
            return (self.terms + 0.5) * jnp.sinc((2 * self.terms + 1) * halves) / jnp.sinc(halves) - 0.5

        inside, first = jnp.arange(length) < self.periods, jnp.asarray(0 if self.first is None else self.first)
        series = jnp.where(inside, jnp.roll(values, -first, axis=1), 0)
        smoothed = _convolved(jnp.hstack([series[:, ::-1], series]), sum_of_cosines)[:, length:] / self.terms
        return jnp.where(self.terms < periods, jnp.roll(jnp.where(inside, smoothed, 0), first, axis=1), jnp.nan)

    def suited(self, model: Model) -> Dependence:
        first, periods = _span(model)
        return super().suited(model).changed(first=first, periods=periods, center=True)

    def captured(self, roots: Float[Array, " k"], sizes: Float[Array, " G"]) -> Float[Array, " k"]:
        """The mean of the spectrum at the cosines' frequencies πj/T, over that at zero."""
        frequencies, roots = jnp.pi * jnp.arange(1, self.terms + 1, dtype=roots.dtype) / self.periods, roots[:, None]
        return ((1 - roots) ** 2 / (1 - 2 * roots * jnp.cos(frequencies) + roots**2)).mean(axis=1)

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
        kind = Prewhitened if hac.prewhiten else Kernel
        if width is None or isinstance(width, str):
            return kind(hac.kernel, np.ones(()), width or "andrews", shares)
        return kind(hac.kernel, np.asarray(width, float))
    terms = max(1, math.floor(0.4 * periods ** (2 / 3) + 1e-9)) if width is None else int(width)
    if terms >= periods:
        raise ValueError(f"The number of cosines must be below the {periods:,} periods, not {terms}.")
    return Cosines(terms)
