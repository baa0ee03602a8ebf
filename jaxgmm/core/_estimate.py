"""The estimators, written once for any model."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core._dependence import Dependence, Homoskedastic, Independent, dependence_of
from jaxgmm.core._estimators import ESTIMATORS, Estimator, Method
from jaxgmm.core._linalg import LeastSquares, epsilon
from jaxgmm.core._model import Clustered, Model, Summarised
from jaxgmm.core._moments import Moments, Selection
from jaxgmm.core._small import diagonal
from jaxgmm.core._solver import Solver
from jaxgmm.core._status import Status, failure, first_failure
from jaxgmm.core._steps import Step, first_step, two_steps
from jaxgmm.core._tabulated import Tabulated
from jaxgmm.core._variance import exact_influence, k_class
from jaxgmm.core.chunks import example_of
from jaxgmm.core.influence import Deletions, jackknife
from jaxgmm.core.numerical import uses_secants, with_secants
from jaxgmm.core.sampling import HAC, Kernel, serial_dependence
from jaxgmm.core.tracing import nan_unless

Covariance = Literal["corrected", "uncorrected", "sandwich", "doubly_corrected", "jackknife", "homoskedastic"]
PLAIN_COVARIANCES = ("uncorrected", "sandwich", "homoskedastic")
"""Those that need only Γ and Ω."""


def check_choice(option: str, value: Any, choices: Sequence[Any]) -> None:
    """Refuse a value that is not one of `choices`."""
    value = value.item() if isinstance(value, np.generic) else value
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise ValueError(f"{option} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


class Fit(eqx.Module):
    """A GMM fit. Its numbers are NaN unless `ok`, so that a failure cannot pass for a result."""

    status: Int[Array, ""]
    """A `Status` value."""
    rounds: Int[Array, ""]
    """Updates of the weight: 0 after one step, 1 after two, and as counted for iterated GMM."""
    estimator: str = eqx.field(static=True)
    covariance: str = eqx.field(static=True)
    # For use within jaxgmm, like `method`, `efficient` and `surplus`. A failure does not mask these.
    moments: Moments
    first: Step
    final: Step
    unmasked_cov: Float[Array, "d d"]
    solver: Solver
    deletions: Deletions | None = None

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether `status` is `Status.OK`."""
        return self.status == Status.OK.value

    @property
    def params(self) -> Float[Array, " d"]:
        """The estimates."""
        return nan_unless(self.ok[..., None], self.final.params)

    @property
    def cov(self) -> Float[Array, "d d"]:
        """The variance of `params`, without the fixed-G factor, which the tests apply."""
        return nan_unless(self.ok[..., None, None], self.unmasked_cov)

    @property
    def std_errors(self) -> Float[Array, " d"]:
        """The square roots of the diagonal of `cov`."""
        return jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))

    @property
    def iterations(self) -> Int[Array, ""]:
        """Optimiser steps in the first and the final GMM step; 0 for closed forms."""
        return self.first.iterations + (self.final.iterations if self.efficient else 0)

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        model = self.moments.model
        return model.inner if isinstance(model, Tabulated) else model

    def with_covariance(self, covariance: Covariance) -> "Fit":
        """Return the same estimate with another variance."""
        check_choice("covariance", covariance, get_args(Covariance))
        if (covariance == "homoskedastic") != (self.covariance == "homoskedastic"):
            raise ValueError("Homoskedasticity changes the weight as well as the variance: estimate again.")
        return _assemble(self, covariance)

    def influence(self, *, corrected: bool = True) -> Float[Array, "G d"]:
        """Return each cluster's first-order share of the estimation error, to regroup or to join with other fits'.

        Their products, summed, are the "corrected" variance, or without Windmeijer's term the "uncorrected" one.
        """
        moments, first, final, method = self.moments, self.first, self.final, self.method
        projection = method.corrected_projection(moments, first, final) if corrected else final.projection
        weighted_at = method.decisive_steps(first, final)[0].params
        return jnp.where(self.ok, -moments.contributions(weighted_at) @ projection.T, jnp.nan)

    @property
    def method(self) -> Method:
        """What `estimator` stands for."""
        return ESTIMATORS[self.estimator]

    @property
    def efficient(self) -> bool:
        """Whether the final weight is Ω⁻¹."""
        return self.method.updates_weight or self.moments.dependence.scales_first_weight

    @property
    def is_liml(self) -> bool:
        """Whether this is CU-GMM under homoskedasticity, with one residual in each row."""
        is_classical_cue = self.method.searches and self.moments.dependence.scales_first_weight
        return is_classical_cue and eqx.filter_eval_shape(_row_instruments, self.model) is not None

    @property
    def undefined(self) -> Bool[Array, " d"] | None:
        """The estimates without a variance: on a bound their law is not normal, and a negative one has no repair."""
        held, repair = self.final.held, self.moments.dependence.repair
        if repair is None:
            return held
        return repair.negative if held is None else repair.negative | held

    @property
    def cov_given_bounds(self) -> Float[Array, "d d"]:
        """`cov`, in which an estimate on its bound counts as known."""
        held = self.final.held
        return self.cov if held is None else jnp.where(held[:, None] | held, 0, self.cov)

    @property
    def surplus(self) -> Int[Array, ""]:
        """The number of overidentifying restrictions, q = m − d. A parameter on its bound does not count in d."""
        held = self.final.held
        return self.moments.active.sum() - (self.final.params.size if held is None else (~held).sum())


