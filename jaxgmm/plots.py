"""Plots of fits, tests and simulations. They need matplotlib: install the extra `plot`.

Each draws on `ax`, or on a new figure, and returns the axes for you to restyle and save.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from scipy.stats import chi2, norm

from jaxgmm.batch import Key, Simulation, named_leaves
from jaxgmm.core import warn
from jaxgmm.frames.families.static import ExogeneityResult
from jaxgmm.frames.fitting import check_level
from jaxgmm.frames.results import (
    BootstrapResult,
    ConfidenceSet,
    Result,
    Several,
    TestChoice,
    by_name,
    check_term,
    choose_terms,
    read_range,
)

try:
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("jaxgmm.plots needs matplotlib. Install it with: pip install matplotlib") from error

__all__ = [
    "bootstrap",
    "coefficients",
    "confidence_region",
    "confidence_set",
    "power",
    "profile",
    "sensitivity",
    "size",
    "sup_wald",
]

_GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 0.8, "linestyle": ":", "zorder": 0}
_MARKERS = "osD^vP"
_MOST_CURVES = 20
_REGION_GRID = 41


def coefficients(
    fits: Several, terms: str | Sequence[str] | None = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw estimates and their intervals, a row for each of `terms`. `fits` is as in `jaxgmm.compare`."""
    named = by_name(fits)
    chosen = choose_terms(named, terms)
    tables = {name: fit.tidy(level=level).reindex(chosen) for name, fit in named.items()}
    ax = _axes(ax, height=1.4 + len(chosen) * (0.2 + 0.12 * len(named)))
    for number, (name, table) in enumerate(tables.items()):
        rows = np.arange(len(chosen)) + 0.7 * (number - (len(named) - 1) / 2) / len(named)
        reach = [table["estimate"] - table["lower"], table["upper"] - table["estimate"]]
        label = _text(name) + " (not converged)" * (not named[name]._converged)
        ax.errorbar(table["estimate"], rows, xerr=reach, fmt=_marker(number), markersize=4, label=label)
    ax.axvline(0, **_GUIDE)
    ax.set_yticks(range(len(chosen)), map(_text, chosen))
    ax.set(ylim=(len(chosen) - 0.5, -0.5), xlabel=f"Estimate and {_percent(level)} interval")
    if len(named) > 1 or not all(fit._converged for fit in named.values()):
        _legend(ax)
    return ax


def size(run: Simulation, keys: Key | list[Key] = None, *, up_to: float = 0.2, ax: Axes | None = None) -> Axes:
    """Draw how often each test rejects, against its nominal level. Bands reach two Monte Carlo errors.

    `keys` names the entries that hold p-values under the null, by default all.
    """
    _check_type("run", run, Simulation, "simulate()")
    if not 0 < up_to < 1:
        raise ValueError(f"up_to must be a level between 0 and 1, such as 0.2, not {up_to!r}.")
    levels = np.linspace(0, up_to, 101)[1:]
    rates = {key: [run.rejection_rate(key, alpha=alpha) for alpha in levels] for key in _keys(run, keys)}
    ax = _rate_curves(ax, levels, rates, markers=False)
    ax.plot([0, up_to], [0, up_to], **_GUIDE)
    ax.set(xlim=(0, up_to), ylim=(0, None), xlabel="Nominal level", ylabel="Rejection rate")
    return ax


