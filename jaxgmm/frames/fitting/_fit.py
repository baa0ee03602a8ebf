"""Fit a specification on its own data, and turn the status into an error or a warning."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxgmm.core import EstimationError, Fit, Status
from jaxgmm.frames.data import noted
from jaxgmm.frames.fitting._absorbed import Absorbed
from jaxgmm.frames.fitting._correlated import correlation_cautions
from jaxgmm.frames.fitting._diagnosis import Diagnosis, Groups
from jaxgmm.frames.fitting._few_clusters import check_clusters
from jaxgmm.frames.fitting._jumps import blaming_jumps, jumps_at_estimate
from jaxgmm.frames.fitting._options import Settings
from jaxgmm.frames.fitting._specification import Description, Specification, estimation
from jaxgmm.frames.fitting._stages import Stage
from jaxgmm.inference import LargeG, Reference, SmallSample, reference
from jaxgmm.runtime import on_device, to_host


class Fitted(NamedTuple):
    """A fit that passed the checks. An unconverged estimate is unmasked, so that the user can look at it.

    Its arrays are in size classes: empty rows and clusters follow the real ones, which `groups` counts.
    """

    specification: Specification
    fit: Fit
    law: Reference | None
    """None where the estimator has no reference distribution."""
    converged: bool
    notes: tuple[str, ...]

    @property
    def settings(self) -> Settings:
        return self.specification.settings

    @property
    def about(self) -> Description:
        return self.specification.about

    @property
    def groups(self) -> Groups:
        return self.specification.groups

    @property
    def inference(self) -> Literal["large_g", "fixed_g"]:
        """For statistics whose law is not simulated."""
        return "large_g" if self.law is None or self.settings.inference == "large_g" else "fixed_g"

    def run(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        return to_host(self.settings.dtype, function, *args, **kwargs)


def fit_checked(specification: Specification, absorbed: Absorbed | None = None) -> Fitted:
    """Fit the data that were read. Raise or warn on trouble. `absorbed` has the outcome as its first term."""
    _, _, about, settings, groups, _ = specification
    diagnosis = Diagnosis(about.names, about.n_moments, groups, about.n_units is not None, settings)
    with blaming_jumps(specification.model, about.names):
        specification = specification._replace(estimation=_feasible(specification, diagnosis))
    fit = specification.estimation.value
    status, fit = Status(int(fit.status)), dataclasses.replace(fit, status=np.zeros((), np.int32))
    law = reference_law(fit, about, settings, groups)
    cautions = noted(*diagnosis.cautions(fit, status, has_law=law is not None), *jumps_at_estimate(fit, specification))
    cautions += noted(*correlation_cautions(fit, settings, groups))
    fit, thin = check_clusters(fit, specification, absorbed)
    return Fitted(specification, fit, law, status is Status.OK, (*about.notes, *cautions, *thin))


def _is_plain(settings: Settings) -> bool:
    return (
        settings.inference == "large_g"
        and settings.estimator in ("one_step", "two_step")
        and settings.covariance not in ("doubly_corrected", "homoskedastic")
    )


def _feasible(specification: Specification, diagnosis: Diagnosis) -> Stage[Fit]:
    """Return an estimation that works, getting round a singular weight where that is safe or is xtabond2's way."""
    model, stage, _, settings, groups, _ = specification
    weight_is_immaterial = settings.covariance != "homoskedastic" and not diagnosis.surplus
    may_generalize = groups.kind == "units" and not weight_is_immaterial and _is_plain(settings)
    hopeless = diagnosis.too_few and settings.estimator != "one_step"
    if may_generalize and (diagnosis.too_few or int(stage.value.status) == Status.SINGULAR_WEIGHT):
        stage = estimation(model, settings, generalized_inverse=True)
    elif weight_is_immaterial and (hopeless or int(stage.value.status) == Status.SINGULAR_WEIGHT):
        stage = estimation(model, settings, estimator="one_step", dependence=groups.dependence)
    elif hopeless:
        raise EstimationError(diagnosis.error(None, Status.SINGULAR_WEIGHT))
    if (status := Status(int(stage.value.status))) not in (Status.OK, Status.NOT_CONVERGED):
        raise EstimationError(diagnosis.error(stage.value, status))
    return stage


def reference_law(fit: Fit, about: Description, settings: Settings, groups: Groups) -> Reference | None:
    if settings.inference != "large_g":
        unsupported = fit.efficient and not settings.center
        return None if unsupported else on_device(settings.dtype, reference, fit, settings.inference)
    if not settings.small_sample:
        return LargeG()
    factor, df = small_sample_law(about, settings, groups, about.nobs, groups.count)
    return SmallSample(np.asarray(factor, settings.dtype), np.asarray(df, settings.dtype))  # pyright: ignore


def small_sample_law(about: Description, settings: Settings, groups: Groups, n: Any, clusters: Any) -> tuple[Any, Any]:
    """Return the factor on the variance and the degrees of freedom, for so many observations and clusters."""
    k = len(about.names)
    if settings.covariance == "homoskedastic":
        n = about.variance_rows or n
        return n / (n - k), n - k
    factor = (n - 1) / (n - k - about.absorbed) * clusters / (clusters - 1)
    return factor, n - k - about.absorbed if groups.kind == "observations" else clusters - 1
