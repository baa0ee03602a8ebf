"""Monte Carlo estimates and their standard errors. The first axis of a sample counts replications."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Sample = Float[np.ndarray, "replications ..."]
Vector = Float[np.ndarray, " replications"]


class MonteCarloEstimate(NamedTuple):
    """A summary of a simulation and its Monte Carlo standard error: floats, or arrays of one shape."""

    value: Any
    std_error: Any

    def __repr__(self) -> str:
        cells = list(map(_format, np.ravel(self.value).tolist(), np.ravel(self.std_error).tolist()))
        return np.array2string(np.reshape(cells, np.shape(self.value)), separator=", ", formatter={"all": str})


def _format(value: float, error: float) -> str:
    """Show the error to two digits, and the value to the same place."""
    if not 1e-9 < error < 1e9:
        return f"{value:.6g} ± {error:.2g}"
    places = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{places}f} ± {error:.{places}f}"


def _estimate(value: Any, error: Any) -> MonteCarloEstimate:
    return MonteCarloEstimate(*(float(x) if np.ndim(x) == 0 else x for x in (value, error)))


def mean(sample: Sample) -> MonteCarloEstimate:
    """The average, with error s/√n. Either is NaN if the sample is too small for it."""
    n, unknown = len(sample), np.full(sample.shape[1:], np.nan)
    error = sample.std(axis=0, ddof=1) / math.sqrt(n) if n > 1 else unknown
    return _estimate(sample.mean(axis=0) if n else unknown, error)


def proportion(events: Bool[np.ndarray, "replications ..."]) -> MonteCarloEstimate:
    """The share p of events, with error √(p(1 − p)/n)."""
    share = mean(events.astype(float)).value
    return _estimate(share, np.sqrt(share * (1 - share) / max(len(events), 1)))


def root_mean(squares: Sample) -> MonteCarloEstimate:
    """The root of an average."""
    return _root(*mean(squares))


def _root(value: Any, error: Any) -> MonteCarloEstimate:
    """The delta method for a square root."""
    root = np.sqrt(value)
    return _estimate(root, error / np.where(root > 0, 2 * root, 1.0))


def standard_deviation(sample: Sample) -> MonteCarloEstimate:
    """The sd s with divisor n − 1. For any distribution, Var(s²) = (μ₄ − σ⁴(n − 3)/(n − 1))/n."""
    n = len(sample)
    if n < 2:
        return mean(sample[:0])
    squares = (sample - sample.mean(axis=0)) ** 2 * (n / (n - 1))
    variance = squares.mean(axis=0)
    return _root(variance, np.sqrt((squares.var(axis=0) + 2 * variance**2 / (n - 1)) / n))


def size_adjusted_power(alternative: Sample, null: Sample, alpha: float) -> MonteCarloEstimate:
    """Power of the test that rejects small values, and exactly a share `alpha` of `null`.

    Failed replications are NaN, so that row r of both samples is replication r.
    """
    cells = np.empty((2, *null.shape[1:]))
    for index in np.ndindex(null.shape[1:]):
        cells[:, *index] = _adjusted_power(alternative[:, *index], null[:, *index], alpha)
    return _estimate(*cells)


def _adjusted_power(alternative: Vector, null: Vector, alpha: float) -> tuple[float, float]:
    """Replication r moves the power by (φ₁ᵣ − power)/n₁ − slope · (φ₀ᵣ − α)/n₀.

    φ is the decision, and the slope is that of power against size. The second term is the error of the
    critical value. Adding the two before squaring allows for common random numbers.
    """
    ok1, ok0 = ~np.isnan(alternative), ~np.isnan(null)
    alternative, null = alternative[ok1], null[ok0]
    if not len(alternative) or not len(null):
        return math.nan, math.nan
    ranked = np.sort(null)

    def reject(sample: Vector, size: float) -> Vector:
        """Ties with the critical value count in part, which makes the size exact for discrete tests too."""
        critical = ranked[math.ceil(size * len(ranked)) - 1]
        part = (size * len(ranked) - (ranked < critical).sum()) / (ranked == critical).sum()
        return (sample < critical) + part * (sample == critical)

    step = min(2 * math.sqrt(alpha * (1 - alpha) / len(null)), 0.9 * alpha, 0.9 * (1 - alpha))
    slope = (reject(alternative, alpha + step) - reject(alternative, alpha - step)).mean() / (2 * step)
    decisions = reject(alternative, alpha)
    influence = np.zeros(max(len(ok1), len(ok0)))
    influence[np.flatnonzero(ok1)] += (decisions - decisions.mean()) / len(alternative)
    influence[np.flatnonzero(ok0)] -= slope * (reject(null, alpha) - alpha) / len(null)
    return float(decisions.mean()), math.sqrt(influence @ influence)