def power(
    runs: Sequence[Simulation],
    parameter: str,
    keys: Key | list[Key] = None,
    *,
    alpha: float = 0.05,
    null: Simulation | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw how often each test rejects, against a `parameter` of the designs. Bands reach two Monte Carlo errors.

    `runs` come from `simulate_grid`, and `keys` is as in `size`. With the `null` run, power is adjusted for size.
    """
    _check_type("runs", runs, list | tuple, "simulate_grid()")
    for run in runs:
        _check_type("Each run", run, Simulation, "simulate_grid()")
        if not isinstance(run.design.get(parameter), int | float | np.number):
            raise ValueError(f"The design has no number {parameter!r}. It has: {', '.join(run.design) or 'nothing'}.")
    points = {run.design[parameter]: run for run in sorted(runs, key=lambda run: run.design[parameter])}
    if len(points) < max(len(runs), 1):
        raise ValueError(f"runs needs one run for each value of {parameter}. Select those that differ only in it.")

    def rate(run: Simulation, key: Key) -> Any:
        if null is None:
            return run.rejection_rate(key, alpha=alpha)
        return run.size_adjusted_power(key, null=null, alpha=alpha)

    rates = {key: [rate(run, key) for run in points.values()] for key in _keys(runs[0], keys)}
    ax = _rate_curves(ax, list(points), rates, markers=True)
    ax.axhline(alpha, **_GUIDE)
    measure = "Rejection rate" if null is None else "Size-adjusted power"
    ax.set(ylim=(0, 1.02), xlabel=_text(parameter), ylabel=f"{measure} at {_percent(alpha)}")
    return ax


def bootstrap(draws: BootstrapResult, term: str, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw the bootstrap distribution of one estimate, with its percentile-t interval and a normal density."""
    _check_type("draws", draws, BootstrapResult, "fit.bootstrap()")
    check_term(term, list(draws.params.index))
    row, values = draws.tidy(level=level).loc[term], draws.draws[term].dropna().to_numpy()
    low, high = np.quantile(values, [0.25, 0.75])
    shown = values[np.abs(values - np.median(values)) <= 5 * (high - low)]  # a few wild draws would hide the rest
    hidden = {"failed": draws.n_failed, "off the scale": len(values) - len(shown)}
    label = ", ".join([f"{draws.n_draws:,} draws", *(f"{count:,} {why}" for why, count in hidden.items() if count)])

    ax, edges = _axes(ax), np.histogram_bin_edges(shown, "auto")
    ax.stairs(np.histogram(shown, edges)[0] / len(values) / np.diff(edges), edges, fill=True, alpha=0.5, label=label)
    grid = np.linspace(edges[0], edges[-1], 200)
    ax.plot(grid, norm.pdf(grid, row["estimate"], row["std_error"]), color="C1", label="Normal, with their sd")
    ax.axvline(row["estimate"], color="black", linewidth=1, label="Estimate")
    if np.isfinite(row["upper"]):
        ax.axvspan(row["lower"], row["upper"], color="0.92", zorder=0, label=f"{_percent(level)} percentile-t interval")
    ax.set(xlabel=_text(term), ylabel="Density", ylim=(0, 1.3 * ax.get_ylim()[1]))
    _legend(ax, ncols=2, loc="upper center")
    return ax


def sup_wald(test: ExogeneityResult, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
    """Draw the Wald statistic of each lead and lag, and mark those that the sequential search rejects."""
    _check_type("test", test, ExogeneityResult, "strict_exogeneity()")
    table = test.by_shift.dropna(subset="stat")
    shifts, rejected = table.index.to_numpy(), table.index.isin(test.violations(alpha=alpha))
    ax = _axes(ax)
    for where, color, label in ((rejected, "C3", f"Rejected at {_percent(alpha)}"), (~rejected, "0.7", "Not rejected")):
        if where.any():
            ax.bar(shifts[where], table["stat"].to_numpy()[where], color=color, label=label)
    critical = chi2.isf(alpha, table["df"])
    ax.hlines(critical, shifts - 0.45, shifts + 0.45, "black", linewidth=1, label="χ² critical value of one shift")
    ax.locator_params(axis="x", integer=True, nbins=16)
    ax.set(xlabel="Shift (lags < 0 < leads)", ylabel="Wald statistic", ylim=(0, 1.3 * ax.get_ylim()[1]))
    ax.set_title(f"{test.name}: p = {test.pval:.3f}", fontsize="medium")
    _legend(ax, ncols=3, loc="upper center")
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
    _check_type("fit", fit, Result, "an estimator")
    check_level(level)
    table = fit.profile(term, values).sort_index()
    grid, ax = table.index.to_numpy(), _axes(ax)
    ax.plot(grid, table["criterion"], label="Least criterion")
    ax.axvline(fit.params.to_dict()[term], color="black", linewidth=1, label="Estimate")
    if np.isfinite(table["pval"].to_numpy()).any():
        fine = np.linspace(grid[0], grid[-1], 1000)
        accepted = np.interp(fine, grid, table["pval"]) > 1 - level
        label, across = f"{_percent(level)} QLR confidence set", ax.get_xaxis_transform()
        ax.fill_between(fine, 0, 1, where=accepted.tolist(), transform=across, color="0.92", zorder=0, label=label)
    ax.set(xlabel=_text(term), ylabel="GMM criterion")
    _legend(ax)
    return ax


def sensitivity(
    fit: Result, terms: str | Sequence[str] | None = None, *, standardized: bool = True, ax: Axes | None = None
) -> Axes:
    """Draw `fit.sensitivity()` as bars: a row for each moment, and a colour for each of `terms`."""
    _check_type("fit", fit, Result, "an estimator")
    table = fit.sensitivity(standardized=standardized).loc[choose_terms(by_name(fit), terms)]
    (count, moments), ax = table.shape, _axes(ax, height=min(1.4 + table.shape[1] * (0.15 + 0.08 * len(table)), 20))
    for number, (name, row) in enumerate(table.iterrows()):
        ax.barh(np.arange(moments) + 0.8 * (number - (count - 1) / 2) / count, row, 0.8 / count, label=_text(name))
    ax.axvline(0, **_GUIDE)
    ax.set_yticks(range(moments), map(_text, table.columns))
    measure = (
        "Standard errors of the estimate, per standard error" if standardized else "Change in the estimate, per unit"
    )
    ax.set(ylim=(moments - 0.5, -0.5), xlabel=f"{measure} of the moment", ylabel="Moment")
    _legend(ax)
    return ax


def confidence_set(
    sets: ConfidenceSet | Sequence[ConfidenceSet], *, within: tuple[float, float] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the p-value curves of one or more results of `fit.confidence_set`, with each set as a bar below.

    `within` is the range to show. By default it holds every finite end.
    """
    listed: list[Any] = list(sets) if isinstance(sets, list | tuple) else [sets]
    for found in listed:
        _check_type("Each set", found, ConfidenceSet, "fit.confidence_set()")
    if len({found.term for found in listed}) != 1:
        raise ValueError("sets needs at least one set, and all must be for the same parameter.")
    low, high = _range_of(listed) if within is None else _finite_range(within)
    ax = _axes(ax)
    for number, found in enumerate(listed):
        (line,) = ax.plot(found.pvalues.index, found.pvalues, label=f"{found.test}, {_percent(found.level)}")
        shown = [np.clip(ends, low, high) for ends in found.intervals if ends[0] <= high and ends[1] >= low]
        for ends in shown:
            ax.plot(ends, [-0.04 * (1 + number)] * 2, color=line.get_color(), linewidth=3)
        ax.axhline(1 - found.level, **_GUIDE)
    ax.set(xlim=(low, high), ylim=(-0.04 * (1 + len(listed)), 1.02), xlabel=_text(listed[0].term), ylabel="p-value")
    _legend(ax)
    return ax


def _range_of(sets: Sequence[ConfidenceSet]) -> tuple[float, float]:
    ends = np.concatenate([np.ravel([found.within, *found.intervals]) for found in sets])
    if len(ends := np.unique(ends[np.isfinite(ends)])) < 2:
        ends = np.quantile(sets[0].pvalues.index, [0.15, 0.85])
    margin = 0.3 * np.ptp(ends)
    lows, highs = zip(*(found.within for found in sets), strict=True)
    return max(ends[0] - margin, min(lows)), min(ends[-1] + margin, max(highs))


def _finite_range(within: Any) -> tuple[float, float]:
    if np.isinf(ends := read_range(within)).any():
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
    _check_type("fit", fit, Result, "an estimator")
    check_level(level)
    if isinstance(terms, str) or len(set(terms)) != 2 or len(terms := list(terms)) != 2:
        raise ValueError(f"terms must name two different parameters, not {terms!r}.")
    tester = fit._tester(terms, test)
    centre, cov = fit.params[terms].to_numpy(), fit.cov.loc[terms, terms].to_numpy()  # pyright: ignore
    ranges: Any = centre[:, None] + np.outer(np.sqrt(np.diag(cov)), [-6, 6]) if within is None else within
    if len(ranges) != 2:
        raise ValueError(f"within needs a range (low, high) for each of the two parameters, not {within!r}.")
    limits = [np.clip(_finite_range(ends), *tester.bounds(term)) for term, ends in zip(terms, ranges, strict=True)]
    xs, ys = (np.linspace(low, high, _REGION_GRID) for low, high in limits)
    pvalues = np.array([[tester.run([x, y], _REGION_GRID**2)[0].pval for x in xs] for y in ys], float)
    tester.cautions()
    if failed := np.isnan(pvalues).sum():
        warn(f"At {failed} of {pvalues.size} points there is no test, as {tester.failure}. They are left blank.")

    ax, label = _axes(ax, height=4.8), f"{_percent(level)} {tester.name} region"
    distance = np.sqrt(chi2.isf(np.clip(pvalues, 1e-300, 1), 2))  # nearly linear, so it interpolates well
    radius = np.sqrt(chi2.isf(1 - level, 2))
    ax.contourf(xs, ys, distance, [-1, radius], colors="C0", alpha=0.35)
    ax.fill([], [], color="C0", alpha=0.35, label=label + " (none on this grid)" * (not (distance <= radius).any()))
    if np.isfinite(cov).all():
        angles, (values, vectors) = np.linspace(0, 2 * np.pi, 200), np.linalg.eigh(cov)
        circle = radius * np.array([np.cos(angles), np.sin(angles)])
        ellipse = centre[:, None] + vectors * np.sqrt(np.maximum(values, 0)) @ circle
        ax.plot(*ellipse, color="C1", linestyle="--", label="Wald ellipse (χ²)")
    ax.plot(*centre, "o", color="black", markersize=4, label="Estimate")
    ax.set(xlim=limits[0], ylim=limits[1], xlabel=_text(terms[0]), ylabel=_text(terms[1]))
    _legend(ax)
    return ax


def _axes(ax: Axes | None, height: float = 3.8) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    ax = pyplot.figure(figsize=(6.4, height), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _legend(ax: Axes, **options: Any) -> None:
    ax.legend(fontsize="small", edgecolor="none", framealpha=0.9, **options)


def _text(name: Hashable) -> str:
    """Keep matplotlib from reading dollars as mathematics, and from hiding a label that starts with an underscore."""
    text = str(name).replace("$", r"\$")
    return " " * text.startswith("_") + text


def _percent(share: float) -> str:
    return f"{100 * share:g}%"


def _marker(number: int) -> str:
    return _MARKERS[number % len(_MARKERS)]


def _check_type(name: str, value: object, kind: Any, source: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be the result of {source}, not {type(value).__name__}.")


def _keys(run: Simulation, keys: Key | list[Key]) -> list[Key]:
    if keys is None:
        return [name for name in named_leaves(run.values) if name != "ok"]
    return keys if isinstance(keys, list) else [keys]


def _curves(rates: dict[Key, list[Any]]) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield the label, values and errors of each element of each entry."""
    for key, estimates in rates.items():
        values, errors = np.swapaxes(estimates, 0, 1)
        for index in np.ndindex(values.shape[1:]):
            yield f"{key}{list(index) if values[0].size > 1 else ''}", values[:, *index], errors[:, *index]


def _rate_curves(ax: Axes | None, grid: Any, rates: dict[Key, list[Any]], markers: bool) -> Axes:
    curves = list(_curves(rates))
    if not 0 < len(curves) <= _MOST_CURVES:
        raise ValueError(f"That makes {len(curves)} curves. Name from 1 to {_MOST_CURVES} tests in keys.")
    ax = _axes(ax)
    for number, (label, values, errors) in enumerate(curves):
        (line,) = ax.plot(grid, values, marker=_marker(number) * markers, markersize=4, label=_text(label))
        ax.fill_between(grid, values - 2 * errors, values + 2 * errors, color=line.get_color(), alpha=0.15, lw=0)
    _legend(ax)
    return ax
