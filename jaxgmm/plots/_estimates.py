"""Plots of estimates: their intervals, their bootstrap distribution, and what moves them."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import norm

from jaxgmm.frames.results import (
    BootstrapResult,
    DerivedBootstrap,
    Result,
    Several,
    by_name,
    check_term,
    choose_terms,
)
from jaxgmm.plots._canvas import GUIDE, Axes, add_legend, axes_or_new, check_type, marker_of, percent, plain_text


def coefficients(
    fits: Several, terms: str | Sequence[str] | None = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw estimates and their intervals, a row for each of `terms`. `fits` is as in `jaxgmm.compare`."""
    named = by_name(fits)
    chosen = choose_terms(named, terms)
    tables = {name: fit.tidy(level=level).reindex(chosen) for name, fit in named.items()}
    ax = axes_or_new(ax, height=1.4 + len(chosen) * (0.2 + 0.12 * len(named)))
    for number, (name, table) in enumerate(tables.items()):
        rows = np.arange(len(chosen)) + 0.7 * (number - (len(named) - 1) / 2) / len(named)
        reach = [table["estimate"] - table["lower"], table["upper"] - table["estimate"]]
        label = plain_text(name) if named[name]._converged else f"{plain_text(name)} (not converged)"
        ax.errorbar(table["estimate"], rows, xerr=reach, fmt=marker_of(number), markersize=4, label=label)
    ax.axvline(0, **GUIDE)
    ax.set_yticks(range(len(chosen)), map(plain_text, chosen))
    ax.set(ylim=(len(chosen) - 0.5, -0.5), xlabel=f"Estimate and {percent(level)} interval")
    if len(named) > 1 or not all(fit._converged for fit in named.values()):
        add_legend(ax)
    return ax


def bootstrap(
    draws: BootstrapResult | DerivedBootstrap, term: str, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw the bootstrap distribution of one estimate, with its percentile-t interval and a normal density."""
    if not isinstance(draws, DerivedBootstrap):
        check_type("draws", draws, BootstrapResult, "fit.bootstrap()")
    check_term(term, list(draws.params.index))
    row, values = draws.tidy(level=level).loc[term], draws.draws[term].dropna().to_numpy()
    low, high = np.quantile(values, [0.25, 0.75])
    shown = values[np.abs(values - np.median(values)) <= 5 * (high - low)]  # a few wild draws would hide the rest
    hidden = {"failed": draws.n_failed, "off the scale": len(values) - len(shown)}
    label = ", ".join([f"{draws.n_draws:,} draws", *(f"{count:,} {why}" for why, count in hidden.items() if count)])

    ax, edges = axes_or_new(ax), np.histogram_bin_edges(shown, "auto")
    ax.stairs(np.histogram(shown, edges)[0] / len(values) / np.diff(edges), edges, fill=True, alpha=0.5, label=label)
    grid = np.linspace(edges[0], edges[-1], 200)
    ax.plot(grid, norm.pdf(grid, row["estimate"], row["std_error"]), color="C1", label="Normal, with their sd")
    ax.axvline(row["estimate"], color="black", linewidth=1, label="Estimate")
    if np.isfinite(row["upper"]):
        ax.axvspan(row["lower"], row["upper"], color="0.92", zorder=0, label=f"{percent(level)} percentile-t interval")
    ax.set(xlabel=plain_text(term), ylabel="Density", ylim=(0, 1.3 * ax.get_ylim()[1]))
    add_legend(ax, ncols=2, loc="upper center")
    return ax


def sensitivity(
    fit: Result, terms: str | Sequence[str] | None = None, *, standardized: bool = True, ax: Axes | None = None
) -> Axes:
    """Draw `fit.sensitivity()` as bars: a row for each moment, and a colour for each of `terms`."""
    check_type("fit", fit, Result, "an estimator")
    table = fit.sensitivity(standardized=standardized)
    table = table.loc[[name for name in choose_terms(by_name(fit), terms) if name in table.index]]  # the free ones
    (count, moments), ax = (
        table.shape,
        axes_or_new(ax, height=min(1.4 + table.shape[1] * (0.15 + 0.08 * len(table)), 20)),
    )
    for number, (name, row) in enumerate(table.iterrows()):
        ax.barh(np.arange(moments) + 0.8 * (number - (count - 1) / 2) / count, row, 0.8 / count, label=plain_text(name))
    ax.axvline(0, **GUIDE)
    ax.set_yticks(range(moments), map(plain_text, table.columns))
    measure = (
        "Standard errors of the estimate, per standard error" if standardized else "Change in the estimate, per unit"
    )
    ax.set(ylim=(moments - 0.5, -0.5), xlabel=f"{measure} of the moment", ylabel="Moment")
    add_legend(ax)
    return ax
