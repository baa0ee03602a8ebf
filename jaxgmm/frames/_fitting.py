"""Run the engine on a model, and turn its status into errors and warnings that name a remedy."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int
from scipy.special import chdtri

from jaxgmm.core._errors import EstimationError, warn
from jaxgmm.core._estimate import Fit, estimate
from jaxgmm.core._model import Clustered, Model
from jaxgmm.core._precision import precision
from jaxgmm.core._solver import Solver
from jaxgmm.core._status import Status, failure
from jaxgmm.frames._compiled import on_device
from jaxgmm.frames._options import Settings
from jaxgmm.frames._rows import Rows
from jaxgmm.inference._reference import LargeG, Reference, SmallSample, reference
from jaxgmm.inference._unequal import effective_clusters, sizes_matter

CAUSES = {
    Status.NOT_CONVERGED: "it did not converge",
    Status.NONFINITE: "the moments or their derivatives were not finite",
    Status.SINGULAR_FIRST_WEIGHT: "the instruments were collinear",
    Status.SINGULAR_WEIGHT: "the covariance of the moments was singular",
    Status.UNIDENTIFIED: "the parameters were not identified",
    Status.ILL_CONDITIONED: "it was too ill-conditioned for float32",
}


@dataclass(frozen=True)
class Description:
    """What a front end knows about its model and the engine does not."""

    title: str
    names: tuple[str, ...]
    rows: Rows
    n_moments: int
    conventions: Mapping[str, str]
    notes: Sequence[str] = field(default_factory=tuple)
    n_units: int | None = None
    """Given for a panel, whose model has a row for each unit."""
    unravel: Callable[[Array], Any] | None = None
    """Gives flat parameters the structure that the user's functions expect; by default a dict by name."""
    variance_rows: int | None = None
    """The number of rows behind σ², if not `nobs`."""

    @property
    def nobs(self) -> int:
        return int(self.rows.used.sum())

    @property
    def surplus(self) -> int:
        return self.n_moments - len(self.names)


class Fitted(NamedTuple):
    """A fit that passed the checks."""

    fit: Fit
    law: Reference | None
    """None where the estimator has no reference distribution."""
    converged: bool
    n_clusters: int
    cluster_labels: pd.Index | None
    settings: Settings
    about: Description
    notes: tuple[str, ...]


def fit_model(model: Model, about: Description, settings: Settings) -> Fitted:
    """Cluster and estimate `model`."""
    notes, moments, parameters = list(about.notes), about.n_moments, len(about.names)

    def caution(message: str) -> None:
        warn(message)
        notes.append(message)

    check_order(moments, parameters)
    index, labels = (None, None) if settings.cluster is None else about.rows.groups(settings.cluster)
    clusters = model.sizes.size if labels is None else len(labels)
    kind = "clusters" if labels is not None else "observations" if about.n_units is None else "units"
    if clusters < 2 or about.nobs <= parameters:
        raise EstimationError(
            f"There are too few data for a variance: {about.nobs} observations in {clusters} independent "
            f"group{'s' * (clusters != 1)} for {parameters} parameters. Add data, or cluster more finely."
        )

    if index is not None:
        with precision(settings.dtype):
            model = Clustered(model, index)

    closed_form = model.linear and settings.estimator in ("one_step", "two_step")

    def attempt(estimator: str, generalized: bool) -> tuple[Fit, Status]:
        choices = (
            estimator,
            settings.covariance,
            settings.center,
            settings.hac_lags,
            generalized,
            settings.solver,
        )
        fit, status = on_device(settings.dtype, _estimate, model, *choices, repeats=1 if closed_form else 10)
        return _with_model(fit, model), Status(int(status))

    too_few = clusters < moments + settings.center and settings.covariance != "homoskedastic"
    may_generalize = (  # as xtabond2 does
        kind == "units"
        and settings.inference == "large_g"
        and settings.estimator in ("one_step", "two_step")
        and settings.covariance not in ("doubly_corrected", "homoskedastic")
    )
    if too_few and settings.estimator != "one_step" and not may_generalize:
        fit, status = None, Status.SINGULAR_WEIGHT
    else:
        fit, status = attempt(settings.estimator, too_few and may_generalize)
    if status is Status.SINGULAR_WEIGHT and not about.surplus and settings.covariance != "homoskedastic":
        fit, status = attempt("one_step", False)  # exactly identified, so the weight is immaterial
    elif status is Status.SINGULAR_WEIGHT and may_generalize:
        fit, status = attempt(settings.estimator, True)
    if fit is None or status not in (Status.OK, Status.NOT_CONVERGED):
        raise EstimationError(_explain(status, fit, about, f"{clusters:,} {kind}", too_few, settings))

    if status is Status.NOT_CONVERGED:
        caution(_not_converged(fit, settings))
    if fit._moments.generalized_inverse:
        caution(
            f"The covariance of {moments} instruments from {clusters} units is singular. Its generalised inverse "
            "(Moore-Penrose, on the correlation matrix) is used, so the Hansen and difference-in-Hansen tests and "
            "any second step are unreliable. Collapse the instruments or limit their lags."
        )
    if settings.inference == "large_g" and not (too_few or settings.center or settings.hac_lags):
        cutoff = chdtri(about.surplus, 0.05)
        if clusters < cutoff and settings.covariance != "homoskedastic":
            caution(
                f"With {clusters} {kind} the uncentred J statistic cannot exceed {clusters}, but its 5% chi2 cut-off "
                f"is {cutoff:.2f}, so the test never rejects. Use inference='fixed_g'."
            )
    sizes = np.asarray(fit.model.sizes, float)
    if settings.inference == "fixed_g" and sizes_matter(sizes, about.surplus * fit._efficient):
        caution(
            f"The {clusters} clusters are very unequal: they hold from {sizes.min():,.0f} to {sizes.max():,.0f} "
            f"{'units' if about.n_units else 'observations'}, as good as {effective_clusters(sizes):.1f} equal ones, "
            "so the F and t laws will over-reject. Use inference='simulated'."
        )
    law = _law(fit, about, settings, clusters, per_observation=kind == "observations")
    if law is None:
        caution(
            "With center=False this estimator has no fixed-G reference distribution (Hwang 2020, Proposition 6), so "
            "only its J test has a p-value. Use center=True, or inference='large_g'."
        )
    return Fitted(fit, law, status is Status.OK, clusters, labels, settings, about, tuple(notes))


