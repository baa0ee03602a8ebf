"""The labelled result of linear instrumental variables."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxgmm.core import Fit
from jaxgmm.frames.fitting import unweighted
from jaxgmm.frames.results import LinearResult, NewRows


class IVResult(LinearResult):
    """A fitted linear IV model."""

    def residuals(self) -> pd.Series:
        """Return y − x'θ for the rows used, under the data's own labels."""
        return self._on_rows(self._fitted.run(_outcome_and_residuals, self._fit)[1], "residual")

    def fitted_values(self) -> pd.Series:
        """Return x'θ for the rows used."""
        return self._on_rows(np.subtract(*self._fitted.run(_outcome_and_residuals, self._fit)), "fitted")

    def predict(self, data: Any = None) -> pd.Series:
        """Return x'θ for each row of `data`, by default the fit's own; NaN where a regressor is missing."""
        rows = NewRows.read(self._origin, data)
        return rows.labelled(rows.linear_index(self.params))

    def _on_rows(self, values: np.ndarray, name: str) -> pd.Series:
        rows = self._fitted.about.rows
        return pd.Series(np.array(values[: rows.used.sum()], float), index=rows.table.labels[rows.used], name=name)


def _outcome_and_residuals(fit: Fit) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    model = unweighted(fit.model)
    return model.residuals(0 * fit.params), model.residuals(fit.params)
