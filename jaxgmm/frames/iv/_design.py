"""From a formula with instruments to its specification."""

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxgmm.frames.data import Table, Variation
from jaxgmm.frames.fitting import (
    Description,
    Input,
    Settings,
    Specification,
    Stage,
    check_order,
    on_rows,
    weighted_observations,
)
from jaxgmm.frames.formulas import (
    Evaluator,
    RowOrder,
    identify,
    note_endogenous_parts,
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
    rows, weights = weighted_observations(table, exclusions, missing, settings)

    exogenous = set(regressors.names) & set(instruments.names)
    variation = Variation.of(rows)
    found = identify(regressors, variation, table, exogenous)
    notes, regressors = found.notes(), regressors.select(found.keep)
    dropped = exogenous - set(regressors.names)
    instruments = instruments.select([name not in dropped for name in instruments.names])
    found = identify(instruments, variation, table, exogenous)
    notes += found.notes("instruments", besides=exogenous)
    instruments = instruments.select(found.keep)
    outside = np.array([name in exogenous for name in regressors.names], bool)
    notes += note_endogenous_parts(regressors.select(outside), regressors.select(~outside), rows.used)
    check_order(len(instruments.names), len(regressors.names))

    conventions = {
        "Endogenous": ", ".join(name for name in regressors.names if name not in exogenous) or "none",
        "Instruments": ", ".join(instruments.names),
        "First weight": "the inverse of Z'Z (two-stage least squares)",
    }
    if (basis := None if settings.chooses_bandwidth else found.rotation(settings.dtype)) is not None:
        conventions["Instruments"] += "; orthogonalised"
    title, labels = ("Linear GMM", outcome.names[0]), pd.DataFrame({"instrument": instruments.names})
    about = Description(
        *title, regressors.names, rows, len(labels), conventions, notes, moment_labels=labels, weights=weights
    )
    used = np.flatnonzero(rows.used)
    y, x, z = (Input(terms, used, terms is outcome, "repeated") for terms in (outcome, regressors, instruments))
    model = on_rows(Stage(settings.dtype, _model, y, x, z, basis), len(used))
    return Specification.of(weights.apply(model, rows) if weights else model, about, settings)


def _model(y: Array, x: Array, z: Array, basis: Float[Array, "m m"] | None) -> LinearIV:
    return LinearIV(y, x, z if basis is None else z @ basis)