def _row_instruments(model: Model) -> Array | None:
    return example_of(model).row_instruments


def estimate(
    model: Model,
    *,
    estimator: Estimator = "two_step",
    covariance: Covariance = "corrected",
    center: bool = False,
    hac_lags: int | None = None,
    dependence: HAC | Dependence | None = None,
    generalized_inverse: bool = False,
    solver: Solver | None = None,
    _selection: Selection | None = None,
) -> Fit:
    """Fit `model`. Works under `jit` and `vmap`, and reports trouble with the data in `Fit.status`.

    Args:
        estimator: "two_step", "one_step", "iterated" (CU-GEE), or started at two-step "cue" (CU-GMM), "el"
            (empirical likelihood), "et" (exponential tilting) or "etel". The last three have no Windmeijer term.
        covariance: "corrected" (Windmeijer; the sandwich after one step), "uncorrected", "sandwich" (Ω at
            the final estimate), "doubly_corrected" (valid under misspecification), "jackknife" (every step
            repeated without each cluster) or "homoskedastic".
        center: subtract the moments' mean in Ω. Fixed-G tests of an efficient estimator need it.
        hac_lags: the Bartlett lag length, for clusters in time order.
        dependence: a `HAC` for clusters in time order, `two_way` clusters, or any other `Dependence`. By default
            they are independent.
        generalized_inverse: take a pseudo-inverse of a singular Ω rather than fail.
        solver: the optimiser, tolerance, caps, bounds and further starts.
    """
    check_choice("estimator", estimator, get_args(Estimator))
    check_choice("covariance", covariance, get_args(Covariance))
    method, homoskedastic = ESTIMATORS[estimator], covariance == "homoskedastic"
    if model.width < model.start.size:
        raise ValueError(
            f"The model has {model.width} moments for {model.start.size} parameters. Add moments or remove parameters."
        )
    if homoskedastic and (center or hac_lags):
        raise ValueError("The homoskedastic covariance can be neither centred nor HAC. Use a robust one.")
    if hac_lags is not None and not 0 <= hac_lags < model.sizes.size:
        raise ValueError(f"hac_lags must be from 0 to {model.sizes.size - 1}, not {hac_lags}.")
    if generalized_inverse and (method.iterates or method.searches or covariance in ("doubly_corrected", "jackknife")):
        raise ValueError("A generalised inverse suits one or two steps only, without double correction or jackknife.")
    # Totals of raw data are large, and only float64 has the digits to take the estimate's share out of them.
    if isinstance(model, Clustered) and model.start.dtype == jnp.float64 and Tabulated.suits(model):
        model = Tabulated(model, model.start)
    if dependence is None:
        dependence = choose_dependence(center, hac_lags, homoskedastic, generalized_inverse)
    elif homoskedastic or hac_lags is not None or generalized_inverse:
        raise ValueError("dependence excludes hac_lags, generalized_inverse and the homoskedastic covariance.")
    else:
        dependence = _read_dependence(dependence, model).changed(center=bool(center))
    dependence = dependence_of(model, dependence)
    if method.likelihood and (type(dependence) is not Independent or dependence.center):
        raise ValueError(
            f"estimator={estimator!r} reweights independent observations or clusters. It cannot be centred, HAC, "
            "two-way or homoskedastic, take frequency weights, or do without the data. Use estimator='cue'."
        )
    moments = Moments(model, dependence, selection=_selection)
    return fit_moments(moments, model.start, estimator, covariance, solver or Solver())


