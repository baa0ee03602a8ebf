"""The result of a simulation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from types import MappingProxyType
from typing import Any, Literal, get_args

import jax
import numpy as np
from jaxtyping import Bool, PyTree
from numpy.typing import ArrayLike

from jaxgmm.batch import _statistics as statistics
from jaxgmm.batch._statistics import MonteCarloEstimate, Sample, summarise
from jaxgmm.batch._text import Summary
from jaxgmm.core import check_choice, warn

Key = str | int | tuple[str | int, ...] | None  # an entry of the result, or a path to a nested one
Failures = Literal["joint", "separate"]

_SUMMARY_ROWS = 12  # for each leaf


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation:
    """The replications of one design.

    `values` has the structure that `replicate` returns, with read-only NumPy leaves whose first axis counts
    replications, failed ones included. `ok` marks those that succeeded.

    Summaries use the successful replications only, so they describe an estimator given that it succeeds.
    Each returns `(value, std_error)`, element by element for the entry that `key` names. The pair's attribute
    `replications` counts those used.

    With `failures="separate"` a number loses only the replications in which it is not finite itself, or in which a dict
    around it has a false "ok". `quantile`, `length` and `coverage` then take an infinity as a value.
    """

    values: PyTree[np.ndarray]
    design: Mapping[str, Any]
    seed: int
    dtype: str
    device: str
    batch_size: int
    ok: Bool[np.ndarray, " replications"] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "ok", succeeded(self.values))
        object.__setattr__(self, "design", MappingProxyType(dict(self.design)))
        for array in (self.ok, *jax.tree.leaves(self.values)):
            array.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        arguments: dict[str, Any] = vars(self) | {"design": dict(self.design)}  # a proxy cannot be pickled
        del arguments["ok"]
        return partial(Simulation, **arguments), ()

    @property
    def replications(self) -> int:
        """How many were run."""
        return len(self.ok)

    @property
    def n_failed(self) -> int:
        """How many are not `ok`."""
        return int((~self.ok).sum())

    def select(self, key: str | int) -> "Simulation":
        """Keep one entry of the result, so that only its own failures are left out of its summaries."""
        if isinstance(self.values, dict) and key not in self.values:
            raise ValueError(f"The result has no entry {key!r}. Name one of: {', '.join(map(repr, self.values))}.")
        return replace(self, values=self.values[key])

    def mean(self, key: Key = None, *, failures: Failures = "joint") -> MonteCarloEstimate:
        """The average. For a boolean entry, the share that is True."""
        return summarise(statistics.mean, self._sample(key, failures))

    def bias(self, key: Key = None, *, truth: ArrayLike, failures: Failures = "joint") -> MonteCarloEstimate:
        """The average of estimate − truth."""
        return summarise(statistics.mean, _errors(self._sample(key, failures), truth))

    def sd(self, key: Key = None, *, failures: Failures = "joint") -> MonteCarloEstimate:
        """The standard deviation. Its error does not assume normality."""
        return summarise(statistics.standard_deviation, self._sample(key, failures))

    def rmse(self, key: Key = None, *, truth: ArrayLike, failures: Failures = "joint") -> MonteCarloEstimate:
        """The root of the average of (estimate − truth)²."""
        return summarise(statistics.root_mean, _errors(self._sample(key, failures), truth) ** 2)

    def median_bias(self, key: Key = None, *, truth: ArrayLike, failures: Failures = "joint") -> MonteCarloEstimate:
        """The median of estimate − truth."""
        return summarise(statistics.quantile, _errors(self._sample(key, failures), truth))

    def mad(self, key: Key = None, *, truth: ArrayLike, failures: Failures = "joint") -> MonteCarloEstimate:
        """The median absolute error: the median of |estimate − truth|."""
        return summarise(statistics.quantile, abs(_errors(self._sample(key, failures), truth)))

    def quantile(self, key: Key = None, q: float = 0.5, *, failures: Failures = "joint") -> MonteCarloEstimate:
        """The value below which a share `q` lies, interpolated as in NumPy."""
        _check_share("q", q, 0.9)
        return summarise(partial(statistics.quantile, q=q), self._sample(key, failures, unbounded=True))

    def se_ratio(self, key: Key, std_error: Key, *, failures: Failures = "joint") -> MonteCarloEstimate:
        """The mean of the standard errors in the entry `std_error`, over the standard deviation of the estimates."""
        estimates, errors = self._sample(key, failures), self._sample(std_error, failures)
        if estimates.shape != errors.shape or (errors < 0).any():
            raise ValueError(f"{std_error!r} does not hold a standard error for each of {key!r}. Name estimates first.")
        return summarise(statistics.se_ratio, estimates, errors)

    def rejection_rate(
        self, key: Key = None, *, alpha: float = 0.05, failures: Failures = "joint"
    ) -> MonteCarloEstimate:
        """The share of p-values at or below `alpha`."""
        _check_share("alpha", alpha, 0.05)
        pvalues = self._pvalues(key, failures, "Use `mean` for the share of a decision.")
        critical = self._leaf(key).dtype.type(alpha)  # in their own precision, where k/B can be α
        return summarise(statistics.proportion, np.heaviside(critical - pvalues, 1))

    def coverage(
        self, key: Key = None, upper: Key = None, *, truth: ArrayLike | None = None, failures: Failures = "joint"
    ) -> MonteCarloEstimate:
        """The share of closed intervals that hold `truth`.

        Name the two bounds, or one entry that has a `lower` and an `upper`, or whose last axis holds the two.
        A boolean entry, such as a confidence set's `contains(truth)`, needs no `truth`.
        """
        bounds = self._bounds(key, upper, failures)
        if bounds is None:
            if self._leaf(key).dtype != bool:
                raise ValueError("Name both bounds, one entry whose last axis is (lower, upper), or a boolean entry.")
            return summarise(statistics.proportion, self._sample(key, failures, unbounded=True))
        low, high = (_errors(bound, truth) for bound in bounds)
        return summarise(statistics.proportion, np.heaviside(-low, 1) * np.heaviside(high, 1))

    def length(self, key: Key = None, upper: Key = None, *, failures: Failures = "joint") -> MonteCarloEstimate:
        """The median length of intervals, named as in `coverage`, or of an entry such as a confidence set's `length`.

        With `failures="separate"` unbounded ones count as infinitely long. If over half are, so is the median.
        """
        bounds = self._bounds(key, upper, failures)
        lengths = self._sample(key, failures, unbounded=True) if bounds is None else (bounds[1] - bounds[0]).clip(0)
        if (lengths < 0).any():
            raise ValueError("The entry has negative values, so it holds no lengths. Name both bounds.")
        return summarise(statistics.quantile, lengths)

    def size_adjusted_power(
        self,
        key: Key = None,
        *,
        null: "Simulation",
        alpha: float = 0.05,
        kind: Literal["pvalue", "statistic"] = "pvalue",
        failures: Failures = "joint",
    ) -> MonteCarloEstimate:
        """The rejection rate at the critical value that rejects a share `alpha` of the run `null`.

        The entry holds p-values or, with `kind="statistic"`, a statistic that rejects when large. The error
        includes that of the critical value, and allows for random numbers common to the two runs. Ties with the
        critical value count in part, so the adjusted size is exactly `alpha` for bootstrap p-values too.
        """
        _check_share("alpha", alpha, 0.05)
        if kind not in ("pvalue", "statistic"):
            raise ValueError(f"kind must be 'pvalue' or 'statistic', not {kind!r}.")
        if not isinstance(null, Simulation):
            raise TypeError(f"null must be the Simulation under the null, not {type(null).__name__}.")
        if null._leaf(key).shape[1:] != self._leaf(key).shape[1:]:
            raise ValueError("The entry has another shape in `null`. Run the same tests under both designs.")
        remedy = "For a test statistic pass kind='statistic'."
        samples = [
            run._pvalues(key, failures, remedy) if kind == "pvalue" else -run._sample(key, failures)
            for run in (self, null)
        ]
        counts = (~np.isnan(samples[1])).sum(axis=0)
        if ((counts > 0) & (counts < 1 / alpha)).any():
            raise ValueError(f"A critical value at alpha={alpha} needs {1 / alpha:.0f} null replications or more.")
        return statistics.size_adjusted_power(samples[0], samples[1], alpha)

    def summary(self) -> Summary:
        """A table of the mean and standard deviation of every entry, with Monte Carlo errors."""
        rows = [("", "mean", "sd")]
        for name, leaf in named_leaves(self.values).items():
            for count, index in enumerate(np.ndindex(leaf.shape[1:] if leaf.dtype.kind != "c" else 0)):
                if count == _SUMMARY_ROWS:
                    rows.append((f"({leaf[0].size - count} more)", "", ""))
                    break
                sample = leaf[self.ok, *index].astype(float)
                cells = statistics.mean(sample), statistics.standard_deviation(sample)
                rows.append((name + (str(list(index)) if index else ""), repr(cells[0]), repr(cells[1])))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = [f"{a:<{widths[0]}}  {b:>{widths[1]}}  {c:>{widths[2]}}".rstrip() for a, b, c in rows]
        note = f"± is the Monte Carlo standard error, over the {self.ok.sum():,} successful replications."
        return Summary("\n".join([*self._heading(), "", *table, "", note]))

    def __repr__(self) -> str:
        leaves = (f"{name} {list(leaf.shape)}" for name, leaf in named_leaves(self.values).items())
        return "\n".join([*self._heading(), f"  values: {', '.join(leaves)}"])

    def _heading(self) -> list[str]:
        return [
            f"Simulation: {self.replications:,} replications, {self.n_failed:,} failed, seed {self.seed}",
            *([f"  design: {format_design(self.design)}"] if self.design else []),
            f"  device: {self.device}, {self.dtype}, batches of {self.batch_size}",
        ]

    def _sample(self, key: Key, failures: Failures, unbounded: bool = False) -> Sample:
        """Return an entry with NaN for each failure. `unbounded` says that the summary can take infinities."""
        check_choice("failures", failures, get_args(Failures))
        sample = self._leaf(key).astype(float)
        if failures == "separate":
            sample[self._flagged(self._name(key))] = np.nan
            return sample if unbounded else np.where(np.isinf(sample), np.nan, sample)
        if unbounded and self.n_failed and (succeeded(self.values, _is_known) & ~self.ok).any():
            warn(
                "Replications that returned an infinity count as failed, and are left out. If those are unbounded "
                "intervals or sets, that distorts lengths and coverage: pass failures='separate' to keep them."
            )
        sample[~self.ok] = np.nan
        return sample

    def _flagged(self, name: str) -> Bool[np.ndarray, " replications"]:
        """Mark the replications in which other entries report that this one failed."""
        leaves, flagged = named_leaves(self.values), np.zeros(self.replications, bool)
        folder = name.removesuffix(name.rpartition(".")[2])
        for other, leaf in leaves.items():
            stem, dot, last = other.rpartition(".")
            if other != name and last == "ok" and name.startswith(stem + dot):
                flagged |= ~_throughout(leaf)
            elif folder and folder == stem + dot and leaves[name].dtype == bool:  # it cannot be NaN itself
                flagged |= ~_throughout(_is_known(leaf))
        return flagged

    def _pvalues(self, key: Key, failures: Failures, remedy: str) -> Sample:
        sample = self._sample(key, failures)
        if self._leaf(key).dtype.kind != "f" or (abs(sample - 0.5) > 0.5 + 1e-6).any():  # 1e-6 allows for rounding
            raise ValueError(f"The entry does not hold p-values, which are floats from 0 to 1. {remedy}")
        return sample

    def _bounds(self, key: Key, upper: Key, failures: Failures) -> tuple[Sample, Sample] | None:
        """Return the lower and upper bounds, if these entries hold intervals."""
        stem = "" if key is None else f"{entry_name(key)}."
        if upper is None and {f"{stem}lower", f"{stem}upper"} <= named_leaves(self.values).keys():
            key, upper = f"{stem}lower", f"{stem}upper"
        if upper is not None:
            low, high = np.stack([self._sample(side, failures, unbounded=True) for side in (key, upper)])
        elif self._leaf(key).shape[1:][-1:] == (2,) and self._leaf(key).dtype != bool:
            low, high = np.moveaxis(self._sample(key, failures, unbounded=True), -1, 0)
        else:
            return None
        if (low > high).any() and not (low < high).any():
            raise ValueError("The lower bounds exceed the upper ones. Give the lower bound first.")
        return low, high

    def _name(self, key: Key) -> str:
        leaves, name = named_leaves(self.values), entry_name(key)
        if key is None and len(leaves) == 1:
            (name,) = leaves
        if name not in leaves:
            problem = "Name an entry" if key is None else f"The result has no array {key!r}. Name an entry"
            raise ValueError(f"{problem}: {', '.join(map(repr, leaves))}.")
        if leaves[name].dtype.kind == "c":
            raise TypeError(f"{name!r} is complex. Return its real and imaginary parts separately.")
        return name

    def _leaf(self, key: Key) -> np.ndarray:
        return named_leaves(self.values)[self._name(key)]


def succeeded(
    values: PyTree[np.ndarray], is_sound: Callable[[np.ndarray], np.ndarray] = np.isfinite
) -> Bool[np.ndarray, " replications"]:
    """Mark the replications that are finite throughout, and whose entry "ok", if any, is all True."""
    checks = [is_sound(leaf) for leaf in jax.tree.leaves(values)]
    if isinstance(values, dict) and "ok" in values:
        checks.append(values["ok"])
    return np.all([_throughout(check) for check in checks], axis=0)


def _is_known(leaf: np.ndarray) -> np.ndarray:
    return ~np.isnan(leaf)


def _throughout(check: np.ndarray) -> Bool[np.ndarray, " replications"]:
    return np.asarray(check.all(axis=tuple(range(1, check.ndim))))


def format_design(design: Mapping[str, Any]) -> str:
    def brief(value: Any) -> str:
        if isinstance(value, np.ndarray):
            return str(value.tolist()) if value.size <= 6 else f"array{list(value.shape)}"
        return getattr(value, "__name__", None) or repr(value)

    return ", ".join(f"{name}={brief(value)}" for name, value in design.items())


def entry_name(key: Key) -> str:
    return ".".join(map(str, key)) if isinstance(key, tuple) else str(key)


def named_leaves(values: PyTree[np.ndarray]) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(values)
    return {jax.tree_util.keystr(path, simple=True, separator=".") or "value": leaf for path, leaf in leaves}


def _errors(sample: Sample, truth: ArrayLike | None) -> Sample:
    if truth is None:
        raise TypeError("Give the true value, as in truth=1.0.")
    truth = np.asarray(truth, float)
    if truth.shape != sample.shape[sample.ndim - truth.ndim :] or truth.ndim >= sample.ndim:
        raise ValueError(f"truth has shape {truth.shape}. Give one number, or shape {sample.shape[1:]}.")
    if not np.isfinite(truth).all():
        raise ValueError(f"truth must be finite, not {truth}.")
    return sample - truth


def _check_share(name: str, share: Any, example: float) -> None:
    if np.ndim(share) or not 0 < share < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as {example}, not {share}.")
