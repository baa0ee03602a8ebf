"""Labelled Ibragimov-Müller tests."""

from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxgmm import inference
from jaxgmm.core import EstimationError, Fit, Status
from jaxgmm.frames.data import show
from jaxgmm.frames.fitting import CAUSES, Fitted, Sized, read_count, read_key
from jaxgmm.inference import GroupEstimates, mean_test, spread_test
from jaxgmm.runtime import is_tracing, key_of, padded

Columns = dict[str, Float[Array, " d"]]


def _estimates(fitted: Fitted, groups: Hashable) -> tuple[GroupEstimates, Bool[Array, " G"]]:
    """Also mark the groups that have rows. For a result, a group that fails is an error."""
    cluster, rows, labels = fitted.settings.cluster, fitted.about.rows, fitted.groups.labels
    if not (fitted.fit.moments.dependence.is_divisible and fitted.settings.dependence.is_divisible):
        raise ValueError("This test needs independent groups. Fit without hac or two-way clusters, and name groups=.")
    index = None
    if groups is not None and groups != cluster:
        index, labels = rows.groups(groups)
        if cluster is not None:
            pairs = np.unique(np.column_stack([rows.groups(cluster)[0], index]), axis=0)
            if len(pairs) > fitted.groups.count:
                raise ValueError(f"Each cluster in {cluster!r} must lie within one group in {groups!r}.")
            index = pairs[:, 1]
    if labels is None or len(labels) < 2:
        raise ValueError("This test needs at least two groups. Name their column as groups=.")
    count = Sized.count(len(labels))
    wider = () if index is None else (padded(index, fitted.fit.model.sizes.size), count)
    estimates, present = fitted.run(_by_group, fitted.fit, *wider, repeats=count.value)
    if not fitted.is_refit and (failed := np.flatnonzero(estimates.status[: len(labels)])).size:
        raise EstimationError(
            f"The model cannot be estimated in {failed.size} of {len(labels)} groups on their own. In "
            f"{labels.name} = {show(labels[failed[0]])}, {CAUSES[Status(int(estimates.status[failed[0]]))]}. Use "
            "larger groups, fewer moments, or only variables that vary within every group."
        )
    return estimates, present


def _by_group(
    fit: Fit, index: Int[Array, " n"] | None = None, count: int | None = None
) -> tuple[GroupEstimates, Bool[Array, " G"]]:
    sizes = fit.model.sizes if index is None else jax.ops.segment_sum(fit.model.sizes, index, count)
    return inference.by_group(fit, index, count), sizes > 0


def ibragimov_muller(fitted: Fitted, groups: Hashable, value: ArrayLike) -> Columns:
    estimates, present = _estimates(fitted, groups)
    value = value if is_tracing(value) and fitted.is_refit else np.asarray(value, float)
    return fitted.run(_mean_test, estimates.params, present, value)


def _mean_test(params: Float[Array, "G d"], present: Bool[Array, " G"], value: ArrayLike) -> Columns:
    mean, test = mean_test(params, present, jnp.asarray(value, params.dtype))
    return {"estimate": mean, "stat": test.stat, "df": jnp.full(mean.size, present.sum() - 1), "pval": test.pval}


def clustering_level(fitted: Fitted, groups: Hashable, draws: int, seed: int | PRNGKeyArray) -> Columns:
    draws, key = read_count("draws", draws, 1), read_key(seed)
    return fitted.run(_spread_test, *_estimates(fitted, groups), key, draws, repeats=draws)


def _spread_test(estimates: GroupEstimates, present: Bool[Array, " G"], key: Array, draws: int) -> Columns:
    test = spread_test(estimates.params, estimates.std_errors, present, key_of(key), draws)
    return {"stat": test.stat, "pval": test.pval}
