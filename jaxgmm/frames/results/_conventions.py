"""The words in which a summary states how a fit was made."""

import dataclasses

import numpy as np
from jaxtyping import Array, Float

from jaxgmm.core import MOST_REFITS
from jaxgmm.frames.fitting import Fitted, arguments_of
from jaxgmm.frames.functions import Traced
from jaxgmm.frames.results._report import degrees, law_name
from jaxgmm.inference import Reference, SmallSample, Test, t_tests

_COVARIANCES = {
    "corrected": "Windmeijer-corrected",
    "uncorrected": "uncorrected, the inverse of the information",
    "sandwich": "sandwich, with the moment covariance at the estimate",
    "doubly_corrected": "doubly corrected, valid if the moments are misspecified",
    "jackknife": "jackknife, with every step repeated without each cluster or row",
    "homoskedastic": "homoskedastic",
}


def describe(fitted: Fitted) -> dict[str, str]:
    settings, index = fitted.settings, fitted.about.rows.table.index
    return {
        "Estimator": _estimator(fitted),
        **fitted.about.conventions,
        **_search(fitted),
        **({} if index is None else {"Time step": index.step}),
        **({"Weights": fitted.about.weights.describe()} if fitted.about.weights else {}),
        "Moments": _moments(fitted),
        "Variance": _variance(fitted),
        "Small sample": _factor(fitted),
        "Inference": _inference(fitted),
        "Rows": fitted.about.rows.account,
        "Precision": settings.dtype,
    }


def _estimator(fitted: Fitted) -> str:
    method, fit = fitted.settings.method, fitted.fit
    state = "converged" if fitted.converged else "NOT CONVERGED"
    if method.iterates and fit.efficient:
        return f"{method.title}, {state} after {int(fit.rounds)} rounds"
    if not fit.model.linear or fit.method.searches or fit.solver.bounds is not None:
        steps = int(fit.first.iterations) + (int(fit.final.iterations) if fit.efficient else 0)
        return f"{method.title}, {state} after {steps} iterations"
    return method.title


def _search(fitted: Fitted) -> dict[str, str]:
    bounds, starts, lines = fitted.settings.bounds, fitted.settings.starts, {}
    if fitted.settings.is_numerical:
        lines["Derivatives"] = "numerical, by secants over two standard errors; so the variance has no correction"
        if any(function.calls_python for function in arguments_of(fitted.specification.model, Traced)):
            lines["Derivatives"] += "; the function runs on the host"
    if bounds is not None:
        boxes = zip(fitted.about.names, *bounds, strict=True)
        lines["Bounds"] = "; ".join(f"{name} from {a:g} to {b:g}" for name, a, b in boxes if np.isfinite([a, b]).any())
    if starts is not None:
        lines["Starts"] = f"{len(starts)} in each step"
    return lines


def _moments(fitted: Fitted) -> str:
    settings = fitted.settings
    dependence = settings.dependence.describe(fitted.fit, fitted.groups)
    if not settings.dependence.is_robust:
        return dependence
    if settings.method.likelihood:
        return f"{dependence}; weighted by the implied probabilities"
    return f"{dependence}; {'centred' if settings.center else 'uncentred'}"


def _variance(fitted: Fitted) -> str:
    fit, covariance = fitted.fit, fitted.settings.covariance
    if fit.is_liml:
        return "homoskedastic, that of LIML as a k-class estimator"
    if covariance == "jackknife" and fit.model.sizes.size > MOST_REFITS:
        return "jackknife, by a Newton step for each cluster or row, or a refit where its leverage is high"
    is_sandwich = not fit.efficient and covariance not in ("doubly_corrected", "jackknife")
    return _COVARIANCES["sandwich" if is_sandwich else covariance]


def _factor(fitted: Fitted) -> str:
    if fitted.settings.covariance == "jackknife":
        return "no factor but the jackknife's own (G - 1) / G"
    if isinstance(fitted.law, SmallSample):
        return f"variance times {float(np.asarray(fitted.law.factor)):.4f}"
    if fitted.inference == "large_g":
        return "no factor"
    return fitted.settings.dependence.describe_fixed_g(fitted.groups, fitted.fit.efficient)[1]


def _inference(fitted: Fitted) -> str:
    kind = "large-G"
    if fitted.settings.inference != "large_g":
        kind = fitted.settings.dependence.describe_fixed_g(fitted.groups, fitted.fit.efficient)[0]
    if fitted.law is None:
        return f"{kind}; no reference distribution"
    test = fitted.run(_t_test, fitted.law, np.ones((), fitted.settings.dtype))
    return f"{kind}; p-values and intervals from the {law_name(test.distribution, degrees(test))} law"


def _t_test(law: Reference, one: Float[Array, ""]) -> Test:
    """Only its law's name and degrees of freedom."""
    return dataclasses.replace(t_tests(one, one, law), stat=None, pval=None)
