"""How clusters depend on each other: what decides Ω, the reference laws and the resampling."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxgmm.core._errors import EstimationError
from jaxgmm.core._linalg import Weight, reciprocal
from jaxgmm.core._model import Model, Summarised
from jaxgmm.core._status import Status, failure, first_failure

if TYPE_CHECKING:
    from jaxgmm.core._moments import Moments


class Dependence(eqx.Module):
    """An estimator of Ω. A new kind provides `paired`, and says which laws and draws hold for it."""

    center: bool = eqx.field(static=True, default=False, kw_only=True)
    """Subtract the moments' mean first."""
    generalized_inverse: bool = eqx.field(static=True, default=False, kw_only=True)
    """Take a pseudo-inverse of a singular Ω rather than fail."""

    has_fixed_g_laws: ClassVar[bool] = False
    """Whether Hwang's F and t laws apply, with G = `n_clusters`."""
    scales_first_weight: ClassVar[bool] = False
    """Whether Ω is the model's σ² times its first-step covariance, so that one step is already efficient."""
    removes_mean: ClassVar[bool] = False
    """Whether Ω ignores the moments' mean even without `center`."""

    @abstractmethod
    def paired(self, values: Float[Array, "b G"], weights: Float[Array, " G"]) -> Float[Array, "b G"]:
        """Return Σ_h k_gh r_h for each g, where k_gh is the symmetric weight of the pair in Σ l_g r_h'."""

    def check_resampling(self) -> None:
        """Raise if drawing clusters with replacement would break the dependence."""

    @property
    def fixed_g_scale(self) -> float:
        """What multiplies a statistic in χ² form, to give it the law that it has with G centred clusters."""
        return 1.0

    def suited(self, model: Model) -> "Dependence":
        """Return this dependence with what it needs to know of the model's rows."""
        return self

    @property
    def needs_tuning(self) -> bool:
        """Whether a choice, such as a bandwidth, waits for the first step."""
        return False

    def tuned(self, sample: "Moments", theta: Float[Array, " d"]) -> "Dependence":
        """Make that choice from the moments at θ."""
        return self

    def repaired(self, variance: Float[Array, "d d"]) -> tuple["Dependence", Float[Array, "d d"]]:
        """Make the estimates' variance positive semidefinite, if Ω need not be, and record what that took."""
        return self, variance

    def robust(self) -> "Dependence":
        """Return this dependence without any assumption on the variances."""
        return self

    def n_clusters(self, sample: "Moments") -> Float[Array, ""]:
        """Count the independent terms from which Ω is estimated."""
        return jnp.where(sample.model.sizes > 0, sample.weights, 0).sum()

    def covariance(self, sample: "Moments", theta: Float[Array, " d"]) -> Float[Array, "m m"]:
        rows = sample.contributions(theta)
        return sample.long_run(rows, rows)

    def covariance_times(self, sample: "Moments", theta: Float[Array, " d"], vector: Array) -> Float[Array, " m"]:
        """Use weighted totals alone, without forming Ω or even the contributions."""
        total, combine = jax.linearize(lambda weights: sample.model.total(theta, weights), sample.weights)
        mean = total / sample.size if self.center else sample.shift

        def contributed(weights: Float[Array, " G"]) -> Float[Array, " m"]:
            return combine(weights) if mean is None else combine(weights) - (weights @ sample.model.sizes) * mean

        (projections,) = jax.linear_transpose(contributed, sample.weights)(vector)
        return contributed(self.paired(projections[None], sample.weights)[0])

    def tilted_total(self, sample: "Moments", at: Float[Array, " d"], vector: Array) -> Callable[[Array], Array]:
        """Return a function of θ whose Jacobian D has v'D = v'Γ − ∂(v'Ω v)/2 `at` a point.

        With v = Ω⁻¹s this is Kleibergen's (2005) D, and D'v is half the gradient of the CU criterion. It takes a
        single total, in which each cluster's weight is tilted by its part in Ω v.
        """
        tilt = self.paired((vector @ sample.contributions(at).T)[None], sample.weights)[0]
        if self.center:
            tilt -= tilt @ sample.model.sizes / sample.size * sample.weights
        return lambda theta: sample.model.total(theta, sample.weights - tilt)

    def sandwich(self, sample: "Moments", theta: Float[Array, " d"], bread: Array) -> Float[Array, "a a"]:
        rows = sample.contributions(theta) @ bread.T
        return sample.long_run(rows, rows)

    def weight_status(self, sample: "Moments", weight: Weight) -> Int[Array, ""]:
        """Counting clusters catches a singularity that rounding can hide."""
        if self.generalized_inverse:
            return weight.status()
        distinct = ((sample.weights > 0) & (sample.model.sizes > 0)).sum()
        too_few = distinct < sample.active.sum() + self.center
        return first_failure(failure(too_few, Status.SINGULAR_WEIGHT), weight.status())


class Independent(Dependence):
    """Independent clusters, each with a variance of its own."""

    has_fixed_g_laws: ClassVar[bool] = True

    def paired(self, values: Float[Array, "b G"], weights: Float[Array, " G"]) -> Float[Array, "b G"]:
        return values * weights

    def covariance(self, sample: "Moments", theta: Float[Array, " d"]) -> Float[Array, "m m"]:
        """With a table of z z', write Σ w (z e − μ)(z e − μ)' as Σ w e² z z' − μ a' − a μ', where a = s − n μ / 2."""
        model, weights = sample.model, sample.weights
        if not model.has_products:
            return super().covariance(sample, theta)
        squares, total = model.first_covariance(weights * model.residuals(theta) ** 2), model.total(theta, weights)
        mean = total / sample.size if self.center else sample.shift
        if mean is None:
            return squares
        rest = total - sample.size * mean / 2
        return squares - (jnp.outer(mean, rest) + jnp.outer(rest, mean))

    def suited(self, model: Model) -> Dependence:
        flags = {"center": self.center, "generalized_inverse": self.generalized_inverse}
        return Independent(**flags) if model.copies is None else Replicated(model.copies, **flags)


