"""Wald, LM and QLR tests of a user's hypothesis, and the profile of the criterion over one parameter."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from jaxgmm import inference
from jaxgmm.core import EstimationError, Fit, efficient_fit, warn
from jaxgmm.frames.fitting import Fitted
from jaxgmm.frames.results.subspaces import check_free
from jaxgmm.inference import Hypothesis, Reference, Test, criterion_profile

_PROFILE_POINTS = 41
TESTS = {"Wald": inference.wald, "LM": inference.lm, "QLR": inference.qlr}


def check_answered(numbers: Any, name: str, hypothesis: Hypothesis, value: ArrayLike | None, test: Test) -> None:
    """Raise if a result's test has no answer. `numbers` are its `Refit`."""
    fitted = numbers._fitted
    if math.isnan(test.pval):
        causes = ["the restrictions repeat or contradict each other"]
        if int(test.df[0]) >= fitted.groups.count or int(test.df[-1]) < 1:
            causes = [f"{int(test.df[0])} restrictions are too many for {fitted.groups.count} clusters"]
        elif np.isnan(fitted.fit.unmasked_cov).any():
            causes = ["part of the variance is withheld, being zero or meaningless by construction"]
        elif (repair := fitted.fit.moments.dependence.repair) and repair.eigenvalues:
            causes.append("the repaired variance is singular in their direction")
        elif callable(numbers._on_all(hypothesis, value).function):
            causes.append("they have no finite, non-zero derivative at the estimate")
        elif name != "Wald" and (fitted.fit.method.searches or not fitted.fit.model.linear):
            causes.append("the restricted fit failed or found a lower minimum than the unrestricted one")
        if fitted.fit.solver.bounds is not None:
            causes.append("they involve a parameter on its bound" if name == "Wald" else "they break the bounds")
        raise EstimationError(f"The {name} test cannot be computed: {', or '.join(causes)}. Restate the hypothesis.")


class Profile(NamedTuple):
    values: Float[Array, " n"]
    criterion: Float[Array, " n"]
    pval: Float[Array, " n"]


def profile(fitted: Fitted, term: str, values: Any, errors: Mapping[str, Array]) -> Profile:
    """By default the values reach four of the `errors` either side."""
    names = fitted.about.names
    check_free(term, fitted.about)
    if values is not None:
        is_traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) and fitted.is_refit
        values = jnp.atleast_1d(jnp.asarray(values)) if is_traced else np.atleast_1d(np.asarray(values, float))
        if values.ndim != 1 or not values.size or not (is_traced or np.isfinite(values).all()):
            raise ValueError(f"values must be a list of finite values of {term}.")
    arguments = np.asarray(names.index(term)), values, errors[term], fitted.law, not fitted.about.surplus
    return fitted.run(_profile, fitted.fit, *arguments, repeats=_PROFILE_POINTS if values is None else len(values))


def _profile(fit: Fit, at: Array, values: Array | None, error: Array, law: Reference | None, exact: bool) -> Profile:
    dtype = fit.params.dtype
    if values is None:
        values = fit.params[at] + error * jnp.linspace(-4, 4, _PROFILE_POINTS, dtype=dtype)
        values = jnp.clip(values, *(side[at] for side in fit.solver.limits(fit.params)))
    fit = efficient_fit(fit) if exact else fit  # the same estimate
    row = (jnp.arange(fit.params.size) == at)[None].astype(dtype)
    return Profile(values, *criterion_profile(fit, row, values.astype(dtype), law if fit.efficient else None))


def label_profile(fitted: Fitted, term: str, found: Profile, is_default: bool) -> pd.DataFrame:
    values, criterion, pval = (np.array(column, float) for column in found)
    if is_default:
        if np.isnan(values).any():
            raise ValueError(
                f"{term} has no standard error to set the range: it is withheld, or on a bound. Give values."
            )
        distinct = np.unique(values, return_index=True)[1] if fitted.fit.solver.bounds is not None else slice(None)
        values, criterion, pval = values[distinct], criterion[distinct], pval[distinct]
    if failed := np.isnan(criterion).sum():
        warn(f"The other parameters could not be fitted at {failed} of {len(values)} values of {term}, which get NaN.")
    has_law = fitted.law is not None and (fitted.fit.efficient or not fitted.about.surplus)
    if has_law and (lower := np.isnan(pval) & ~np.isnan(criterion)).any():
        best = values[np.nanargmin(criterion)]
        warn(
            f"The estimate is only a local minimum: the criterion is lower at {term} = {best:.4g}. The model may be "
            "weakly identified. Do not trust its standard errors: report confidence_set(), and try starting there."
        )
        pval = np.where(lower, 1, pval)
    return pd.DataFrame({"criterion": criterion, "pval": pval}, pd.Index(values, name=term))
