"""Labelled Ibragimov-Müller tests."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from jaxgmm import inference
from jaxgmm.core import EstimationError, Status
from jaxgmm.frames.data import show
from jaxgmm.frames.fitting import CAUSES, Fitted, read_count, read_seed
from jaxgmm.inference import GroupEstimates, Test
from jaxgmm.runtime import padded, seeded_key, size_class


def _estimates(fitted: Fitted, groups: Hashable) -> GroupEstimates:
    cluster, rows, labels = fitted.settings.cluster, fitted.about.rows, fitted.groups.labels
    if fitted.settings.is_correlated:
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
    count = None if index is None else size_class(len(labels))
    index = None if index is None else padded(index, fitted.fit.model.sizes.size)
    estimates = fitted.run(inference.by_group, fitted.fit, index, count, repeats=size_class(len(labels)))
    estimates = GroupEstimates(*(rows[: len(labels)] for rows in estimates))
    if (failed := np.flatnonzero(estimates.status)).size:
        raise EstimationError(
            f"The model cannot be estimated in {failed.size} of {len(labels)} groups on their own. In "
            f"{labels.name} = {show(labels[failed[0]])}, {CAUSES[Status(int(estimates.status[failed[0]]))]}. Use "
            "larger groups, fewer moments, or only variables that vary within every group."
        )
    return estimates


def ibragimov_muller(fitted: Fitted, groups: Hashable, value: ArrayLike) -> pd.DataFrame:
    params = _estimates(fitted, groups).params
    test = fitted.run(inference.ibragimov_muller, params, np.asarray(value, float))
    columns = {"estimate": params.mean(axis=0), "stat": test.stat, "df": int(test.df[0]), "pval": test.pval}
    return pd.DataFrame(columns, index=list(fitted.about.names))


def clustering_level(fitted: Fitted, groups: Hashable, draws: int, seed: int) -> pd.DataFrame:
    draws = read_count("draws", draws, 1)
    params, std_errors, _ = _estimates(fitted, groups)
    test = fitted.run(_level_test, params, std_errors, read_seed(seed), draws, repeats=draws)
    return pd.DataFrame({"stat": test.stat, "pval": test.pval}, index=list(fitted.about.names))


def _level_test(params: Float[Array, "G d"], std_errors: Float[Array, "G d"], seed: Array, draws: int) -> Test:
    return inference.clustering_level(params, std_errors, seeded_key(seed), draws=draws)