def choose_dependence(center: bool, hac_lags: int | None, homoskedastic: bool, generalized_inverse: bool) -> Dependence:
    """Return the dependence that these options of `estimate` describe."""
    kind = Homoskedastic() if homoskedastic else Kernel(lags=hac_lags) if hac_lags else Independent()
    return kind.changed(center=bool(center), generalized_inverse=generalized_inverse)


def _read_dependence(dependence: HAC | Dependence, model: Model) -> Dependence:
    if isinstance(dependence, Dependence):
        return dependence
    if not isinstance(dependence, HAC):
        raise TypeError(f"dependence must be a HAC or a Dependence, such as the result of two_way, not {dependence!r}.")
    if dependence.period is not None:
        raise ValueError("A model has no columns for period to name. Sum the rows of each period with Clustered.")
    return serial_dependence(dependence, model.sizes.size)


def fit_moments(moments: Moments, start: Float[Array, " d"], estimator: str, covariance: str, solver: Solver) -> Fit:
    """Fit one sample or bootstrap draw."""
    moments = with_secants(moments, solver)
    if moments.dependence.needs_tuning:
        first = first_step(moments, start, solver)
        moments = dataclasses.replace(moments, dependence=moments.dependence.tuned(moments, first.params))
        return fit_after(moments, first, estimator, covariance, solver)
    if ESTIMATORS[estimator].takes_second_step:
        first, second = two_steps(moments, start, solver)
        return fit_after(moments, first, estimator, covariance, solver, second)
    return fit_after(moments, first_step(moments, start, solver), estimator, covariance, solver)


def fit_after(
    moments: Moments, first: Step, estimator: str, covariance: str, solver: Solver, second: Step | None = None
) -> Fit:
    """Take whatever steps `estimator` adds to those given."""
    moments = with_secants(moments, solver, (second or first).spread)
    final, rounds = ESTIMATORS[estimator].finish(moments, first, second, solver)
    final = final.after(first.status)
    fit = Fit(final.status, rounds, estimator, covariance, moments, first, final, final.inverse_information, solver)
    return _assemble(fit, covariance)


def efficient_fit(fit: Fit) -> Fit:
    """Return `fit`, or if it stopped after one step, the two-step fit on which J tests rest."""
    return fit if fit.efficient else fit_after(fit.moments, fit.first, "two_step", "uncorrected", fit.solver)


def without_bounds(fit: Fit) -> Fit:
    """Forget the bounds of a linear fit, for a test that reads its moments but does not rest on its estimate."""
    if fit.solver.bounds is None:
        return fit

    def free(step: Step) -> Step:
        return dataclasses.replace(step, held=None, factors=LeastSquares.of(step.weight.whiten(step.jacobian)))

    solver = dataclasses.replace(fit.solver, bounds=None)
    return dataclasses.replace(fit, first=free(fit.first), final=free(fit.final), solver=solver)


