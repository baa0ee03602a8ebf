"""How clusters depend on each other: what decides Ω, the reference laws and the resampling."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxgmm.core._errors import EstimationError
from jaxgmm.core._linalg import Repair, Weight, reciprocal, semidefinite
from jaxgmm.core._model import Model, Summarised
from jaxgmm.core._status import Status, failure, first_failure
from jaxgmm.core.chunks import lacks_terms

if TYPE_CHECKING:
    from jaxgmm.core._moments import Moments


class Dependence(eqx.Module):
    """An estimator of the moments' covariance, Ω = Σ_g Σ_h k_gh s_g s_h′. Subclass it to add a kind.

    Write `smooth`, and pass an instance as the option `hac`, or as the `dependence` of `core.estimate`. Every variance
    and test then uses it, with large-G laws. If k rests on the data, name their `columns`, and write `read`. Whatever
    `smooth` reads must be in the fields.
    """

    center: bool = eqx.field(static=True, default=False, kw_only=True)
    """Subtract the moments' mean first."""
    generalized_inverse: bool = eqx.field(static=True, default=False, kw_only=True)
    """Take a pseudo-inverse of a singular Ω rather than fail."""
    repair: Repair | None = eqx.field(default=None, kw_only=True)
    """In a fit, what was wrong with the variance, if it `is_repaired`."""
    fingerprint: str = eqx.field(static=True, default="", kw_only=True)
    """Of what a user's `smooth` computes, so that a change to it compiles anew."""

    columns: ClassVar[tuple[Hashable, ...]] = ()
    is_independent: ClassVar[bool] = False
    """Whether k is diagonal, so that clusters can be resampled or reweighted one by one."""
    is_robust: ClassVar[bool] = True
    """Whether Ω allows each cluster a variance of its own."""
    is_repaired: ClassVar[bool] = True
    """Whether Ω can be indefinite, so that the variance needs a repair."""
    is_divisible: ClassVar[bool] = False
    """Whether any group of the rows can be fitted alone under this dependence."""
    has_fixed_g_laws: ClassVar[bool] = False
    """Whether Hwang's F and t laws apply, with G = `n_clusters`."""
    scales_first_weight: ClassVar[bool] = False
    """Whether Ω is the model's σ² times its first-step covariance, so that one step is already efficient."""
    removes_mean: ClassVar[bool] = False
    """Whether Ω ignores the moments' mean even without `center`."""

    def smooth(self, values: Float[Array, "b G"]) -> Float[Array, "b G"]:
        """Return `values @ k`, for the symmetric G by G matrix k, which need not be formed."""
        raise NotImplementedError(f"{type(self).__name__} needs a method smooth(values), which returns values @ k.")

    def read(self, *columns: np.ndarray) -> "Dependence":
        """Return this dependence with what it needs from its `columns`. It runs once, in NumPy.

        Rows that agree in all of them have been summed, so each has G values: one for each distinct combination.
        """
        return self

    def describe(self) -> str:
        """Return the words in which a summary names this dependence."""
        return type(self).__name__

    def changed(self, **fields: Any) -> Self:
        """Return a copy with other values in these fields."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), **fields)
        return twin

    def paired(self, values: Float[Array, "b G"], weights: Float[Array, " G"]) -> Float[Array, "b G"]:
        """Return `smooth` under weights on the clusters, of which a pair has the mean."""
        return (self.smooth(values) * weights + self.smooth(values * weights)) / 2

    def long_run(self, sample: "Moments", left: Float[Array, "G a"], right: Float[Array, "G b"]) -> Float[Array, "a b"]:
        return jnp.inner(left.T, self.paired(right.T, sample.weights))

    def check_resampling(self) -> None:
        """Raise if drawing clusters with replacement would break the dependence."""
        raise EstimationError(
            "The bootstrap resamples independent clusters, which would break the dependence that this fit allows "
            "for. Cluster one way instead, as by regions or long blocks of time."
        )

    @property
    def fixed_g_scale(self) -> float:
        """What multiplies a statistic in χ² form, to give it the law that it has with G centred clusters."""
        return 1.0

    def suited(self, model: Model) -> "Dependence":
        """Return this dependence with what it needs to know of the model's rows."""
        if model.copies is not None:
            raise ValueError("Copies of a row have no order in time. Sum the rows of each period with Clustered.")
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
        if not self.is_repaired:
            return self, variance
        variance, repair = semidefinite(variance)
        return self.changed(repair=repair), variance

    def in_each_way(self, values: Float[Array, " G"]) -> list[Array]:
        """Sum a value for each row of the model within the clusters of each way."""
        return [values]

    def captured(self, roots: Float[Array, " k"], sizes: Float[Array, " G"]) -> Float[Array, " k"] | None:
        """If the rows are one series, return the share of an AR(1)'s long-run variance that Ω is expected to find."""
        return None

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

    is_independent: ClassVar[bool] = True
    is_repaired: ClassVar[bool] = False
    is_divisible: ClassVar[bool] = True
    has_fixed_g_laws: ClassVar[bool] = True

    def check_resampling(self) -> None:
        pass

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
        flags: dict[str, Any] = {"center": self.center, "generalized_inverse": self.generalized_inverse}
        if lacks_terms(model):
            return Summed(**flags)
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


