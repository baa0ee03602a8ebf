"""Fit a specification on its own data, and turn the status into an error or a warning."""

import dataclasses
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxgmm.core import EstimationError, Fit, Status
from jaxgmm.frames.data import Columns, noted
from jaxgmm.frames.fitting._absorbed import Absorbed
from jaxgmm.frames.fitting._counts import Counts, reference_law
from jaxgmm.frames.fitting._diagnosis import Diagnosis
from jaxgmm.frames.fitting._effective import Judgement
from jaxgmm.frames.fitting._few_clusters import check_clusters
from jaxgmm.frames.fitting._jumps import blaming_jumps, jumps_at_estimate
from jaxgmm.frames.fitting._minima import search_notes
from jaxgmm.frames.fitting._options import Settings
from jaxgmm.frames.fitting._specification import Description, Specification, estimation
from jaxgmm.frames.fitting._stages import Sized, Stage
from jaxgmm.frames.fitting.dependence import Groups
from jaxgmm.inference import Reference
from jaxgmm.runtime import in_callers_trace, to_host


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
    is_refit: bool = False
    """Then its arrays may be traced, and have no padding."""
    controls: frozenset[str] = frozenset()
    """The parameters whose effective clusters are no concern."""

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

    @property
    def counts(self) -> Counts:
        if self.is_refit:
            return Counts.of_refit(self.specification, self.fit, self.run)
        return Counts.as_read(self.specification)

    def all_notes(self) -> tuple[str, ...]:
        """Add to `notes` the milder doubts about the tests, which take a pass over the data."""
        kind = self.settings.dependence
        if not (kind.is_robust and kind.has_data):
            return self.notes
        return tuple(dict.fromkeys([*self.notes, *Judgement(self.specification, self.fit, self.controls).notes()]))

    def run(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Call a pure function. A result gets NumPy's arrays from it, and a refit JAX's.

        An argument that is `Sized` is padded as the fit's arrays are.
        """
        args = tuple((arg.exact if self.is_refit else arg.value) if isinstance(arg, Sized) else arg for arg in args)
        return (in_callers_trace if self.is_refit else to_host)(self.settings.dtype, function, *args, **kwargs)


def fit_checked(
    specification: Specification, absorbed: Absorbed | None = None, dummies: Columns | None = None
) -> Fitted:
    """Fit the data that were read. Raise or warn on trouble.

    `absorbed` has the outcome as its first term. `dummies` are regressors that the model holds, but as no input.
    """
    _, _, about, settings, groups, _ = specification
    diagnosis = _diagnosis(specification)
    with nullcontext() if settings.is_numerical else blaming_jumps(specification.model, about.names):
        specification = specification._replace(estimation=_feasible(specification, diagnosis))
    fit = specification.estimation.value
    status, fit = Status(int(fit.status)), dataclasses.replace(fit, status=np.zeros((), np.int32))
    law = law_as_read(specification, fit)
    cautions = noted(*diagnosis.cautions(fit, status, has_law=law is not None), *jumps_at_estimate(fit, specification))
    cautions += noted(*settings.dependence.cautions(fit, groups, about.names, settings.small_sample))
    cautions += noted(*search_notes(fit, about.names, converged=status is Status.OK))
    fit, thin, controls = check_clusters(fit, specification, absorbed, dummies)
    notes = *about.notes, *cautions, *thin, *diagnosis.remarks(fit)
    return Fitted(specification, fit, law, status is Status.OK, notes, controls=controls)


def _allows_generalised_inverse(settings: Settings) -> bool:
    return (
        settings.inference == "large_g"
        and not (settings.method.iterates or settings.method.searches)
        and settings.dependence.is_robust
        and settings.covariance not in ("doubly_corrected", "jackknife")
    )


def remedy(specification: Specification, is_singular: Callable[[], bool]) -> dict[str, Any]:
    """Return the arguments of `estimate` that get round a singular weight, where that is safe or is xtabond2's way."""
    _, _, about, settings, groups, _ = specification
    too_few = _diagnosis(specification).too_few
    if settings.dependence.is_robust and not about.surplus:  # the weight is immaterial
        return {"estimator": "one_step"} if (too_few and settings.method.updates_weight) or is_singular() else {}
    may_generalize = groups.are_units and _allows_generalised_inverse(settings)
    return {"generalized_inverse": True} if may_generalize and (too_few or is_singular()) else {}


def _diagnosis(specification: Specification) -> Diagnosis:
    _, _, about, settings, groups, _ = specification
    return Diagnosis(about.names, about.n_moments, groups, about.n_units is not None, settings)


def _feasible(specification: Specification, diagnosis: Diagnosis) -> Stage[Fit]:
    model, stage, _, settings, groups, _ = specification
    if changes := remedy(specification, lambda: int(specification.estimation.value.status) == Status.SINGULAR_WEIGHT):
        stage = estimation(model, settings, dependence=groups.dependence, **changes)
    elif diagnosis.too_few and settings.method.updates_weight:
        raise EstimationError(diagnosis.error(None, Status.SINGULAR_WEIGHT))
    if (status := Status(int(stage.value.status))) not in (Status.OK, Status.NOT_CONVERGED):
        raise EstimationError(diagnosis.error(stage.value, status))
    return stage


def law_as_read(specification: Specification, fit: Fit) -> Reference | None:
    run = partial(to_host, specification.settings.dtype)
    return reference_law(specification, fit, Counts.as_read(specification), run)
