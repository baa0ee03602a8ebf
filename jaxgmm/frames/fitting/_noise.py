"""Moments that are zero in every cluster but for rounding, as that of a dummy for one cluster or period is.

Ω is judged as a correlation matrix, in which such noise passes for a moment like any other.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxgmm.core import Fit, Status, efficient_fit, failure, first_failure
from jaxgmm.inference import Test

_ROUNDING = 1e-12  # of the terms that cancel in a moment's total


def _only_some_are_noise(covariance: Any, jacobian: Any, params: Any, scale: Any) -> Any:
    """In NumPy or JAX. If all moments are noise the fit is perfect, and any weight finds it."""
    is_noise = covariance.diagonal() <= (_ROUNDING * abs(jacobian) @ abs(params)) ** 2
    return (is_noise & (scale > 0)).any() & (~is_noise & (scale > 0)).any()


def _evidence(fit: Fit) -> tuple[Any, ...]:
    return fit.final.weight.covariance, fit.first.jacobian, fit.first.params, fit.first.weight.scale


def checked_status(fit: Fit) -> Status:
    """Return a fit's status. A weight that rests on noise is singular, though it passed or hid a parameter."""
    status = Status(int(fit.status))
    inverts = fit.efficient and not int(fit.first.status) and not fit.moments.dependence.generalized_inverse
    in_doubt = inverts and status in (Status.OK, Status.UNIDENTIFIED)
    return Status.SINGULAR_WEIGHT if in_doubt and _only_some_are_noise(*map(np.asarray, _evidence(fit))) else status


def after_second_step(fit: Fit, test: Callable[..., Test], *args: Any, **kwargs: Any) -> Test:
    """Run a test on the two-step fit that follows a one-step one, which fails if its weight rests on noise."""
    fit = efficient_fit(fit)
    noise = failure(_only_some_are_noise(*_evidence(fit)), Status.SINGULAR_WEIGHT)
    return test(dataclasses.replace(fit, status=first_failure(fit.status, noise)), *args, **kwargs)
