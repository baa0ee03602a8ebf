"""Plots of tests, and of the sets that they do not reject."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from scipy.stats import chi2

from jaxgmm.core import warn
from jaxgmm.frames.families.static import ExogeneityResult
from jaxgmm.frames.fitting import check_level
from jaxgmm.frames.results import (
    ConfidenceSet,
    Result,
    TestChoice,
    read_range,
)
from jaxgmm.plots._canvas import GUIDE, Axes, add_legend, axes_or_new, check_type, percent, plain_text

_REGION_GRID = 41


def sup_wald(test: ExogeneityResult, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
    """Draw the Wald statistic of each lead and lag, and mark those that the sequential search rejects."""
    check_type("test", test, ExogeneityResult, "strict_exogeneity()")
    table = test.by_shift.dropna(subset="stat")
    shifts, rejected = table.index.to_numpy(), table.index.isin(test.violations(alpha=alpha))
    ax = axes_or_new(ax)
    for where, color, label in ((rejected, "C3", f"Rejected at {percent(alpha)}"), (~rejected, "0.7", "Not rejected")):
        if where.any():
            ax.bar(shifts[where], table["stat"].to_numpy()[where], color=color, label=label)
    critical = chi2.isf(alpha, table["df"])
    ax.hlines(critical, shifts - 0.45, shifts + 0.45, "black", linewidth=1, label="χ² critical value of one shift")
    ax.locator_params(axis="x", integer=True, nbins=16)
    ax.set(xlabel="Shift (lags < 0 < leads)", ylabel="Wald statistic", ylim=(0, 1.3 * ax.get_ylim()[1]))
    ax.set_title(f"{test.name}: p = {test.pval:.3f}", fontsize="medium")
    add_legend(ax, ncols=3, loc="upper center")
    return ax


def profile(
    fit: Result,
    term: str,
    values: ArrayLike | Sequence[float] | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw `fit.profile(term, values)`, and shade the values that the QLR test does not reject."""
    check_type("fit", fit, Result, "an estimator")
    check_level(level)
    table = fit.profile(term, values).sort_index()
    grid, ax = table.index.to_numpy(), axes_or_new(ax)
    ax.plot(grid, table["criterion"], label="Least criterion")
    ax.axvline(fit.params.to_dict()[term], color="black", linewidth=1, label="Estimate")
    if np.isfinite(table["pval"].to_numpy()).any():
        fine = np.linspace(grid[0], grid[-1], 1000)
        accepted = np.interp(fine, grid, table["pval"]) > 1 - level
        label, across = f"{percent(level)} QLR confidence set", ax.get_xaxis_transform()
        ax.fill_between(fine, 0, 1, where=accepted.tolist(), transform=across, color="0.92", zorder=0, label=label)
    ax.set(xlabel=plain_text(term), ylabel="GMM criterion")
    add_legend(ax)
    return ax


