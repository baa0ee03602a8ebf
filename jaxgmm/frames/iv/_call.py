"""Linear instrumental variables from a formula."""

from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxgmm.core import Fit
from jaxgmm.frames.data._columns import INTERCEPT, Columns
from jaxgmm.frames.data._rows import observations
from jaxgmm.frames.data._table import Table
from jaxgmm.frames.fitting._fit import Description, check_order, fit_model
from jaxgmm.frames.fitting._options import Options, Settings
from jaxgmm.frames.formulas._collinearity import independent, report_dropped
from jaxgmm.frames.formulas._evaluator import Evaluator
from jaxgmm.frames.formulas._syntax import split_instruments
from jaxgmm.frames.results._linear import LinearResult
from jaxgmm.frames.results._prediction import NewRows
from jaxgmm.frames.results._storage import recorded
from jaxgmm.models import LinearIV
from jaxgmm.runtime import on_device


class IVResult(LinearResult):
    """A fitted linear IV model."""

    def residuals(self) -> pd.Series:
        """Return y − x'θ for the rows used, under the data's own labels."""
        return self._on_rows(self._run(_outcome_and_residuals, self._fit)[1], "residual")

    def fitted_values(self) -> pd.Series:
        """Return x'θ for the rows used."""
        return self._on_rows(np.subtract(*self._run(_outcome_and_residuals, self._fit)), "fitted")

    def predict(self, data: Any = None) -> pd.Series:
        """Return x'θ for each row of `data`, by default the fit's own; NaN where a regressor is missing."""
        rows = NewRows.read(self._origin, data)
        return rows.labelled(rows.linear_index(self.params))

    def _on_rows(self, values: np.ndarray, name: str) -> pd.Series:
        rows = self._fitted.about.rows
        return pd.Series(np.array(values, float), index=rows.table.labels[rows.used], name=name)


def _outcome_and_residuals(fit: Fit) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    return fit.model.residuals(0 * fit.params), fit.model.residuals(fit.params)


@recorded
def iv(formula: str, data: Any, *, missing: Literal["raise", "drop"] = "raise", **options: Unpack[Options]) -> IVResult:
    """Fit a linear model by GMM, with two-stage least squares as the first step.

    Args:
        formula: such as "lwage ~ exper + [educ ~ motheduc + fatheduc]". The brackets hold the endogenous
            regressors and their excluded instruments; without them this is least squares. "0 +" removes the
            intercept.
        data: a pandas or Polars frame, or a dict of arrays.
        missing: "drop" leaves out incomplete rows, with a warning.
        **options: estimator, covariance, cluster, hac_lags, inference, center, small_sample, optimizer,
            tolerance, max_iterations, max_rounds and dtype; see docs/estimation.md.
    """
    settings, table = Settings.read(options, linear=True), Table.of(data)
    evaluator = Evaluator(table)
    structural, first_stage, endogenous = split_instruments(evaluator.prepare(formula))
    outcome, regressors = evaluator.equation(structural)
    instruments = evaluator.terms(first_stage)
    if both := set(evaluator.terms(endogenous).without_intercept().names) & set(instruments.names):
        raise ValueError(f"{both.pop()} is both endogenous and an instrument. Name it only before the ~ in brackets.")
    exclusions = [reason for columns in (outcome, regressors, instruments) for reason in columns.exclusions()]
    rows = observations(table, exclusions, missing, hac=bool(settings.hac_lags))

    exogenous = set(regressors.names) & set(instruments.names)
    keep_x = _keep(regressors, rows.used, exogenous)
    notes = report_dropped(regressors.names, keep_x, "regressors")
    dropped = exogenous - set(regressors.select(keep_x).names)
    regressors = regressors.select(keep_x)
    instruments = instruments.select([name not in dropped for name in instruments.names])
    keep_z = _keep(instruments, rows.used, exogenous)
    notes += report_dropped(instruments.names, keep_z, "instruments")
    instruments = instruments.select(keep_z)
    check_order(len(instruments.names), len(regressors.names))

    conventions = {
        "Endogenous": ", ".join(name for name in regressors.names if name not in exogenous) or "none",
        "Instruments": ", ".join(instruments.names),
        "First weight": "the inverse of Z'Z (two-stage least squares)",
    }
    title, labels = ("Linear GMM", outcome.names[0]), pd.DataFrame({"instrument": instruments.names})
    about = Description(*title, regressors.names, rows, len(labels), conventions, notes, moment_labels=labels)
    y, x, z = (columns.values[rows.used] for columns in (outcome, regressors, instruments))
    return IVResult(fit_model(on_device(settings.dtype, LinearIV, y[:, 0], x, z), about, settings))


def _keep(columns: Columns, used: Bool[np.ndarray, " n"], exogenous: set[str]) -> Bool[np.ndarray, " k"]:
    """Of collinear columns, keep the intercept and the exogenous regressors first."""
    names, values = columns.names, columns.values[used]
    order = sorted(range(len(names)), key=lambda i: (names[i] != INTERCEPT, names[i] not in exogenous))
    return independent(values.T @ values, order)
