"""The criterion as a function of one parameter, minimised over the others."""

from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core import EstimationError, efficient_fit, warn
from jaxgmm.frames.fitting._fit import Fitted
from jaxgmm.frames.results._estimates import check_term
from jaxgmm.inference import criterion_profile
from jaxgmm.runtime import on_device, to_host


def profile(fitted: Fitted, table: pd.DataFrame, term: str, values: Any) -> pd.DataFrame:
    names, dtype = fitted.about.names, fitted.settings.dtype
    check_term(term, names)
    if not fitted.converged:
        raise EstimationError("The fit did not converge, so there is no estimate to profile around.")
    if values is None:
        values = table.at[term, "estimate"] + table.at[term, "std_error"] * np.linspace(-4, 4, 41)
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
            "weakly identified. Do not trust its standard errors, and try starting there."
        )
        pval = np.where(lower, 1, pval)
    return pd.DataFrame({"criterion": criterion, "pval": pval}, pd.Index(values, name=term), dtype=float, copy=True)
