"""Separation: a direction in which the likelihood rises for ever, by fitting some zeros ever more closely.

It exists if some z'v, with z = ∂log μ/∂θ, takes one value at all of a unit's positive counts, is never above
that at the unit's zeros, and is somewhere below it. For an exponential mean that is also the only way for
the estimate not to exist.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse
from scipy.linalg import eigh

from jaxgmm.frames.data import Table, noted
from jaxgmm.frames.formulas import independent
from jaxgmm.models.poisson import PoissonPanel
from jaxgmm.runtime import to_host

_FLAT = 1e-9  # share of a direction's variation that lies among the positive counts
_TOLERANCE = 1e-8
_ROWS_PER_ROUND = 200
BY_EFFECTS = "the effects alone predict its count of zero exactly"

Labels = Int[np.ndarray, " n"]
Mask = Bool[np.ndarray, " n"]


class Separation(NamedTuple):
    signs: Float[np.ndarray, " d"]
    """The sign of each parameter's infinite limit, or 0."""
    cells: Bool[np.ndarray, "B W"]
    """The zeros that are fitted exactly."""


def find_separation(panel: PoissonPanel, theta: Float[Array, " d"]) -> Separation | None:
    """Usually the positive counts alone identify θ, which settles it. Otherwise a linear program does."""
    among_positive = to_host("float64", _gram, panel, theta, panel.outcome > 0, repeats=theta.size)
    if independent(among_positive, range(theta.size)).all():
        return None
    observed = np.isfinite(panel.offset)
    overall = to_host("float64", _gram, panel, theta, observed, repeats=theta.size)
    keep = independent(overall, range(theta.size))
    if not keep.any() or not np.isfinite(overall).all():
        return None
    shares, vectors = eigh(among_positive[np.ix_(keep, keep)], overall[np.ix_(keep, keep)])
    directions = np.zeros((theta.size, (shares < _FLAT).sum()))
    if not directions.size:
        return None
    directions[keep] = vectors[:, shares < _FLAT]
    gaps = to_host("float64", _gaps, panel, theta, directions)[:, observed].T
    scale = np.abs(gaps).max(axis=0)
    mixture = _nowhere_positive(gaps / scale)
    if mixture is None:
        return None
    cells = np.zeros_like(observed)
    cells[observed] = gaps @ (mixture / scale) < -100 * _TOLERANCE
    sizes = directions @ (mixture / scale) * np.sqrt(np.diag(overall))
    return Separation(np.sign(sizes) * (np.abs(sizes) > 1e-6 * np.abs(sizes).max()), cells)


def _gram(panel: PoissonPanel, theta: Float[Array, " d"], among: Bool[Array, "B W"]) -> Float[Array, "d d"]:
    return panel.gram(theta, among.astype(theta.dtype))


def _gaps(panel: PoissonPanel, theta: Float[Array, " d"], directions: Float[Array, "d r"]) -> Float[Array, "r B W"]:
    """Return z'v less its mean over the unit's positive counts, for each direction v."""
    _, slope = jax.linearize(panel.index, theta)
    return jax.lax.map(lambda v: panel.demean(slope(v), (panel.outcome > 0).astype(theta.dtype)), directions.T)


def _nowhere_positive(columns: Float[np.ndarray, "n r"]) -> Float[np.ndarray, " r"] | None:
    """Find a mixture of the columns that is ≤ 0 and not all zero. Rows enter the program as they are violated."""
    from scipy.optimize import linprog

    objective, binding = columns.sum(axis=0), np.zeros(len(columns), bool)
    while True:
        rows, options = columns[binding], {"primal_feasibility_tolerance": _TOLERANCE / 10}
        mixture = linprog(objective, A_ub=rows, b_ub=np.zeros(len(rows)), bounds=(-1, 1), options=options).x
        if mixture is None or (values := columns @ mixture).min() > -100 * _TOLERANCE:
            return None
        violated = np.flatnonzero((values > _TOLERANCE) & ~binding)
        if not violated.size:
            return mixture
        binding[violated[np.argsort(-values[violated])[:_ROWS_PER_ROUND]]] = True


def separated_by_effects(sets: Sequence[Labels], positive: Mask, used: Mask) -> Mask:
    """Mark the zeros at which some sum of effects is negative that is 0 at each positive count, and nowhere above."""
    separated, find = np.zeros_like(used), _on_no_cycle if len(sets) == 2 else _with_slack
    if (used & ~positive).any():
        separated[used] = find([labels[used] for labels in sets], positive[used])
    return separated


def _on_no_cycle(sets: Sequence[Labels], positive: Mask) -> Mask:
    """With effects a and −b, a zero asks for a ≤ b and a positive count for a = b. Only a cycle makes ≤ an equality."""
    from scipy.sparse.csgraph import connected_components

    first, second = sets[0], sets[1] + sets[0].max() + 1
    tails, heads = np.append(first, second[positive]), np.append(second, first[positive])
    links = sparse.coo_array((np.ones(len(tails), bool), (tails, heads)), (second.max() + 1,) * 2)
    component = connected_components(links, connection="strong")[1]
    return component[first] != component[second]


def _with_slack(sets: Sequence[Labels], positive: Mask) -> Mask:
    """Maximise Σ t, where t is from 0 to 1 at a zero and is 0 elsewhere, and each row's effects sum to at most −t."""
    from scipy.optimize import linprog

    n = len(positive)
    dummies = [sparse.csr_array((np.ones(n), (np.arange(n), labels))) for labels in sets]
    rows = sparse.csr_array(sparse.hstack([sparse.eye_array(n), *dummies]))
    width = n + sum(labels.max() + 1 for labels in sets)
    cost, bounds = np.zeros(width), np.tile([-np.inf, np.inf], (width, 1))
    cost[:n], bounds[:n] = -1, np.outer(~positive, [0, 1])
    found = linprog(cost, rows[~positive], np.zeros(n)[~positive], rows[positive], np.zeros(n)[positive], bounds)
    return found.x[:n] > 0.5 if found.success else np.zeros(n, bool)


def note_separated(table: Table, separated: Mask) -> list[str]:
    if not separated.any():
        return []
    return noted(
        f"The effects alone predict a zero count exactly in {separated.sum():,} of the rows, the first being "
        f"{table.row(separated)}. Those rows say nothing about the parameters and are dropped."
    )