def check_order(moments: int, parameters: int) -> None:
    if not parameters:
        raise EstimationError("The model has no parameters to estimate. Add a regressor that varies.")
    if moments < parameters:
        raise EstimationError(
            f"The model is under-identified, with fewer moments than parameters: {moments} moment conditions "
            f"(independent instruments) for {parameters} parameters. Add instruments or remove parameters."
        )


def _estimate(
    model: Model,
    estimator: Any,
    covariance: Any,
    center: bool,
    hac_lags: int | None,
    generalized: bool,
    solver: Solver,
) -> tuple[Fit, Int[Array, ""]]:
    """Fit, and unmask an unconverged estimate so that the user can look at it."""
    fit = estimate(
        model,
        estimator=estimator,
        covariance=covariance,
        center=center,
        hac_lags=hac_lags,
        generalized_inverse=generalized,
        solver=solver,
    )
    unmasked = dataclasses.replace(fit, status=failure(False, Status.OK))
    return _with_model(unmasked, None), fit.status  # returning the model would copy the data


def _with_model(fit: Fit, model: Model | None) -> Fit:
    return dataclasses.replace(fit, _moments=dataclasses.replace(fit._moments, model=model))


def _law(fit: Fit, about: Description, settings: Settings, clusters: int, per_observation: bool) -> Reference | None:
    if settings.inference != "large_g":
        unsupported = fit._efficient and not settings.center
        return None if unsupported else on_device(settings.dtype, reference, fit, settings.inference)
    if not settings.small_sample:
        return LargeG()
    n, k = about.nobs, len(about.names)
    if settings.covariance == "homoskedastic":
        n = about.variance_rows or n
        factor, df = n / (n - k), n - k
    else:
        factor, df = (n - 1) / (n - k) * clusters / (clusters - 1), n - k if per_observation else clusters - 1
    return SmallSample(np.asarray(factor, settings.dtype), np.asarray(df, settings.dtype))  # pyright: ignore


def _not_converged(fit: Fit, settings: Settings) -> str:
    rounds = int(fit.rounds)
    if settings.estimator == "iterated" and rounds >= settings.solver.max_rounds:
        return f"Iterated GMM did not converge: not settled after {rounds} rounds. Raise max_rounds, or use two steps."
    step = "first" if int(fit._first.status) else "final"
    return (
        f"The {step} GMM step did not converge: the gradient is not zero after {int(fit.iterations)} iterations, so "
        "these numbers are not estimates. Try other starting values, raise max_iterations, or check that the "
        "criterion has a minimum."
    )


def show_values(names: Sequence[str], theta: Float[Array, " d"]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, np.asarray(theta), strict=True))


def _explain(
    status: Status, fit: Fit | None, about: Description, clusters: str, too_few: bool, settings: Settings
) -> str:
    single = " Or use dtype='float64'." if settings.dtype == "float32" else ""
    if fit is None or (status is Status.SINGULAR_WEIGHT and too_few):
        return (
            f"Too few clusters for the weight: the {'centred ' * settings.center}covariance of {about.n_moments} "
            f"moments from {clusters} is singular and has no inverse, which needs at least "
            f"{about.n_moments + settings.center}. Use estimator='one_step', or fewer moments."
        )
    step = fit._first if int(fit._first.status) == status else fit._final
    where = "" if fit.model.linear else f" at {show_values(about.names, step.params)}"
    if status is Status.UNIDENTIFIED:
        name = about.names[int(np.nanargmin(np.asarray(step.factors.pivots)))]
        remedy = "Add instruments that predict it, or remove it." if fit.model.linear else "Fix it, or start elsewhere."
        return (
            f"The model is not identified{where}: the moments do not depend on {name}, given the other parameters. "
            f"{remedy}{single}"
        )
    return {
        Status.NONFINITE: f"The moments or their derivatives are not finite{where}. Rescale the data, start "
        "elsewhere, or write the model so that every parameter value is allowed.",
        Status.SINGULAR_FIRST_WEIGHT: "The first-step weight is singular: the instruments are almost collinear. "
        "Centre those with a large mean, or drop some.",
        Status.SINGULAR_WEIGHT: f"The covariance of the {about.n_moments} moments is singular{where}: one repeats "
        "others or is always zero, as with a perfect fit or a dummy for a single cluster. Remove it, or use "
        "estimator='one_step'.",
        Status.ILL_CONDITIONED: "The fit is too ill-conditioned, or too precise, for float32. Centre the variables.",
    }[status] + single
