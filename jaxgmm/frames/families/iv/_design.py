"""From a formula with instruments to its specification."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxgmm.core import Effects, Model
from jaxgmm.frames.data import Columns, Rows, Table, Variation
from jaxgmm.frames.families.iv._effects import absorbing, described, unabsorbed
from jaxgmm.frames.fitting import (
    Absorbed,
    Description,
    Input,
    Settings,
    Specification,
    Stage,
    Weights,
    check_order,
    on_rows,
    unlabelled,
    weighted_observations,
)
from jaxgmm.frames.formulas import Evaluator, Identified, identify, note_endogenous_parts, split_instruments
from jaxgmm.models.linear import AbsorbedIV, LinearIV


@dataclass(frozen=True)
class IVDesign:
    """An equation on the rows that it uses."""

    outcome: Columns
    regressors: Columns
    instruments: Columns
    rows: Rows
    weights: Weights | None
    absorbed: Absorbed | None
    terms: Columns | None = None
    """In chunks, the distinct regressors and instruments."""

    def identify(self, terms: Columns, preferred: Collection[str]) -> Identified:
        net = self.absorbed.net(terms) if self.absorbed else terms
        return identify(net, Variation.of(self.rows), self.rows.table, preferred, self.terms)

    def specify(self, found: Identified, settings: Settings, notes: Sequence[str] = ()) -> Specification:
        """`found` judges the instruments, which are those that it keeps."""
        regressors, instruments, rows = self.regressors, self.instruments, self.rows
        check_order(len(instruments.names), len(regressors.names))
        exogenous = set(regressors.names) & set(instruments.names)
        conventions = {
            "Endogenous": ", ".join(name for name in regressors.names if name not in exogenous) or "none",
            "Instruments": ", ".join(instruments.names),
            "First weight": "the inverse of Z'Z (two-stage least squares)",
        }
        if (basis := rotation(found, settings)) is not None:
            conventions["Instruments"] += "; orthogonalised"
        title, labels = ("Linear GMM", self.outcome.names[0]), pd.DataFrame({"instrument": instruments.names})
        details = {"moment_labels": labels, "weights": self.weights, "moment_basis": basis, "exogenous": exogenous}
        about = Description(*title, regressors.names, rows, len(labels), conventions, notes, **details)
        used, terms = np.flatnonzero(rows.used), (self.outcome, regressors, instruments)
        if self.absorbed is None:
            inputs = (Input(columns, used, columns is self.outcome, "repeated") for columns in terms)
            model = Stage(settings.dtype, _model, *inputs, basis)
        else:
            about = described(about, self.absorbed, settings)
            places, inflation = map(self.absorbed.places, terms), about.nobs / (about.nobs - self.absorbed.rank)
            is_nested = self.absorbed.is_nested(settings.dependence.clusters)
            shared = None if is_nested else (self.absorbed.effects, self.absorbed.shares)
            arguments = self.absorbed.stage, *places, basis, np.asarray(inflation), shared
            model = Stage(settings.dtype, _net_model, *arguments)
        model = on_rows(model, rows.used)
        model = self.weights.apply(model, rows) if self.weights else model
        return Specification.of(rows.table.gathered(model, rows, self.weights, settings), about, settings)


def specify(
    formula: str, table: Table, absorb: Sequence[Hashable], missing: str, settings: Settings
) -> tuple[Specification, IVDesign]:
    evaluator = Evaluator.of(table, settings.cluster)
    structural, first_stage, endogenous = split_instruments(evaluator.prepare(formula))
    outcome, regressors = evaluator.equation(structural)
    instruments = evaluator.terms(first_stage)
    if both := set(evaluator.terms(endogenous).without_intercept().names) & set(instruments.names):
        raise ValueError(f"{both.pop()} is both endogenous and an instrument. Name it only before the ~ in brackets.")
    terms = outcome, regressors, instruments
    exclusions = [reason for columns in terms for reason in columns.exclusions()]
    rows, weights = weighted_observations(table, [*exclusions, *unlabelled(table, absorb)], missing, settings, terms)
    absorbed, notes = None, []
    if absorb:
        regressors, instruments = regressors.without_intercept(), instruments.without_intercept()
        absorbed, weights, notes = absorbing(absorb, outcome.join(regressors, instruments), rows, weights, settings)
        regressors, instruments, dropped = unabsorbed(absorbed, outcome, regressors, instruments)
        rows, notes = absorbed.rows, notes + dropped

    excluded = [name not in regressors.names for name in instruments.names]
    distinct = regressors.join(instruments.select(excluded)) if table.is_chunk else None
    design = IVDesign(outcome, regressors, instruments, rows, weights, absorbed, distinct)
    exogenous, effects = set(regressors.names) & set(instruments.names), " and the effects" if absorb else ""
    found = design.identify(regressors, exogenous)
    notes, regressors = notes + found.notes(f"regressors{effects}"), regressors.select(found.keep)
    dropped = exogenous - set(regressors.names)
    instruments = instruments.select([name not in dropped for name in instruments.names])
    found = design.identify(instruments, exogenous)
    notes += found.notes(f"instruments{effects}", besides=exogenous)
    outside = np.array([name in exogenous for name in regressors.names], bool)
    notes += table.once(
        "made from", lambda: note_endogenous_parts(regressors.select(outside), regressors.select(~outside), rows.used)
    )
    design = IVDesign(outcome, regressors, instruments.select(found.keep), rows, weights, absorbed, distinct)
    return design.specify(found, settings, notes), design


def rotation(found: Identified, settings: Settings) -> Float[np.ndarray, "m m"] | None:
    return None if settings.dependence.chooses_bandwidth else found.rotation(settings.dtype)


def _model(y: Array, x: Array, z: Array, basis: Float[Array, "m m"] | None) -> LinearIV:
    return LinearIV(y, x, z if basis is None else z @ basis)


def _net_model(
    net: Float[Array, "n k"],
    outcome: tuple[int, ...],
    regressors: tuple[int, ...],
    instruments: tuple[int, ...],
    basis: Float[Array, "m m"] | None,
    inflation: Float[Array, ""],
    shared: tuple[Effects, Float[Array, " n"]] | None,
) -> Model:
    y, x, z = (net[:, np.array(places)] for places in (outcome, regressors, instruments))
    return AbsorbedIV(y[:, 0], x, z if basis is None else z @ basis, inflation, shared)
