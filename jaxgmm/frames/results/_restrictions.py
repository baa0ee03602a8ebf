"""Wald, LM and QLR tests of a user's hypothesis, and the profile of the criterion over one parameter."""

import math
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from jaxgmm import inference
from jaxgmm.core import LIKELIHOODS, EstimationError, efficient_fit, warn
from jaxgmm.frames.fitting import Fitted
from jaxgmm.frames.formulas import Hypothesis, Restrictions, read_hypothesis
from jaxgmm.frames.results._estimates import check_term
from jaxgmm.frames.results._report import TestResult, labelled
from jaxgmm.inference import Reference, Test, criterion_profile, reference
from jaxgmm.runtime import on_device, to_host

TESTS = {"Wald": inference.wald, "LM": inference.lm, "QLR": inference.qlr}


def read_restrictions(fitted: Fitted, name: str, hypothesis: Hypothesis, value: ArrayLike | None) -> Restrictions:
    restrictions = read_hypothesis(hypothesis, value, fitted.about.names, fitted.about.unravel)
    if name != "Wald":
        inference.check_linear(name, restrictions.function)
    return restrictions


def run_test(fitted: Fitted, name: str, restrictions: Restrictions, law: Reference) -> Test:
    """Run a test, and raise if it has no answer."""
    test = fitted.run(TESTS[name], fitted.fit, *restrictions, inference=law)
    if math.isnan(test.pval):
        causes = ["the restrictions repeat or contradict each other"]
        if int(test.df[0]) >= fitted.groups.count or int(test.df[-1]) < 1:
            causes = [f"{int(test.df[0])} restrictions are too many for {fitted.groups.count} clusters"]
        elif np.isnan(fitted.fit.unmasked_cov).any():
            causes = ["part of the variance is withheld, being zero or meaningless by construction"]
        elif getattr(fitted.fit.moments.dependence, "clipped", 0):
            causes.append("the repaired two-way variance is singular in their direction")
        elif callable(restrictions.function):
            causes.append("they have no finite, non-zero derivative at the estimate")
        elif name != "Wald" and (fitted.fit.estimator in ("cue", *LIKELIHOODS) or not fitted.fit.model.linear):
            causes.append("the restricted fit failed or found a lower minimum than the unrestricted one")
        if fitted.fit.solver.bounds is not None:
            causes.append("they involve a parameter on its bound" if name == "Wald" else "they break the bounds")
        raise EstimationError(f"The {name} test cannot be computed: {', or '.join(causes)}. Restate the hypothesis.")
    return test


def restriction_test(fitted: Fitted, name: str, hypothesis: Hypothesis, value: ArrayLike | None) -> TestResult:
    settings = fitted.settings
    law = fitted.law or to_host(settings.dtype, reference, fitted.fit, settings.inference)  # raises, with the reason
    test = run_test(fitted, name, read_restrictions(fitted, name, hypothesis, value), law)
    return labelled(name, test, "", "" if fitted.converged else "the fit did not converge")


def profile(fitted: Fitted, table: pd.DataFrame, term: str, values: Any) -> pd.DataFrame:
    names, dtype = fitted.about.names, fitted.settings.dtype
    check_term(term, names)
    if not fitted.converged:
        raise EstimationError("The fit did not converge, so there is no estimate to profile around.")
    if values is None:
        values = table.at[term, "estimate"] + table.at[term, "std_error"] * np.linspace(-4, 4, 41)
        if np.isnan(values).any():
            raise ValueError(
                f"{term} has no standard error to set the range: it is withheld, or on a bound. Give values."
            )
        if (bounds := fitted.fit.solver.bounds) is not None:
            values = np.unique(np.clip(values, *np.asarray(bounds)[:, names.index(term)]))
    values = np.atleast_1d(np.asarray(values, float))
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ValueError(f"values must be a list of finite values of {term}.")

    fit = fitted.fit if fitted.about.surplus else on_device(dtype, efficient_fit, fitted.fit)  # the same estimate
    law = fitted.law if fit.efficient else None
    row = np.eye(len(names))[[names.index(term)]]
    criterion, pval = to_host(dtype, criterion_profile, fit, row, values, law, repeats=len(values))
    if failed := np.isnan(criterion).sum():
        warn(f"The other parameters could not be fitted at {failed} of {len(values)} values of {term}, which get NaN.")
    if law is not None and (lower := np.isnan(pval) & ~np.isnan(criterion)).any():
        best = values[np.nanargmin(criterion)]
        warn(
            f"The estimate is only a local minimum: the criterion is lower at {term} = {best:.4g}. The model may be "
            "weakly identified. Do not trust its standard errors: report confidence_set(), and try starting there."
        )
        pval = np.where(lower, 1, pval)
    return pd.DataFrame({"criterion": criterion, "pval": pval}, pd.Index(values, name=term), dtype=float, copy=True)
