"""The runs of a grid of designs, and their summaries in one table."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxgmm.batch._simulation import Key, Simulation, entry_name, format_design, named_leaves
from jaxgmm.batch._statistics import MonteCarloEstimate

Entries = Key | list[Key]
OneTruth = ArrayLike | str | Callable[[Mapping[str, Any]], ArrayLike]
Truth = OneTruth | Mapping[str, OneTruth] | None


class GridRow(NamedTuple):
    design: dict[str, Any]
    """The parameters that tell it from the other rows."""
    cells: dict[tuple[str, str], MonteCarloEstimate]
    """By statistic and entry."""
    failed: int
    replications: int


class SimulationGrid(list[Simulation]):
    """A list with the `Simulation` of each design."""

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        return SimulationGrid(found) if isinstance(index, slice) else found

    def table(
        self,
        *,
        mean: Entries = None,
        bias: Entries = None,
        sd: Entries = None,
        rmse: Entries = None,
        rejection_rate: Entries = None,
        coverage: Entries = None,
        truth: Truth = None,
        alpha: float = 0.05,
        digits: int = 3,
    ) -> Any:
        """Return a `SimulationTable` with a row for each design: these summaries, and their Monte Carlo errors.

        Args:
            mean, bias, sd, rmse, rejection_rate: an entry of the result, or a list of them. An array or a dict gets
                a column for each of its numbers. With no summary at all, the table has the mean of everything.
            coverage: likewise, entries with a `lower` and an `upper`, or whose last axis holds the two.
            truth: for bias, rmse and coverage: a value, the name of a design parameter, a function of the design,
                or a dict with one of those for each entry.
            alpha: the level of the tests.
            digits: decimal places in the text.
        """
        asked = {"mean": mean, "bias": bias, "sd": sd, "rmse": rmse, "rejection_rate": rejection_rate}
        asked = {name: keys for name, keys in (asked | {"coverage": coverage}).items() if keys is not None}
        if not self:
            raise ValueError("The list holds no simulation.")
        rows = [
            GridRow(design, dict(_cells(run, asked or {"mean": ()}, truth, alpha)), run.n_failed, run.replications)
            for run, design in zip(self, _varying(self), strict=True)
        ]
        # Only now, since a simulation need not wait for pandas.
        return import_module("jaxgmm.frames.results").tabulate(rows, alpha, digits)


def _varying(runs: Sequence[Simulation]) -> list[dict[str, Any]]:
    def label(run: Simulation, name: str) -> Any:
        value = run.design.get(name, "")
        return value if np.isscalar(value) else format_design({"": value})[1:]

    names = dict.fromkeys(name for run in runs for name in run.design)
    varying = [name for name in names if len({label(run, name) for run in runs}) > 1]
    labels = [{name: label(run, name) for name in varying or names} for run in runs]
    distinct = len({tuple(row.values()) for row in labels}) == len(runs) and bool(names)
    return labels if distinct else [{"point": number} | row for number, row in enumerate(labels, 1)]


def _cells(
    run: Simulation, asked: Mapping[str, Entries], truth: Truth, alpha: float
) -> Iterator[tuple[tuple[str, str], MonteCarloEstimate]]:
    for statistic, keys in asked.items():
        for name, leaves in (
            entry for key in (keys if isinstance(keys, list) else [keys]) for entry in _entries(run, key, statistic)
        ):
            options: dict[str, Any] = {"alpha": alpha} if statistic == "rejection_rate" else {}
            if statistic in ("bias", "rmse", "coverage"):
                options["truth"] = _truth(truth, name, run.design)
            value, error = map(np.asarray, getattr(run, statistic)(*leaves, **options))
            for index in np.ndindex(value.shape):
                label = f"{name}{list(index) if index else ''}"
                yield (statistic, label), MonteCarloEstimate(float(value[index]), float(error[index]))


def _entries(run: Simulation, key: Key, statistic: str) -> Iterator[tuple[str, list[str]]]:
    """Yield each array at or below `key`. An interval's two bounds come together."""
    known, path = list(named_leaves(run.values)), entry_name(key)
    names = [name for name in known if key == () or name == path or name.startswith(f"{path}.")]
    if not names:
        raise ValueError(
            f"The result has no entry {key!r} for {statistic}. Name one of: {', '.join(map(repr, known))}."
        )
    for name in names:
        stem, _, last = name.rpartition(".")
        bounds = [f"{stem}.{side}".lstrip(".") for side in ("lower", "upper")]
        if statistic != "coverage" or name not in bounds or not set(bounds) <= set(names):
            yield name, [name]
        elif last == "lower":
            yield stem or "interval", bounds


def _truth(truth: Truth, entry: str, design: Mapping[str, Any]) -> ArrayLike:
    if isinstance(truth, Mapping):  # by the entry, by a dict that holds it, or by its name within that dict
        dots = [at for at, letter in enumerate(entry) if letter == "."]
        spellings = [entry, *(entry[at + 1 :] for at in dots), *(entry[:at] for at in reversed(dots))]
        truth = next((truth[name] for name in spellings if name in truth), None)
    if truth is None:
        raise ValueError(f"Give the true value of {entry!r} in truth, as a number or the name of a design parameter.")
    if isinstance(truth, str):
        if truth not in design:
            raise ValueError(f"truth names {truth!r}, but the design has {', '.join(map(repr, design)) or 'nothing'}.")
        return design[truth]
    return truth(design) if callable(truth) else truth  # pyright: ignore[reportReturnType]
