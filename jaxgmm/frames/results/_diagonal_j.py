"""The diagonal J and Hansen-Jagannathan tests of a fit, and the advice that leads to them."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxgmm import inference
from jaxgmm.core import EstimationError, Fit, WeightedChi2, check_choice
from jaxgmm.former import keeps_stored_name
from jaxgmm.frames.fitting import Fitted, check_level, read_count, read_key
from jaxgmm.frames.results._report import EXACTLY_IDENTIFIED, TestResult, labelled
from jaxgmm.inference import WeightedTest, block_limit, group_moments
from jaxgmm.models.linear import moment_periods
from jaxgmm.runtime import key_of, to_host

Method = Literal["auto", "period", "kmeans"]
Groups = Method | Sequence[Hashable] | np.ndarray | pd.Series | pd.DataFrame


@keeps_stored_name
@dataclass(frozen=True, repr=False)
class WeightedTestResult(TestResult):
    """A test whose law is Σ λ_k z_k². `df` counts the overidentifying restrictions.

    Attributes:
        weights: the λ_k, largest first.
        groups: for the diagonal J test, the group of each row of `Result.moments`, or −1 if it is not used.
    """

    weights: tuple[float, ...] = ()
    groups: tuple[int, ...] = ()

    def critical_value(self, alpha: float = 0.05) -> float:
        """Return the value above which the test rejects at size `alpha`."""
        check_level(float(alpha), "alpha", 0.05)
        if not self.available:
            return math.nan
        return float(to_host("float64", _critical_value, np.array(self.weights), np.asarray(alpha, float)))


class Grouped(NamedTuple):
    test: WeightedTest
    method: str
    labels: Int[Array, " m"]


def diagonal_j(
    fitted: Fitted,
    used: Bool[np.ndarray, " m"],
    groups: Groups,
    kmeans_options: dict[str, Any],
    draws: int | None,
    seed: int | PRNGKeyArray,
) -> Grouped:
    """`used` marks the moments that the result uses. Of `kmeans_options`, those that are None take their defaults."""
    draws, key = _read_draws(draws), read_key(seed)
    given = {name: value for name, value in kmeans_options.items() if value is not None}
    method = _method(fitted, groups, used, bool(given)) if isinstance(groups, str) else "given"
    if given and method != "kmeans":
        raise ValueError(f"{', '.join(given)} would have no effect on these groups. Use groups='kmeans'.")
    if method == "kmeans":
        labels = _kmeans(fitted, key, **given)
    else:
        labels = moment_periods(fitted.fit.model) if method == "period" else _read_labels(groups, used)
    test = fitted.run(_diagonal_test, fitted.fit, labels, draws, key, repeats=10 + (draws or 0))
    return Grouped(test, method, labels)  # pyright: ignore[reportArgumentType]


def label_diagonal_j(fitted: Fitted, used: Bool[np.ndarray, " m"], found: Grouped) -> WeightedTestResult:
    codes = np.full(len(used), -1)
    codes[used] = pd.factorize(np.asarray(found.labels)[used])[0]
    sizes = np.bincount(codes[used])
    source = {"period": "by period", "kmeans": "by K-means", "given": "given"}[found.method]
    name = f"Diagonal J ({len(sizes)} group{'s' * (len(sizes) > 1)} {source})"
    return _result(fitted, name, found.test, _why_singular(fitted, sizes.max()), _doubts(fitted, sizes.max()), codes)


def hansen_jagannathan(fitted: Fitted, draws: int | None, seed: int | PRNGKeyArray) -> WeightedTest:
    draws = _read_draws(draws)
    return fitted.run(_distance_test, fitted.fit, draws, read_key(seed), repeats=10 + (draws or 0))


def label_hansen_jagannathan(fitted: Fitted, test: WeightedTest) -> WeightedTestResult:
    why = "the moments do not vary at the first-step estimate"
    return _result(fitted, "Hansen-Jagannathan", test, why, _large_g_caveat(fitted), np.empty(0, int))


def many_moments_advice(fitted: Fitted, hansen: TestResult) -> list[str]:
    """Doubt a χ² Hansen test of many moments. Fixed-G laws allow for their number; Sargan's test estimates no Ω."""
    settings, about = fitted.settings, fitted.about
    exposed = settings.dependence.is_robust and (settings.inference == "large_g" or not hansen.available)
    if not (exposed and about.surplus and about.n_moments > block_limit(fitted.groups.count)):
        return []
    return [
        f"Hansen's test is unreliable with {about.n_moments:,} moments for {fitted.groups}: above about a tenth "
        "their covariance is too noisy to invert. Use diagonal_j(), which inverts only small blocks of it."
    ]


def _method(fitted: Fitted, groups: str, used: Bool[np.ndarray, " m"], has_kmeans_options: bool) -> str:
    check_choice("groups, unless it lists a label for each moment,", groups, get_args(Method))
    periods = moment_periods(fitted.fit.model)
    sequential = periods is not None and (periods[used] >= 0).any()
    if groups == "auto":
        return "period" if sequential and not has_kmeans_options else "kmeans"
    if groups == "period" and not sequential:
        why = "this model has no periods" if periods is None else "collapsed and standard instruments span all periods"
        raise EstimationError(
            f"groups='period' needs moments that each belong to one period of a panel, but {why}. Use "
            "groups='kmeans', or give a label for each row of .moments."
        )
    return groups