def confidence_set(
    sets: ConfidenceSet | Sequence[ConfidenceSet], *, within: tuple[float, float] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the p-value curves of one or more results of `fit.confidence_set`, with each set as a bar below.

    `within` is the range to show. By default it holds every finite end.
    """
    listed: list[Any] = list(sets) if isinstance(sets, list | tuple) else [sets]
    for found in listed:
        check_type("Each set", found, ConfidenceSet, "fit.confidence_set()")
    if len({found.term for found in listed}) != 1:
        raise ValueError("sets needs at least one set, and all must be for the same parameter.")
    low, high = _range_of(listed) if within is None else _finite_range(within)
    ax = axes_or_new(ax)
    for number, found in enumerate(listed):
        (line,) = ax.plot(found.pvalues.index, found.pvalues, label=f"{found.test}, {percent(found.level)}")
        shown = [np.clip(ends, low, high) for ends in found.intervals if ends[0] <= high and ends[1] >= low]
        for ends in shown:
            ax.plot(ends, [-0.04 * (1 + number)] * 2, color=line.get_color(), linewidth=3)
        ax.axhline(1 - found.level, **GUIDE)
    ax.set(
        xlim=(low, high), ylim=(-0.04 * (1 + len(listed)), 1.02), xlabel=plain_text(listed[0].term), ylabel="p-value"
    )
    add_legend(ax)
    return ax


def _range_of(sets: Sequence[ConfidenceSet]) -> tuple[float, float]:
    ends = np.concatenate([np.ravel([found.within, *found.intervals]) for found in sets])
    ends = np.unique(ends[np.isfinite(ends)])
    if len(ends) < 2:
        ends = np.quantile(sets[0].pvalues.index, [0.15, 0.85])
    margin = 0.3 * np.ptp(ends)
    lows, highs = zip(*(found.within for found in sets), strict=True)
    return max(ends[0] - margin, min(lows)), min(ends[-1] + margin, max(highs))


def _finite_range(within: Any) -> tuple[float, float]:
    ends = read_range(within)
    if np.isinf(ends).any():
        raise ValueError(f"A plot needs a finite range, not {within!r}.")
    return ends


def confidence_region(
    fit: Result,
    terms: Sequence[str],
    *,
    test: TestChoice = "auto",
    level: float = 0.95,
    within: Sequence[tuple[float, float]] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Shade the pairs of values of two parameters that `fit.robust_test` does not reject, beside the Wald ellipse.

    `within` holds a range for each, by default six standard errors either side. The grid has 41 points each way.
    """
    check_type("fit", fit, Result, "an estimator")
    check_level(level)
    if isinstance(terms, str) or len(set(terms)) != 2 or len(terms) != 2:
        raise ValueError(f"terms must name two different parameters, not {terms!r}.")
    terms = list(terms)
    tester = fit._tester(terms, test)
    centre, cov = fit.params[terms].to_numpy(), fit.cov.loc[terms, terms].to_numpy()  # pyright: ignore
    ranges: Any = centre[:, None] + np.outer(np.sqrt(np.diag(cov)), [-6, 6]) if within is None else within
    if len(ranges) != 2:
        raise ValueError(f"within needs a range (low, high) for each of the two parameters, not {within!r}.")
    limits = [np.clip(_finite_range(ends), *tester.bounds(term)) for term, ends in zip(terms, ranges, strict=True)]
    xs, ys = (np.linspace(low, high, _REGION_GRID) for low, high in limits)
    pvalues = np.array([[tester.run([x, y], _REGION_GRID**2)[0].pval for x in xs] for y in ys], float)
    tester.cautions()
    failed = np.isnan(pvalues).sum()
    if failed:
        warn(f"At {failed} of {pvalues.size} points there is no test, as {tester.failure}. They are left blank.")

    ax, label = axes_or_new(ax, height=4.8), f"{percent(level)} {tester.name} region"
    distance = np.sqrt(chi2.isf(np.clip(pvalues, 1e-300, 1), 2))  # nearly linear, so it interpolates well
    radius = np.sqrt(chi2.isf(1 - level, 2))
    ax.contourf(xs, ys, distance, [-1, radius], colors="C0", alpha=0.35)
    if not (distance <= radius).any():
        label += " (none on this grid)"
    ax.fill([], [], color="C0", alpha=0.35, label=label)
    if np.isfinite(cov).all():
        angles, (values, vectors) = np.linspace(0, 2 * np.pi, 200), np.linalg.eigh(cov)
        circle = radius * np.array([np.cos(angles), np.sin(angles)])
        ellipse = centre[:, None] + vectors * np.sqrt(np.maximum(values, 0)) @ circle
        ax.plot(*ellipse, color="C1", linestyle="--", label="Wald ellipse (χ²)")
    ax.plot(*centre, "o", color="black", markersize=4, label="Estimate")
    ax.set(xlim=limits[0], ylim=limits[1], xlabel=plain_text(terms[0]), ylabel=plain_text(terms[1]))
    add_legend(ax)
    return ax
