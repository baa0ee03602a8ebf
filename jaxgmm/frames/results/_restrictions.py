"""Wald, LM and QLR tests of a user's hypothesis."""

import math

import numpy as np
from jaxtyping import ArrayLike

from jaxgmm import inference
from jaxgmm.core import EstimationError
from jaxgmm.frames.fitting._fit import Fitted
from jaxgmm.frames.formulas._hypothesis import Hypothesis, Restrictions, read_hypothesis
from jaxgmm.frames.results._report import TestResult, labelled
from jaxgmm.inference import Reference, Test, reference
from jaxgmm.runtime import to_host

TESTS = {"Wald": inference.wald, "LM": inference.lm, "QLR": inference.qlr}


def read_restrictions(fitted: Fitted, name: str, hypothesis: Hypothesis, value: ArrayLike | None) -> Restrictions:
    restrictions = read_hypothesis(hypothesis, value, fitted.about.names, fitted.about.unravel)
    if name != "Wald" and not isinstance(restrictions.function, np.ndarray):
        raise ValueError(f"The {name} test takes linear restrictions, as text or a matrix. Use wald() for others.")
    return restrictions


def run_test(fitted: Fitted, name: str, restrictions: Restrictions, law: Reference) -> Test:
    """Run a test, and raise if it has no answer."""
    test = to_host(fitted.settings.dtype, TESTS[name], fitted.fit, *restrictions, inference=law)
    if math.isnan(test.pval):
        causes = ["the restrictions repeat or contradict each other"]
        if int(test.df[0]) >= fitted.n_clusters or int(test.df[-1]) < 1:
            causes = [f"{int(test.df[0])} restrictions are too many for {fitted.n_clusters} clusters"]
        elif callable(restrictions.function):
            causes.append("they have no finite, non-zero derivative at the estimate")
        elif name != "Wald" and (fitted.fit.estimator == "cue" or not fitted.fit.model.linear):
            causes.append("the restricted fit failed or found a lower minimum than the unrestricted one")
        raise EstimationError(f"The {name} test cannot be computed: {', or '.join(causes)}. Restate the hypothesis.")
    return test


def restriction_test(fitted: Fitted, name: str, hypothesis: Hypothesis, value: ArrayLike | None) -> TestResult:
    settings = fitted.settings
    law = fitted.law or to_host(settings.dtype, reference, fitted.fit, settings.inference)  # raises, with the reason
    test = run_test(fitted, name, read_restrictions(fitted, name, hypothesis, value), law)
    return labelled(name, test, "", "" if fitted.converged else "the fit did not converge")
