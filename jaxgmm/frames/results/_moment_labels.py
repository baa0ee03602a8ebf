"""A fit's moments, in order and by name, so that the user can group them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxgmm.core import Fit
from jaxgmm.frames.data._panel_index import PanelIndex
from jaxgmm.frames.fitting._fit import Fitted
from jaxgmm.frames.panels._styles import Group
from jaxgmm.models.linear import Column, DynamicPanel, moment_periods
from jaxgmm.runtime import to_host


def _means_and_use(fit: Fit) -> tuple[Float[Array, " m"], Bool[Array, " m"]]:
    return fit.moments.total(fit.params) / fit.moments.size, fit.model.active


def moment_table(fitted: Fitted) -> pd.DataFrame:
    """Return a row for each moment: what the front end knows of it, whether it is used, and its mean."""
    means, used = to_host(fitted.settings.dtype, _means_and_use, fitted.fit)
    table = pd.DataFrame({"used": np.array(used), "mean": np.array(means, float)})
    labels = fitted.about.moment_labels
    return (table if labels is None else pd.concat([labels, table], axis=1)).rename_axis("moment")


def panel_labels(model: DynamicPanel, groups: Sequence[Group], index: PanelIndex) -> pd.DataFrame:
    """Label the moments of a panel whose instrument blocks are `groups`."""
    periods = index.n_periods
    names = {period: index.period_name(period) for period in np.flatnonzero(np.bincount(index.period)).tolist()}

    def label(column: Column, row: int) -> tuple[str, int, str, str]:
        rows = column.rows
        equation = "level" if rows.start >= periods else "diff" if rows.stop <= periods else "both"
        period = names.get(row % periods, f"gap {row % periods}") if row >= 0 else "all"
        return groups[column.block].columns.names[column.variable], column.lag, equation, period

    labels = map(label, model.columns, np.asarray(moment_periods(model)).tolist())
    return pd.DataFrame(labels, columns=pd.Index(["instrument", "lag", "equation", "period"]))
