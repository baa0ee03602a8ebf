"""The words in which a summary states how a fit was made."""

import dataclasses

import numpy as np
from jaxtyping import Array, Float

from jaxgmm.core import LIKELIHOODS
from jaxgmm.frames.fitting import Fitted, describe_correlation
from jaxgmm.frames.results._report import degrees, law_name
from jaxgmm.inference import Reference, SmallSample, Test, t_tests

_ESTIMATORS = {
    "one_step": "one-step GMM",
    "two_step": "two-step GMM",
    "iterated": "iterated GMM (CU-GEE)",
    "cue": "continuously updated GMM",
    "el": "empirical likelihood",
    "et": "exponential tilting",
    "etel": "exponentially tilted empirical likelihood",
}
_COVARIANCES = {
    "corrected": "Windmeijer-corrected",
    "uncorrected": "uncorrected, the inverse of the information",
    "sandwich": "sandwich, with the moment covariance at the estimate",
    "doubly_corrected": "doubly corrected, valid if the moments are misspecified",
    "homoskedastic": "homoskedastic",
}


def describe(fitted: Fitted) -> dict[str, str]:
    settings = fitted.settings
    sandwich = not fitted.fit.efficient and settings.covariance != "doubly_corrected"
    return {
        "Estimator": _estimator(fitted),
        **fitted.about.conventions,
        **({"Weights": fitted.about.weights.describe()} if fitted.about.weights else {}),
        "Moments": _moments(fitted),
        "Variance": _COVARIANCES["sandwich" if sandwich else settings.covariance],
        "Small sample": _factor(fitted),
        "Inference": _inference(fitted),
        "Rows": fitted.about.rows.account,
        "Precision": settings.dtype,
    }


def _estimator(fitted: Fitted) -> str:
    estimator, fit = fitted.settings.estimator, fitted.fit
    state = "converged" if fitted.converged else "NOT CONVERGED"
    if estimator == "iterated" and fit.efficient:
        return f"{_ESTIMATORS[estimator]}, {state} after {int(fit.rounds)} rounds"
    if not fit.model.linear or fit.estimator in ("cue", *LIKELIHOODS):
        steps = int(fit.first.iterations) + int(fit.final.iterations) * fit.efficient
        return f"{_ESTIMATORS[estimator]}, {state} after {steps} iterations"
    return _ESTIMATORS[estimator]


def _moments(fitted: Fitted) -> str:
    settings = fitted.settings
    if settings.covariance == "homoskedastic":
        return "homoskedastic and uncorrelated errors"
    if described := describe_correlation(fitted.fit, settings):
        dependence = described
    elif settings.cluster is not None:
        dependence = f"clustered by {settings.cluster}"
    elif settings.hac_lags is not None:
        dependence = f"HAC, Bartlett kernel with {settings.hac_lags} lags, rows in their given order"
    else:
        dependence = "clustered by unit" if fitted.about.n_units else "heteroskedasticity-robust"
    if settings.estimator in LIKELIHOODS:
        return f"{dependence}; weighted by the implied probabilities"
    return f"{dependence}; {'centred' if settings.center else 'uncentred'}"


def _factor(fitted: Fitted) -> str:
    if isinstance(fitted.law, SmallSample):
        return f"variance times {float(np.asarray(fitted.law.factor)):.4f}"
    if fitted.settings.inference == "large_g" or fitted.law is None:
        return "no factor"
    if fitted.groups.kind == "cosines":
        return "variance times (B + J) / (B - q)" if fitted.fit.efficient else "no factor"
    return "variance times " + ("(G + J) / (G - 1 - q)" if fitted.fit.efficient else "G / (G - 1)")


def _inference(fitted: Fitted) -> str:
    kind = "large-G" if fitted.settings.inference == "large_g" else f"fixed-G with G = {fitted.groups.count}"
    if fitted.groups.kind == "cosines" and fitted.settings.inference != "large_g":
        kind = f"fixed smoothing with B = {fitted.groups}"
    if fitted.law is None:
        return f"{kind}; no reference distribution"
    test = fitted.run(_t_test, fitted.law, np.ones((), fitted.settings.dtype))
    return f"{kind}; p-values and intervals from the {law_name(test.distribution, degrees(test))} law"


def _t_test(law: Reference, one: Float[Array, ""]) -> Test:
    """Only its law's name and degrees of freedom."""
    return dataclasses.replace(t_tests(one, one, law), stat=None, pval=None)
