"""Run the engine on a model for the front end."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Int

from jaxgmm.core import Clustered, EstimationError, Fit, Model, Solver, Status, estimate, failure, warn
from jaxgmm.frames.data._rows import Rows
from jaxgmm.frames.fitting._diagnosis import Diagnosis, Groups
from jaxgmm.frames.fitting._options import Settings
from jaxgmm.frames.fitting._padding import cropped
from jaxgmm.inference import LargeG, Reference, SmallSample, reference
from jaxgmm.runtime import on_device, precision


@dataclass(frozen=True)
class Description:
    """What a front end knows about its model and the engine does not."""

    method: str
    subject: str
    """The outcome, or the name of the moment function."""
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
    moment_labels: pd.DataFrame | None = field(default=None, kw_only=True)
    """A row for each moment, active or not, where the front end can name them."""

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
    twin: Fit | None = None
    """The same fit in padded shapes, if it was made that way."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Fitted, tuple(self._replace(twin=None))  # it is large, and only saves compiling


def fit_model(model: Model, about: Description, settings: Settings, padded: Model | None = None) -> Fitted:
    """Cluster and estimate `model`, through its `padded` twin where the settings allow."""
    check_order(about.n_moments, len(about.names))
    index, labels = (None, None) if settings.cluster is None else about.rows.groups(settings.cluster)
    kind = "clusters" if labels is not None else "observations" if about.n_units is None else "units"
    groups = Groups(model.sizes.size if labels is None else len(labels), kind)
    if groups.count < 2 or about.nobs <= len(about.names):
        raise EstimationError(
            f"There are too few data for a variance: {about.nobs} observations in {groups.count} independent "
            f"group{'s' * (groups.count != 1)} for {len(about.names)} parameters. Add data, or cluster more finely."
        )
    if index is not None:
        with precision(settings.dtype):
            model = Clustered(model, index)

    diagnosis = Diagnosis(about.names, about.n_moments, groups, about.n_units is not None, settings)
    twin = _fit_twin(padded, diagnosis)
    fit, status = _fit_or_raise(model, diagnosis) if twin is None else (cropped(twin, model), Status.OK)
    law = reference_law(fit, about, settings, groups)
    cautions = list(diagnosis.cautions(fit, status, has_law=law is not None))
    for caution in cautions:
        warn(caution)
    notes = (*about.notes, *cautions)
    return Fitted(fit, law, status is Status.OK, groups.count, labels, settings, about, notes, twin)


def _fit_twin(padded: Model | None, diagnosis: Diagnosis) -> Fit | None:
    """Return None unless the twin applies and succeeds. Any trouble is for the true model to explain."""
    settings = diagnosis.settings
    if (
        padded is None
        or diagnosis.too_few
        or (settings.cluster, settings.inference) != (None, "large_g")
        or settings.estimator not in ("one_step", "two_step")
        or settings.covariance in ("doubly_corrected", "homoskedastic")
    ):
        return None
    fit, status = _attempt(padded, settings, settings.estimator, generalized=False)
    enough_units = diagnosis.groups.count > np.count_nonzero(padded.active)  # for J, after one step
    return fit if status is Status.OK and enough_units else None


def _attempt(model: Model, settings: Settings, estimator: str, generalized: bool) -> tuple[Fit, Status]:
    repeats = 1 if model.linear and settings.estimator in ("one_step", "two_step") else 10
    choices = (estimator, settings.covariance, settings.center, settings.hac_lags, generalized, settings.solver)
    fit, status = on_device(settings.dtype, _estimate, model, *choices, repeats=repeats)
    return _with_model(fit, model), Status(int(status))


def _fit_or_raise(model: Model, diagnosis: Diagnosis) -> tuple[Fit, Status]:
    """Estimate, getting round a singular weight where that is safe or is xtabond2's way."""
    settings = diagnosis.settings
    robust = settings.covariance != "homoskedastic"
    weight_is_immaterial = robust and not diagnosis.surplus
    may_generalize = (
        diagnosis.groups.kind == "units"
        and not weight_is_immaterial
        and settings.inference == "large_g"
        and settings.estimator in ("one_step", "two_step")
        and settings.covariance not in ("doubly_corrected", "homoskedastic")
    )
    if diagnosis.too_few and settings.estimator != "one_step":
        fit, status = None, Status.SINGULAR_WEIGHT
    else:
        fit, status = _attempt(model, settings, settings.estimator, diagnosis.too_few and may_generalize)
    if status is Status.SINGULAR_WEIGHT and (weight_is_immaterial or may_generalize):
        fit, status = _attempt(
            model, settings, "one_step" if weight_is_immaterial else settings.estimator, may_generalize
        )
    if fit is None or status not in (Status.OK, Status.NOT_CONVERGED):
        raise EstimationError(diagnosis.error(fit, status))
    return fit, status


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
    return eqx.tree_at(lambda fit: fit.model, fit, model, is_leaf=lambda node: node is None)


def reference_law(fit: Fit, about: Description, settings: Settings, groups: Groups) -> Reference | None:
    if settings.inference != "large_g":
        unsupported = fit.efficient and not settings.center
        return None if unsupported else on_device(settings.dtype, reference, fit, settings.inference)
    if not settings.small_sample:
        return LargeG()
    n, k, clusters = about.nobs, len(about.names), groups.count
    if settings.covariance == "homoskedastic":
        n = about.variance_rows or n
        factor, df = n / (n - k), n - k
    else:
        factor, df = (
            (n - 1) / (n - k) * clusters / (clusters - 1),
            n - k if groups.kind == "observations" else clusters - 1,
        )
    return SmallSample(np.asarray(factor, settings.dtype), np.asarray(df, settings.dtype))  # pyright: ignore
