"""The labelled results of this family."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxgmm.core import Fit
from jaxgmm.frames.results import Result


@dataclass(frozen=True, repr=False, eq=False)
class NonlinearIVResult(Result):
    """A fitted model of residuals and instruments."""

    _present: Mapping[Hashable, Bool[np.ndarray, " n"]] | None

    def residuals(self) -> pd.Series | pd.DataFrame:
        """Return the residuals of the rows used. A system has a column an equation, NaN in the rows that it lacks."""
        rows = self._fitted.about.rows
        labels = rows.table.labels[rows.used]
        values = np.array(self._fitted.run(_residuals, self._fit)[: len(labels)], float)
        if self._present is None:
            return pd.Series(values, labels, name="residual")
        columns = zip(self._present.items(), values.T, strict=True)
        return pd.DataFrame({name: np.where(present, errors, np.nan) for (name, present), errors in columns}, labels)


def _residuals(fit: Fit) -> Float[Array, "n ..."]:
    return fit.model.residuals(fit.params)
