"""What absorbed effects change in linear IV: its rows, terms and degrees of freedom."""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np

from jaxgmm.core import EstimationError
from jaxgmm.frames.data import Columns, Rows, first_reason, noted, tally
from jaxgmm.frames.fitting import Absorbed, Description, Settings, Weights, check_order, fitted_exactly, read_levels

_SHORT = 10  # rows for each effect, below which unclustered robust errors are noticeably too small


def absorbing(
    names: Sequence[Hashable], terms: Columns, rows: Rows, weights: Weights | None, settings: Settings
) -> tuple[Absorbed, Weights | None, list[str]]:
    """Drop the rows that are alone in a level. Also return the weights of the others, and notes."""
    table, notes = rows.table, []
    levels = read_levels(table, names, rows.used)
    copied = dict.fromkeys(names, weights.values > 1) if weights and weights.frequency else {}
    if alone := fitted_exactly(levels, rows.used, copied):
        earlier = [(str(why), rows.reasons.codes == code) for code, why in enumerate(rows.reasons.categories)]
        reasons, lost = first_reason([*earlier, *alone], len(table)), tally(first_reason(alone, len(table)))
        if not (used := reasons.codes < 0).any():
            raise EstimationError(f"The effects fit every row exactly: {lost}. Absorb coarser ones.")
        rows = Rows(table, reasons, np.where(used, np.cumsum(used) - 1, -1))
        weights = weights and weights.on(rows)
        notes = [f"Rows that the effects fit exactly say nothing about the slopes and are dropped: {lost}."]
        if settings.dependence.follows_row_order:
            notes = noted(f"{notes[0]} The HAC covariance treats the remaining rows as consecutive.")
    distinct = terms.take([terms.names.index(name) for name in dict.fromkeys(terms.names)])
    return Absorbed(levels, rows, distinct, weights.values if weights else None), weights, notes


def unabsorbed(
    absorbed: Absorbed, outcome: Columns, regressors: Columns, instruments: Columns
) -> tuple[Columns, Columns, list[str]]:
    """Return the regressors and instruments that the effects do not explain, and notes."""
    check_order(len(instruments.names), len(regressors.names))
    if outcome.names[0] in absorbed.explained:
        raise EstimationError(f"The effects of {absorbed} explain all of the outcome {outcome.names[0]}. Absorb fewer.")
    if set(regressors.names) <= set(absorbed.explained):
        raise EstimationError(
            f"The effects of {absorbed} absorb every regressor: {', '.join(regressors.names)}. Add one that varies "
            "within them, or absorb fewer."
        )
    varying, notes = absorbed.unexplained(regressors)
    instruments, more = absorbed.unexplained(instruments, besides=regressors.names)
    check_order(len(instruments.names), len(varying.names))
    return varying, instruments, notes + more


def described(about: Description, absorbed: Absorbed, settings: Settings) -> Description:
    """Count the effects in the degrees of freedom."""
    kind = settings.dependence
    if about.nobs - absorbed.rank <= len(about.names):
        raise EstimationError(
            f"{about.nobs:,} rows are too few for {absorbed.rank:,} effects of {absorbed} and {len(about.names)} "
            "parameters. Absorb fewer."
        )
    notes = list(about.notes)
    if kind.is_robust and kind.is_independent and not kind.clusters and about.nobs < _SHORT * absorbed.rank:
        notes += noted(
            f"With {about.nobs / absorbed.rank:.1f} rows for each absorbed effect, robust errors that are not "
            f"clustered are biased (Stock and Watson 2008). Cluster by the effect with the most levels, of {absorbed}."
        )
    conventions = {**about.conventions, "Absorbed": absorbed.describe()}
    counts = {"effects": absorbed.rank, "absorbed": absorbed.beyond(kind.clusters)}
    return dataclasses.replace(about, conventions=conventions, notes=notes, **counts)
