"""The diagonal J and Hansen-Jagannathan tests of a fit, and the advice that leads to them."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxgmm import inference
from jaxgmm.core import EstimationError, Fit, WeightedChi2, check_choice
from jaxgmm.frames.fitting import Fitted, check_level, read_count, read_seed
from jaxgmm.frames.results._report import EXACTLY_IDENTIFIED, TestResult, labelled
from jaxgmm.inference import WeightedTest, block_limit, kmeans_groups
from jaxgmm.models.linear import moment_periods
from jaxgmm.runtime import seeded_key, to_host

Method = Literal["auto", "period", "kmeans"]
Groups = Method | Sequence[Hashable] | np.ndarray | pd.Series | pd.DataFrame


@dataclass(frozen=True, repr=False)
class WeightedTestResult(TestResult):
    """A test whose law is Σ λ_k z_k². `df` counts the overidentifying restrictions.

    Attributes:
        weights: the λ_k, largest first.
        groups: for the diagonal J test, the group of each row of `Result.moments`, or −1 if it is not used.
    """

    __module__ = "jaxgmm.frames._diagonal_j"  # as pickles name it
    weights: tuple[float, ...] = ()
    groups: tuple[int, ...] = ()

    def critical_value(self, alpha: float = 0.05) -> float:
        """Return the value above which the test rejects at size `alpha`."""
        check_level(float(alpha), "alpha", 0.05)
        if not self.available:
            return math.nan
        return float(to_host("float64", _critical_value, np.array(self.weights), np.asarray(alpha, float)))


def diagonal_j(
    fitted: Fitted, groups: Groups, kmeans_options: dict[str, Any], draws: int | None, seed: int
) -> WeightedTestResult:
    """Run the test. Of `kmeans_options`, those that are None take their defaults."""
    draws, key_seed = _read_draws(draws), read_seed(seed)
    given = {name: value for name, value in kmeans_options.items() if value is not None}
    used = fitted.run(_active, fitted.fit)
    method = _method(fitted, groups, used, bool(given)) if isinstance(groups, str) else "given"
    if given and method != "kmeans":
        raise ValueError(f"{', '.join(given)} would have no effect on these groups. Use groups='kmeans'.")
    if method == "kmeans":
        labels = _kmeans(fitted, key_seed, **given)
    else:
        labels = moment_periods(fitted.fit.model) if method == "period" else _read_labels(groups, used)
    codes = np.full(len(used), -1)
    codes[used] = pd.factorize(np.asarray(labels)[used])[0]

    test = fitted.run(_diagonal_test, fitted.fit, codes, draws, key_seed, repeats=10 + (draws or 0))
    sizes = np.bincount(codes[used])
    source = {"period": "by period", "kmeans": "by K-means", "given": "given"}[method]
    name = f"Diagonal J ({len(sizes)} group{'s' * (len(sizes) > 1)} {source})"
    return _result(fitted, name, test, _why_singular(fitted, sizes.max()), _doubts(fitted, sizes.max()), codes)


def hansen_jagannathan(fitted: Fitted, draws: int | None, seed: int) -> WeightedTestResult:
    draws = _read_draws(draws)
    test = fitted.run(_distance_test, fitted.fit, draws, read_seed(seed), repeats=10 + (draws or 0))
    why = "the moments do not vary at the first-step estimate"
    return _result(fitted, "Hansen-Jagannathan", test, why, _large_g_caveat(fitted), np.empty(0, int))


def many_moments_advice(fitted: Fitted, hansen: TestResult) -> list[str]:
    """Doubt a χ² Hansen test of many moments. Fixed-G laws allow for their number; Sargan's test estimates no Ω."""
    settings, about = fitted.settings, fitted.about
    exposed = settings.covariance != "homoskedastic" and (settings.inference == "large_g" or not hansen.available)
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
    seed: np.uint32,
    n_groups: int | None = None,
    max_size: int | None = None,
    restarts: int = 10,
    **choices: str,
) -> Int[np.ndarray, " m"]:
    moments = fitted.about.n_moments
    max_size = read_count("max_size", block_limit(fitted.groups.count) if max_size is None else max_size, 1)
    n_groups = read_count("n_groups", math.ceil(moments / max_size) if n_groups is None else n_groups, 1)
    restarts = read_count("restarts", restarts, 1)
    if n_groups > moments:
        raise ValueError(f"n_groups cannot exceed the {moments} moments in use, but is {n_groups}.")
    options = {"n_groups": n_groups, "max_size": max_size, "restarts": restarts, **choices}
    return fitted.run(_seeded_kmeans, fitted.fit, seed, repeats=10 * restarts, **options)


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
    weighted = fitted.fit.estimator != "one_step" and fitted.settings.covariance != "homoskedastic"
    doubts = []
    if largest > block_limit(fitted.groups.count):
        doubts.append(f"a group has {largest} moments, over a tenth of the {sample}; groups='kmeans' caps them")
    if weighted and 2 * moments > fitted.groups.count:
        doubts.append(f"the estimate weights {moments} moments by only {sample}; estimator='one_step' does not")
    return f"unreliable: {', and '.join(doubts)}" if doubts else _large_g_caveat(fitted)


def _large_g_caveat(fitted: Fitted) -> str:
    return "" if fitted.settings.inference == "large_g" else f"a large-G law, here on {fitted.groups}"


def _active(fit: Fit) -> Bool[Array, " m"]:
    return fit.model.active


def _simulation(draws: int | None, seed: Array) -> dict[str, Any]:
    return {} if draws is None else {"key": jax.random.fold_in(seeded_key(seed), 2), "draws": draws}


def _diagonal_test(fit: Fit, groups: Int[Array, " m"], draws: int | None, seed: Array) -> WeightedTest:
    return inference.diagonal_j(fit, groups, **_simulation(draws, seed))


def _distance_test(fit: Fit, draws: int | None, seed: Array) -> WeightedTest:
    return inference.hansen_jagannathan(fit, **_simulation(draws, seed))


def _seeded_kmeans(fit: Fit, seed: Array, **options: Any) -> Int[Array, " m"]:
    return kmeans_groups(fit, seeded_key(seed), **options)


def _critical_value(weights: Float[Array, " k"], alpha: Float[Array, ""]) -> Float[Array, ""]:
    return WeightedChi2(weights).isf(alpha)
