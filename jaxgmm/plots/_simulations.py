"""Plots of simulated rejection rates."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxgmm.batch import Key, Simulation, named_leaves
from jaxgmm.plots._canvas import GUIDE, Axes, add_legend, axes_or_new, check_type, marker_of, percent, plain_text

_MOST_CURVES = 20


def size(run: Simulation, keys: Key | list[Key] = None, *, up_to: float = 0.2, ax: Axes | None = None) -> Axes:
    """Draw how often each test rejects, against its nominal level. Bands reach two Monte Carlo errors.

    `keys` names the entries that hold p-values under the null, by default all.
    """
    check_type("run", run, Simulation, "simulate()")
    if not 0 < up_to < 1:
        raise ValueError(f"up_to must be a level between 0 and 1, such as 0.2, not {up_to!r}.")
    levels = np.linspace(0, up_to, 101)[1:]
    rates = {key: [run.rejection_rate(key, alpha=alpha) for alpha in levels] for key in _keys(run, keys)}
    ax = _rate_curves(ax, levels, rates, markers=False)
    ax.plot([0, up_to], [0, up_to], **GUIDE)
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
    check_type("runs", runs, list | tuple, "simulate_grid()")
    for run in runs:
        check_type("Each run", run, Simulation, "simulate_grid()")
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
    ax.axhline(alpha, **GUIDE)
    measure = "Rejection rate" if null is None else "Size-adjusted power"
    ax.set(ylim=(0, 1.02), xlabel=plain_text(parameter), ylabel=f"{measure} at {percent(alpha)}")
    return ax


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
    ax = axes_or_new(ax)
    for number, (label, values, errors) in enumerate(curves):
        (line,) = ax.plot(
            grid, values, marker=marker_of(number) if markers else "", markersize=4, label=plain_text(label)
        )
        ax.fill_between(grid, values - 2 * errors, values + 2 * errors, color=line.get_color(), alpha=0.15, lw=0)
    add_legend(ax)
    return ax