class WholeMatrix(Dependence):
    """An Ω that is no sum over pairs, so that its products are taken from the matrix itself."""

    def covariance_times(self, sample: "Moments", theta: Float[Array, " d"], vector: Array) -> Float[Array, " m"]:
        return self.covariance(sample, theta) @ vector

    def tilted_total(self, sample: "Moments", at: Float[Array, " d"], vector: Array) -> Callable[[Array], Array]:
        return lambda theta: sample.total(theta) - self.covariance_times(sample, theta, vector) / 2

    def sandwich(self, sample: "Moments", theta: Float[Array, " d"], bread: Array) -> Float[Array, "a a"]:
        return bread @ self.covariance(sample, theta) @ bread.T


class Summed(WholeMatrix, Independent):
    """Independent rows in chunks, each of which adds its own Ω."""

    def n_clusters(self, sample: "Moments") -> Float[Array, ""]:
        return sample.size

    def covariance(self, sample: "Moments", theta: Float[Array, " d"]) -> Float[Array, "m m"]:
        return sample.with_covariance(_total_and_covariance, theta)[1]

    def covariance_times(self, sample: "Moments", theta: Float[Array, " d"], vector: Array) -> Float[Array, " m"]:
        product = sample.summed(type(sample).covariance_times, theta, vector)
        if not self.center:
            return product
        return product - sample.total(theta) * (sample.total(theta) @ vector) / sample.size

    def weight_status(self, sample: "Moments", weight: Weight) -> Int[Array, ""]:
        too_few = (sample.size < sample.active.sum() + self.center) & (not self.generalized_inverse)
        return first_failure(failure(too_few, Status.SINGULAR_WEIGHT), weight.status())


def _total_and_covariance(sample: "Moments", theta: Float[Array, " d"]) -> tuple[Array, Array]:
    rows = sample.contributions(theta)
    return sample.weights @ rows, sample.long_run(rows, rows)


class Homoskedastic(WholeMatrix, Independent):
    """Uncorrelated errors of one variance. Ω comes from the model, so it needs no number of clusters."""

    is_robust: ClassVar[bool] = False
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

    def weight_status(self, sample: "Moments", weight: Weight) -> Int[Array, ""]:
        return weight.status()


class Modelled(Homoskedastic):
    """Ω is the matrix `error_variance`, as in a homoskedastic system. Two steps are then three-stage least squares."""

    scales_first_weight: ClassVar[bool] = False

    def covariance(self, sample: "Moments", theta: Float[Array, " d"]) -> Float[Array, "m m"]:
        return sample.model.error_variance(theta, sample.weights)


class Given(Modelled):
    """The covariance of a `Summarised` model."""

    is_robust: ClassVar[bool] = True

    def robust(self) -> Dependence:
        return self

    def check_resampling(self) -> None:
        raise EstimationError(
            "The bootstrap resamples data, and minimum distance has only statistics. Resample the data behind them, "
            "and refit on each draw's statistics and covariance."
        )


def dependence_of(model: Model, chosen: Dependence) -> Dependence:
    """Return the dependence that the options chose, in the form that suits `model`."""
    if isinstance(model, Summarised):
        if type(chosen) is not Independent or chosen.center or chosen.generalized_inverse:
            raise ValueError("The covariance of minimum distance is given. It cannot be centred, HAC or homoskedastic.")
        return Given()
    if chosen.scales_first_weight and eqx.filter_eval_shape(model.error_variance, model.start, model.sizes).ndim:
        return Modelled(generalized_inverse=chosen.generalized_inverse)
    return chosen.suited(model)
