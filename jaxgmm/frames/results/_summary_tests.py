"""Run a summary's tests with little compiling.

Large-G p-values come from SciPy here, since JAX's take as long to compile as most statistics do.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float
from scipy.special import chdtrc, chdtri

from jaxgmm.core import Fit
from jaxgmm.frames.fitting import Fitted, check_level
from jaxgmm.inference import LargeG, Reference, Test, t_tests


def run_specification_test(fitted: Fitted, test: Callable[..., Test], *args: Any, **kwargs: Any) -> Test:
    fit = fitted.fit
    if fitted.settings.inference != "large_g":
        return fitted.run(test, fit, *args, **kwargs)
    return _with_large_g_pvalue(fitted.run(_without_pvalue, test, fit, *args, **kwargs))


def _without_pvalue(test: Callable[..., Test], fit: Fit, *args: Any, **kwargs: Any) -> Test:
    return dataclasses.replace(test(fit, *args, **kwargs), pval=None)


def _with_large_g_pvalue(test: Test) -> Test:
    stat = np.asarray(test.stat, float)
    pval = chdtrc(1, stat**2) if test.distribution == "normal" else chdtrc(test.df[0], np.maximum(stat, 0))
    return dataclasses.replace(test, pval=pval)


def coefficient_tests(fitted: Fitted, params: Any, variance: np.ndarray) -> tuple[np.ndarray, Test | None]:
    """Return the variance with the law's factor, and the t tests if they have a law."""
    if (law := fitted.law) is None:
        return variance, None
    if isinstance(law, LargeG):
        with np.errstate(divide="ignore", invalid="ignore"):  # a perfect fit
            return variance, _with_large_g_pvalue(Test(params / np.sqrt(np.diag(variance)), params, (), "normal"))
    return fitted.run(_coefficient_tests, params, variance, law)


def _coefficient_tests(params: Float[Array, " d"], cov: Float[Array, "d d"], law: Reference) -> tuple[Array, Test]:
    return cov * law.variance_factor, t_tests(params, cov.diagonal() ** 0.5, law)


def critical_value(fitted: Fitted, level: float) -> float:
    check_level(level)
    if isinstance(law := fitted.law, LargeG):
        return float(np.sqrt(chdtri(1, 1 - level)))
    return np.nan if law is None else float(fitted.run(type(law).critical_value, law, np.asarray(level)))
