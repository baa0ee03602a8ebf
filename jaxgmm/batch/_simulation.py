"""The result of a simulation."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from types import MappingProxyType
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Bool, PyTree
from numpy.typing import ArrayLike

from jaxgmm.batch import _statistics as statistics
from jaxgmm.batch._statistics import MonteCarloEstimate, Sample
from jaxgmm.batch._text import Summary

Key = str | int | tuple[str | int, ...] | None  # an entry of the result, or a path to a nested one

_SUMMARY_ROWS = 12  # for each leaf


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation:
    """The replications of one design.

    `values` has the structure that `replicate` returns, with read-only NumPy leaves whose first axis counts
    replications, failed ones included. `ok` marks those that succeeded.

    Summaries use the successful replications only, so they describe an estimator given that it succeeds.
    Each returns `(value, std_error)`, element by element for the entry that `key` names.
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

    def mean(self, key: Key = None) -> MonteCarloEstimate:
        """The average. For a boolean entry, the share that is True."""
        return statistics.mean(self._sample(key))

    def bias(self, key: Key = None, *, truth: ArrayLike) -> MonteCarloEstimate:
        """The average of estimate − truth."""
        return statistics.mean(_errors(self._sample(key), truth))

    def sd(self, key: Key = None) -> MonteCarloEstimate:
        """The standard deviation. Its error does not assume normality."""
        return statistics.standard_deviation(self._sample(key))

    def rmse(self, key: Key = None, *, truth: ArrayLike) -> MonteCarloEstimate:
        """The root of the average of (estimate − truth)²."""
        return statistics.root_mean(_errors(self._sample(key), truth) ** 2)

    def rejection_rate(self, key: Key = None, *, alpha: float = 0.05) -> MonteCarloEstimate:
        """The share of p-values at or below `alpha`."""
        _check_alpha(alpha)
        pvalues = _check_pvalues(self._leaf(key)[self.ok], "Use `mean` for the share of a decision.")
        return statistics.proportion(pvalues <= float(alpha))  # in their own precision, where k/B can be α

    def coverage(self, key: Key = None, upper: Key = None, *, truth: ArrayLike) -> MonteCarloEstimate:
        """The share of closed intervals that hold `truth`.

        Name the two bounds, or one entry that has a `lower` and an `upper`, or whose last axis holds the two.
        """
        stem = "" if key is None else f"{entry_name(key)}."
        if upper is None and {f"{stem}lower", f"{stem}upper"} <= named_leaves(self.values).keys():
            key, upper = f"{stem}lower", f"{stem}upper"
        bounds = self._sample(key)
        if upper is not None:
            bounds = np.stack([bounds, self._sample(upper)], axis=-1)
        elif bounds.ndim < 2 or bounds.shape[-1] != 2:
            raise ValueError("Name both bounds, or one entry whose last axis is (lower, upper).")
        low, high = _errors(bounds[..., 0], truth), _errors(bounds[..., 1], truth)
        if (low > high).any() and not (low < high).any():
            raise ValueError("The lower bounds exceed the upper ones. Give the lower bound first.")
        return statistics.proportion((low <= 0) & (high >= 0))

    def size_adjusted_power(
        self,
        key: Key = None,
        *,
        null: "Simulation",
        alpha: float = 0.05,
        kind: Literal["pvalue", "statistic"] = "pvalue",
    ) -> MonteCarloEstimate:
        """The rejection rate at the critical value that rejects a share `alpha` of the run `null`.

        The entry holds p-values or, with `kind="statistic"`, a statistic that rejects when large. The error
        includes that of the critical value, and allows for random numbers common to the two runs. Ties with the
        critical value count in part, so the adjusted size is exactly `alpha` for bootstrap p-values too.
        """
        _check_alpha(alpha)
        if kind not in ("pvalue", "statistic"):
            raise ValueError(f"kind must be 'pvalue' or 'statistic', not {kind!r}.")
        if not isinstance(null, Simulation):
            raise TypeError(f"null must be the Simulation under the null, not {type(null).__name__}.")
        if null._leaf(key).shape[1:] != self._leaf(key).shape[1:]:
            raise ValueError("The entry has another shape in `null`. Run the same tests under both designs.")
        if 0 < null.ok.sum() < 1 / alpha:
            raise ValueError(f"A critical value at alpha={alpha} needs {1 / alpha:.0f} null replications or more.")
        samples = []
        for run in (self, null):
            sample = run._leaf(key).astype(float)
            if kind == "pvalue":
                _check_pvalues(run._leaf(key)[run.ok], "For a test statistic pass kind='statistic'.")
            sample[~run.ok] = np.nan
            samples.append(sample if kind == "pvalue" else -sample)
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

    def _sample(self, key: Key) -> Sample:
        return self._leaf(key)[self.ok].astype(float)

    def _leaf(self, key: Key) -> np.ndarray:
        leaves, name = named_leaves(self.values), entry_name(key)
        if key is None and len(leaves) == 1:
            (name,) = leaves
        if name not in leaves:
            problem = "Name an entry" if key is None else f"The result has no array {key!r}. Name an entry"
            raise ValueError(f"{problem}: {', '.join(map(repr, leaves))}.")
        if leaves[name].dtype.kind == "c":
            raise TypeError(f"{name!r} is complex. Return its real and imaginary parts separately.")
        return leaves[name]


def succeeded(values: PyTree[np.ndarray]) -> Bool[np.ndarray, " replications"]:
    """Mark the replications that are finite throughout, and whose entry "ok", if any, is all True."""
    checks = [np.isfinite(leaf) for leaf in jax.tree.leaves(values)]
    if isinstance(values, dict) and "ok" in values:
        checks.append(values["ok"])
    return np.all([check.all(axis=tuple(range(1, check.ndim))) for check in checks], axis=0)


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


def _errors(sample: Sample, truth: ArrayLike) -> Sample:
    truth = np.asarray(truth, float)
    if truth.shape != sample.shape[sample.ndim - truth.ndim :] or truth.ndim >= sample.ndim:
        raise ValueError(f"truth has shape {truth.shape}. Give one number, or shape {sample.shape[1:]}.")
    if not np.isfinite(truth).all():
        raise ValueError(f"truth must be finite, not {truth}.")
    return sample - truth


def _check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha}.")


def _check_pvalues(sample: Sample, remedy: str) -> Sample:
    if sample.dtype.kind != "f" or (abs(sample - 0.5) > 0.5 + 1e-6).any():  # 1e-6 allows for rounding
        raise ValueError(f"The entry does not hold p-values, which are floats from 0 to 1. {remedy}")
    return sample
