"""From a formula with instruments to its specification."""

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxgmm.frames.data import INTERCEPT, Columns, Table, observations
from jaxgmm.frames.fitting import Description, Input, Settings, Specification, Stage, check_order, on_rows
from jaxgmm.frames.formulas import (
    Evaluator,
    RowOrder,
    independent,
    note_endogenous_parts,
    report_dropped,
    split_instruments,
)
from jaxgmm.models import LinearIV


def specify(formula: str, table: Table, missing: str, settings: Settings) -> Specification:
    evaluator = Evaluator(table, row_order=RowOrder.of_clusters(table, settings.cluster))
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
    outside = np.array([name in exogenous for name in regressors.names], bool)
    notes += note_endogenous_parts(regressors.select(outside), regressors.select(~outside), rows.used)
    check_order(len(instruments.names), len(regressors.names))

    conventions = {
        "Endogenous": ", ".join(name for name in regressors.names if name not in exogenous) or "none",
        "Instruments": ", ".join(instruments.names),
        "First weight": "the inverse of Z'Z (two-stage least squares)",
    }
    title, labels = ("Linear GMM", outcome.names[0]), pd.DataFrame({"instrument": instruments.names})
    about = Description(*title, regressors.names, rows, len(labels), conventions, notes, moment_labels=labels)
    used = np.flatnonzero(rows.used)
    y, x, z = (Input(terms, used, terms is outcome, "repeated") for terms in (outcome, regressors, instruments))
    return Specification.of(on_rows(Stage(settings.dtype, LinearIV, y, x, z), len(used)), about, settings)


def _keep(columns: Columns, used: Bool[np.ndarray, " n"], exogenous: set[str]) -> Bool[np.ndarray, " k"]:
    """Of collinear columns, keep the intercept and the exogenous regressors first."""
    names, values = columns.names, columns.values[used]
    order = sorted(range(len(names)), key=lambda i: (names[i] != INTERCEPT, names[i] not in exogenous))
    return independent(values.T @ values, order)