def two_step_fit(fit: Fit) -> Fit:
    """Return the two-step fit, whichever estimator `fit` has."""
    if fit.estimator == "two_step":
        return fit
    return fit_after(fit.moments, fit.first, "two_step", "uncorrected", fit.solver)


def _variance(fit: Fit, covariance: str) -> Float[Array, "d d"]:
    """Return the variance of the estimate, before any fixed-G or small-sample factor."""
    moments, first, final, method = fit.moments, fit.first, fit.final, fit.method
    if covariance == "doubly_corrected":
        effects = _exact_influence(fit)
        return moments.long_run(effects, effects)
    if covariance == "sandwich" or not fit.efficient:
        return moments.sandwich(final.params, final.projection)
    if covariance == "corrected":
        return method.corrected_variance(moments, first, final)
    return k_class(moments, final) if fit.is_liml else final.inverse_information


def _exact_influence(fit: Fit) -> Float[Array, "G d"]:
    if fit.model.quasi_deviance is not None and not fit.efficient:  # the free parameters' scores are zero
        return -fit.moments.contributions(fit.final.params) @ fit.final.projection.T
    return exact_influence(fit.moments, fit.method.decisive_steps(fit.first, fit.final), fit.method.criteria)


def _jackknife(fit: Fit) -> tuple[Float[Array, "d d"], Deletions]:
    dependence = fit.moments.dependence
    if not (dependence.is_independent and dependence.is_robust) or isinstance(fit.model, Summarised):
        raise ValueError("The jackknife leaves out independent clusters of data. Cluster one way, or not at all.")
    is_exact = fit.model.width == fit.params.size and fit.solver.bounds is None
    if is_exact:  # then no weight matters
        fit = dataclasses.replace(fit, estimator="one_step", final=fit.first.after(fit.final.status))

    def refit(rest: Moments) -> Step:
        return fit_moments(rest, fit.final.params, fit.estimator, "uncorrected", fit.solver).final

    def influence() -> Float[Array, "G d"]:
        if is_exact:
            return -fit.moments.contributions(fit.final.params) @ fit.final.projection.T
        return _exact_influence(fit)

    return jackknife(dataclasses.replace(fit.moments, model=fit.model), fit.final, fit.efficient, refit, influence)


def _assemble(fit: Fit, covariance: str) -> Fit:
    """Attach the variance, and fail the fit if there is none."""
    is_plain = covariance in PLAIN_COVARIANCES or (covariance == "corrected" and not fit.efficient)
    if uses_secants(fit.moments, fit.solver) and not is_plain:
        raise ValueError(
            f"covariance={covariance!r} needs smooth moments. With numerical derivatives use 'uncorrected'."
        )
    cov, deletions = _jackknife(fit) if covariance == "jackknife" else (_variance(fit, covariance), None)
    dependence, cov = fit.moments.dependence.repaired((cov + cov.T) / 2)
    fit = dataclasses.replace(fit, moments=dataclasses.replace(fit.moments, dependence=dependence))
    rounding, undefined = epsilon(cov) * jnp.abs(fit.final.params), fit.undefined
    rounding = rounding if undefined is None else jnp.where(undefined, 0, rounding)
    status = first_failure(
        fit.final.status,
        failure(~(diagonal(cov) >= 0).all(), Status.NONFINITE),
        failure((cov.dtype != jnp.float64) & (diagonal(cov) < (100 * rounding) ** 2).any(), Status.ILL_CONDITIONED),
    )
    cov = cov if undefined is None else jnp.where(undefined[:, None] | undefined, jnp.nan, cov)
    return dataclasses.replace(fit, status=status, covariance=covariance, unmasked_cov=cov, deletions=deletions)
