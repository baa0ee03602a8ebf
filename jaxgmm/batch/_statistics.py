"""Monte Carlo estimates and their standard errors. The first axis of a sample counts replications."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

Sample = Float[np.ndarray, "replications ..."]
Vector = Float[np.ndarray, " replications"]

_Z = 1.96  # a quantile's error comes from its 95% confidence interval


class _Pair(NamedTuple):
    value: Any
    std_error: Any


class MonteCarloEstimate(_Pair):
    """A summary of a simulation and its Monte Carlo standard error: floats, or arrays of one shape."""

    replications: Any = None
    """How many it rests on."""

    def __repr__(self) -> str:
        cells = list(map(_format, np.ravel(self.value).tolist(), np.ravel(self.std_error).tolist()))
        return np.array2string(np.reshape(cells, np.shape(self.value)), separator=", ", formatter={"all": str})


def _format(value: float, error: float) -> str:
    """Show the error to two digits, and the value to the same place."""
    if not 1e-9 < error < 1e9:
        return f"{value:.6g} ± {error:.2g}"
    places = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{places}f} ± {error:.{places}f}"


def _estimate(value: Any, error: Any, replications: Any = None) -> MonteCarloEstimate:
    estimate = MonteCarloEstimate(*(float(x) if np.ndim(x) == 0 else x for x in (value, error)))
    estimate.replications = replications
    return estimate


def summarise(statistic: Callable[..., MonteCarloEstimate], *samples: Sample) -> MonteCarloEstimate:
    """Apply a statistic to each number's successful replications: those in which no sample has a NaN."""
    kept = ~np.any([np.isnan(sample) for sample in samples], axis=0)
    complete = kept.all(axis=tuple(range(1, kept.ndim)))
    cells = np.array(statistic(*(sample[complete] for sample in samples)))
    for index in np.argwhere(kept[~complete].any(axis=0)):
        cells[:, *index] = statistic(*(sample[kept[:, *index], *index] for sample in samples))
    return _estimate(*cells, replications=kept.sum(axis=0))


def mean(sample: Sample) -> MonteCarloEstimate:
    """The average, with error s/√n. Either is NaN if the sample is too small for it."""
    n, unknown = len(sample), np.full(sample.shape[1:], np.nan)
    error = sample.std(axis=0, ddof=1) / math.sqrt(n) if n > 1 else unknown
    return _estimate(sample.mean(axis=0) if n else unknown, error)


def proportion(events: Sample) -> MonteCarloEstimate:
    """The share p of ones, with error √(p(1 − p)/n)."""
    share = mean(events).value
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


def se_ratio(estimates: Sample, errors: Sample) -> MonteCarloEstimate:
    """The ratio R of the mean standard error to the sd s.

    By the delta method, a replication with estimate b and error e moves R by e/s − R (b − b̄)² / 2s², over n.
    """
    if len(estimates) < 2:
        return mean(estimates[:0])
    with np.errstate(divide="ignore", invalid="ignore"):  # estimates that never vary
        spread = estimates.std(axis=0, ddof=1)
        ratio, scores = errors.mean(axis=0) / spread, (estimates - estimates.mean(axis=0)) / spread
        return _estimate(ratio, mean(errors / spread - ratio * scores**2 / 2).std_error)


def quantile(sample: Sample, q: float = 0.5) -> MonteCarloEstimate:
    """The quantile Q(q), with error Q′(q) √(q(1 − q)/n), which needs no moments. Infinities count as values.

    Q′ is a difference quotient across the quantile's distribution-free confidence interval. The error is NaN unless
    about one replication or more lies beyond the quantile.
    """
    if not len(sample):
        return mean(sample)
    spread = math.sqrt(q * (1 - q) / len(sample))
    step = min(_Z * spread, q, 1 - q)
    shares = [q - step, q, min(q + step, 1)]
    with np.errstate(invalid="ignore"):  # NumPy interpolates to NaN beside an infinity
        below, above, between = (np.quantile(sample, shares, 0, method=way) for way in ("lower", "higher", "linear"))
        low, value, high = np.where(below == above, below, np.where(np.isinf(above - below), below + above, between))
        slope = (high - low) / (2 * step)
    return _estimate(value, np.where(step > spread, slope * spread, np.nan))


def size_adjusted_power(alternative: Sample, null: Sample, alpha: float) -> MonteCarloEstimate:
    """Power of the test that rejects small values, and exactly a share `alpha` of `null`.

    Failed replications are NaN, so that row r of both samples is replication r.
    """
    cells = np.empty((2, *null.shape[1:]))
    for index in np.ndindex(null.shape[1:]):
        cells[:, *index] = _adjusted_power(alternative[:, *index], null[:, *index], alpha)
    return _estimate(*cells, replications=(~np.isnan(alternative)).sum(axis=0))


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