class Replicated(Independent):
    """Each row holds the sum of several independent copies, so its square is too large by their number."""

    copies: Float[Array, " G"]

    def paired(self, values: Float[Array, "b G"], weights: Float[Array, " G"]) -> Float[Array, "b G"]:
        return values * (weights * reciprocal(self.copies))

    def n_clusters(self, sample: "Moments") -> Float[Array, ""]:
        return jnp.where(sample.model.sizes > 0, sample.weights * self.copies, 0).sum()

    def check_resampling(self) -> None:
        raise EstimationError(
            "The bootstrap would draw all copies of a row together, although frequency weights make them independent. "
            "Repeat the rows instead, or name their clusters."
        )


class Correlated(Dependence):
    """Clusters that are correlated with each other."""

    @abstractmethod
    def _smooth(self, values: Float[Array, "b G"]) -> Float[Array, "b G"]:
        """Return `paired` at weights of one."""

    def paired(self, values: Float[Array, "b G"], weights: Float[Array, " G"]) -> Float[Array, "b G"]:
        return (self._smooth(values) * weights + self._smooth(values * weights)) / 2

    def suited(self, model: Model) -> Dependence:
        if model.copies is not None:
            raise ValueError("Copies of a row have no order in time. Sum the rows of each period with Clustered.")
        return self

    def check_resampling(self) -> None:
        raise EstimationError(
            "The bootstrap resamples independent clusters, which would break the dependence that hac, hac_lags or "
            "two-way clusters allow for. Cluster one way instead, as by long blocks of time."
        )


class Bartlett(Correlated):
    """Clusters in time order. The pairs j periods apart have the weight 1 − j / (lags + 1)."""

    lags: int = eqx.field(static=True)

    def _smooth(self, values: Float[Array, "b G"]) -> Float[Array, "b G"]:
        lags = self.lags
        padded = jnp.pad(values, ((0, 0), (lags, lags)))

        def add_neighbour(total: Float[Array, "b G"], lag: Int[Array, ""]) -> tuple[Array, None]:
            kernel = 1 - jnp.abs(lag).astype(values.dtype) / (lags + 1)
            return total + kernel * jax.lax.dynamic_slice_in_dim(padded, lags + lag, values.shape[1], 1), None

        return jax.lax.scan(add_neighbour, jnp.zeros_like(values), jnp.arange(-lags, lags + 1))[0]


class Homoskedastic(Independent):
    """Uncorrelated errors of one variance. Ω comes from the model, so it needs no number of clusters."""

    has_fixed_g_laws: ClassVar[bool] = False
    scales_first_weight: ClassVar[bool] = True

    def suited(self, model: Model) -> Dependence:
        return self

    def robust(self) -> Dependence:
        return Independent(center=self.center, generalized_inverse=self.generalized_inverse)

    def n_clusters(self, sample: "Moments") -> Float[Array, ""]:
        return jnp.full((), jnp.inf, sample.weights.dtype)

    def covariance(self, sample: "Moments", theta: Float[Array, " d"]) -> Float[Array, "m m"]:
        return sample.model.error_variance(theta, sample.weights) * sample.first_covariance()

    def covariance_times(self, sample: "Moments", theta: Float[Array, " d"], vector: Array) -> Float[Array, " m"]:
        return self.covariance(sample, theta) @ vector

    def tilted_total(self, sample: "Moments", at: Float[Array, " d"], vector: Array) -> Callable[[Array], Array]:
        return lambda theta: sample.total(theta) - self.covariance_times(sample, theta, vector) / 2

    def sandwich(self, sample: "Moments", theta: Float[Array, " d"], bread: Array) -> Float[Array, "a a"]:
        return bread @ self.covariance(sample, theta) @ bread.T

    def weight_status(self, sample: "Moments", weight: Weight) -> Int[Array, ""]:
        return weight.status()


class Modelled(Homoskedastic):
    """Ω is the matrix `error_variance`, as in a homoskedastic system. Two steps are then three-stage least squares."""

    scales_first_weight: ClassVar[bool] = False

    def covariance(self, sample: "Moments", theta: Float[Array, " d"]) -> Float[Array, "m m"]:
        return sample.model.error_variance(theta, sample.weights)


class Given(Modelled):
    """The covariance of a `Summarised` model."""

    def robust(self) -> Dependence:
        return self

    def check_resampling(self) -> None:
        raise EstimationError(
            "The bootstrap resamples data, and minimum distance has only statistics. Resample the data behind them, "
            "and refit on each draw's statistics and covariance."
        )


def choose_dependence(center: bool, hac_lags: int | None, homoskedastic: bool, generalized_inverse: bool) -> Dependence:
    """Return the dependence that the options of `estimate` describe."""
    kind = Homoskedastic if homoskedastic else partial(Bartlett, hac_lags) if hac_lags else Independent
    return kind(center=bool(center), generalized_inverse=generalized_inverse)


def dependence_of(model: Model, chosen: Dependence) -> Dependence:
    """Return the dependence that the options chose, in the form that suits `model`."""
    if isinstance(model, Summarised):
        if chosen != Independent():
            raise ValueError("The covariance of minimum distance is given. It cannot be centred, HAC or homoskedastic.")
        return Given()
    if chosen.scales_first_weight and eqx.filter_eval_shape(model.error_variance, model.start, model.sizes).ndim:
        return Modelled(generalized_inverse=chosen.generalized_inverse)
    return chosen.suited(model)
