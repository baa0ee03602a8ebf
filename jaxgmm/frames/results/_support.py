"""What a fit rests on: the probability of each cluster, and the sensitivity to each moment."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxgmm.frames.fitting import Fitted


def label_probabilities(fitted: Fitted, values: Float[Array, " G"], unit: Hashable) -> pd.Series:
    """`unit` is the column of a panel's units, or None."""
    rows, labels = fitted.about.rows, fitted.groups.labels
    if labels is None and unit is not None:
        index, units = rows.groups(unit)
        labels = units[index]
    labels = rows.table.labels[rows.used] if labels is None else labels
    return pd.Series(fitted.groups.trim(values), labels, name="probability")


def label_sensitivity(fitted: Fitted, values: Float[Array, "d m"], moments: pd.DataFrame) -> pd.DataFrame:
    labels = moments.drop(columns=["used", "mean"])
    names = [", ".join(_parts(row)) for row in labels.astype(object).to_dict("records")]
    columns = pd.Index(names, name="moment") if labels.shape[1] and len(set(names)) == len(names) else moments.index
    table = pd.DataFrame(np.array(values, float), pd.Index(fitted.about.names), columns)
    return table.loc[:, moments["used"].to_numpy()]


def _parts(labels: dict[Hashable, Any]) -> Iterator[str]:
    """A number, such as a lag, is named by its column."""
    for column, label in labels.items():
        if pd.notna(label):
            yield label if isinstance(label, str) else f"{column} {label}"
