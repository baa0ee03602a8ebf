"""Moments that are smooth, but not at the scale of the standard errors, as under too sharp a sigmoid.

Their slope at the estimate rests on the few rows that happen to lie in the bend, and so do the standard errors. Let δ_j
be the columns of a root of the variance, and φ_j(t) the coordinate along δ_j of P s(θ̂ + t δ_j), so that φ_j′(0) = 1.
The moments are too sharp if the secant of φ_j over two standard errors is far from 1, and φ_j′ is ragged there. That of
a model which is merely curved follows a low polynomial.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxgmm.core import Fit, Moments
from jaxgmm.runtime import to_host

_NODES = np.linspace(-2, 2, 9)  # standard errors
_RATIO = 1.3  # between secant and slope, either way, from which they disagree
_RAGGED = 0.1  # of the slopes' mean size: their spread around a cubic


def find_sharpness(fit: Fit, names: Sequence[str], dtype: str) -> str:
    """Describe the first direction in which the moments are too sharp, if there is any."""
    theta, cov = np.asarray(fit.final.params, float), np.asarray(fit.unmasked_cov, float)
    errors = np.sqrt(np.nan_to_num(np.diag(cov)).clip(0))
    if not (free := np.flatnonzero((errors > 0) & (errors < np.inf))).size:
        return ""
    correlations = np.nan_to_num(cov[np.ix_(free, free)] / np.outer(errors[free], errors[free]))
    values, vectors = np.linalg.eigh(correlations)
    roots, axes = np.sqrt(values.clip(1e-12)), np.zeros((len(free), len(theta)))
    axes[:, free] = (vectors * roots) @ vectors.T * errors[free]
    duals = np.zeros_like(axes)
    duals[:, free] = (vectors / roots) @ vectors.T / errors[free]

    def along(at: int, nodes: np.ndarray) -> np.ndarray:
        points = theta + np.outer(nodes, axes[at])
        return points if fit.solver.bounds is None else points.clip(*fit.solver.bounds)

    # Values alone cost little to compile, and clear nearly every fit.
    ends = np.stack([along(at, _NODES[[0, -1]]) for at in range(len(free))])
    totals, projection = to_host(dtype, _totals, fit, ends.reshape(-1, len(theta)).astype(dtype))
    combinations, rises, runs = duals @ projection, totals[1::2] - totals[::2], ends[:, 1] - ends[:, 0]
    with np.errstate(all="ignore"):
        secants = (combinations * rises).sum(axis=1) / (duals * runs).sum(axis=1)
    for at in np.flatnonzero((secants > _RATIO) | (secants < 1 / _RATIO)).tolist():
        points = along(at, _NODES).astype(dtype)
        slopes = to_host(dtype, _slopes, fit.moments, points, axes[at].astype(dtype)) @ combinations[at]
        if np.isfinite(slopes).all() and _raggedness(slopes) > _RAGGED:
            return (
                f"The moments are not smooth at the scale of the standard errors: as {names[free[at]]} moves by two of "
                f"them, their mean slope is {secants[at]:.2g} times that at the estimate"
            )
    return ""


def _raggedness(slopes: Float[np.ndarray, " nodes"]) -> float:
    return np.std(slopes - np.polyval(np.polyfit(_NODES, slopes, 3), _NODES)) / np.abs(slopes).mean()


def _totals(fit: Fit, points: Float[Array, "k d"]) -> tuple[Float[Array, "k m"], Float[Array, "d m"]]:
    """Return s at each point, and P."""
    return jax.lax.map(fit.moments.total, points), fit.final.projection


def _slopes(moments: Moments, points: Float[Array, "k d"], axis: Float[Array, " d"]) -> Float[Array, "k m"]:
    return jax.lax.map(lambda point: jax.jvp(moments.total, (point,), (axis,))[1], points)