def _kmeans(
    fitted: Fitted,
    key: Any,
    n_groups: int | None = None,
    max_size: int | None = None,
    restarts: int = 10,
    **choices: str,
) -> Int[Array, " m"]:
    """A result's sizes are known, which spares the search the room for a group a moment."""
    named = {"n_groups": n_groups, "max_size": max_size, "restarts": restarts}
    n_groups, max_size, restarts = (
        value if value is None else read_count(name, value, 1) for name, value in named.items()
    )  # pyright: ignore
    if (n_groups or 0) > (moments := fitted.about.n_moments):
        raise ValueError(f"n_groups cannot exceed the {moments} moments in use, but is {n_groups}.")
    counts = fitted.counts
    sizes = n_groups, max_size, counts.clusters, counts.moments
    if not fitted.is_refit:
        sizes = *_sizes(n_groups, max_size, int(counts.clusters), moments), None, None
    return fitted.run(_group_moments, fitted.fit, key, *sizes, repeats=10 * restarts, restarts=restarts, **choices)


def _group_moments(
    fit: Fit, key: Array, n_groups: int | None, max_size: int | None, clusters: Any, moments: Any, **options: Any
) -> Int[Array, " m"]:
    return group_moments(fit, key_of(key), *_sizes(n_groups, max_size, clusters, moments), **options)


def _sizes(n_groups: int | None, max_size: int | None, clusters: Any, moments: Any) -> tuple[Any, Any]:
    limit = max_size or block_limit(clusters)
    return n_groups or -(-moments // limit), limit


def _read_labels(groups: Any, used: Bool[np.ndarray, " m"]) -> Int[np.ndarray, " m"]:
    """Number the user's labels. pandas objects are matched to the moments by their index, others by position."""
    moments = pd.RangeIndex(len(used))
    if not isinstance(groups, pd.Series | pd.DataFrame):
        if not isinstance(groups, Sequence | np.ndarray | pd.Index | jax.Array) or getattr(groups, "ndim", 1) != 1:
            raise TypeError(f"groups must be 'period', 'kmeans' or a label for each moment, not {groups!r}.")
        if len(groups) not in (len(used), used.sum()):
            in_use = "" if used.all() else f", or for the {used.sum()} of them that are used"
            raise ValueError(f"groups needs a label for the {len(used)} rows of .moments{in_use}, not {len(groups)}.")
        labels = groups.tolist() if hasattr(groups, "tolist") else list(groups)  # pyright: ignore
        groups = pd.Series(labels, moments if len(labels) == len(used) else moments[used], object)
    if not (groups.index.is_unique and groups.index.isin(moments).all()):
        raise ValueError(f"The index of groups must be that of .moments, 0 to {len(used) - 1}. Or pass a list.")
    columns = pd.DataFrame(groups).reindex(moments)
    codes = np.array([pd.factorize(column)[0] for _, column in columns.items()]).reshape(-1, len(used))
    if (unlabelled := used & (codes < 0).any(axis=0)).any():
        raise ValueError(f"groups has no label for moment {unlabelled.argmax()}. Every moment in use needs one.")
    return np.unique(codes, axis=1, return_inverse=True)[1].ravel()


def _read_draws(draws: int | None) -> int | None:
    return None if draws is None else read_count("draws", draws, 1)


def _result(
    fitted: Fitted, name: str, test: WeightedTest, why: str, note: str, groups: Int[np.ndarray, " k"]
) -> WeightedTestResult:
    surplus = fitted.about.surplus
    plain = labelled(name, test, why if surplus else EXACTLY_IDENTIFIED, note)
    weights = np.asarray(test.weights, float)[::-1][: surplus * plain.available]
    return WeightedTestResult(**vars(plain), weights=tuple(weights.tolist()), groups=tuple(groups.tolist()))


def _why_singular(fitted: Fitted, largest: int) -> str:
    if largest >= fitted.groups.count:
        return f"a group of {largest} moments has a singular covariance from {fitted.groups}. Use smaller groups"
    remedy = "Use smaller groups" + ", or dtype='float64'" * (fitted.settings.dtype == "float32")
    return f"a group's covariance is singular: one of its moments is constant or repeats others. {remedy}"


def _doubts(fitted: Fitted, largest: int) -> str:
    """Name the cases in which the test over-rejects in Hayakawa's Tables 3 and 4."""
    moments, sample = fitted.about.n_moments, fitted.groups
    weighted = fitted.fit.method.updates_weight and fitted.settings.dependence.is_robust
    doubts = []
    if largest > block_limit(fitted.groups.count):
        doubts.append(f"a group has {largest} moments, over a tenth of the {sample}; groups='kmeans' caps them")
    if weighted and 2 * moments > fitted.groups.count:
        doubts.append(f"the estimate weights {moments} moments by only {sample}; estimator='one_step' does not")
    return f"unreliable: {', and '.join(doubts)}" if doubts else _large_g_caveat(fitted)


def _large_g_caveat(fitted: Fitted) -> str:
    return "" if fitted.settings.inference == "large_g" else f"a large-G law, here on {fitted.groups}"


def _simulation(draws: int | None, key: Array) -> dict[str, Any]:
    return {} if draws is None else {"key": jax.random.fold_in(key_of(key), 2), "draws": draws}


def _diagonal_test(fit: Fit, groups: Int[Array, " m"], draws: int | None, key: Array) -> WeightedTest:
    return inference.diagonal_j(fit, groups, **_simulation(draws, key))


def _distance_test(fit: Fit, draws: int | None, key: Array) -> WeightedTest:
    return inference.hansen_jagannathan(fit, **_simulation(draws, key))


def _critical_value(weights: Float[Array, " k"], alpha: Float[Array, ""]) -> Float[Array, ""]:
    return WeightedChi2(weights).isf(alpha)
