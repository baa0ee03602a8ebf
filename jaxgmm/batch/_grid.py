"""The runs of a grid of designs, and their summaries in one table."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxgmm.batch._simulation import Failures, Key, Simulation, entry_name, format_design, named_leaves
from jaxgmm.batch._statistics import MonteCarloEstimate
from jaxgmm.tables import Cell, GridRow, SimulationTable, tabulate

Entries = Key | list[Key]
OneTruth = ArrayLike | str | Callable[[Mapping[str, Any]], ArrayLike]
Truth = OneTruth | Mapping[str, OneTruth] | None
Request = tuple[str, Key, Any]  # a statistic, its entry, and any second argument

_NEED_TRUTH = ("bias", "rmse", "median_bias", "mad", "coverage")
_OF_INTERVALS = ("coverage", "length")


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
        median_bias: Entries = None,
        mad: Entries = None,
        quantile: Mapping[Key, float | Sequence[float]] | None = None,
        se_ratio: Mapping[Key, Key] | None = None,
        rejection_rate: Entries = None,
        coverage: Entries = None,
        length: Entries = None,
        truth: Truth = None,
        estimators: Sequence[str] = (),
        failures: Failures = "joint",
        alpha: float = 0.05,
        digits: int = 3,
    ) -> SimulationTable:
        """Return a `SimulationTable` with a row for each design: these summaries, and their Monte Carlo errors.

        Args:
            mean, bias, sd, rmse, median_bias, mad, rejection_rate: an entry of the result, or a list of them. An array
                or a dict gets a column for each of its numbers. With no summary at all, the table has the mean of
                everything.
            quantile: a dict from entries to one share or several, such as `{"b": [0.1, 0.9]}`.
            se_ratio: a dict from entries to those of their standard errors, such as `{"b": "se"}`.
            coverage, length: entries with a `lower` and an `upper`, or whose last axis holds the two; or those that
                hold a confidence set's `contains(truth)`, and its `length`.
            truth: a value, the name of a design parameter, a function of the design, or a dict with one of those for
                each entry.
            estimators: keys in the result, each of which gets a row for each design. Entries are then named without
                them: "b" stands for "liml.b", or for "b.liml".
            failures: "separate" leaves out of each summary only its own failures, as in `Simulation`.
            alpha: the level of the tests.
            digits: decimal places in the text.
        """
        asked = {"mean": mean, "bias": bias, "sd": sd, "rmse": rmse, "median_bias": median_bias, "mad": mad}
        asked |= {"quantile": quantile, "se_ratio": se_ratio, "rejection_rate": rejection_rate}
        requests = list(_requests(asked | {"coverage": coverage, "length": length})) or [("mean", (), None)]
        estimators, rows = [estimators] if isinstance(estimators, str) else list(estimators), []
        for run, design in zip(self, _varying(self), strict=True):
            if estimators and "estimator" in design:
                raise ValueError("The design parameter 'estimator' already gives each a row. Leave out estimators.")
            tabulator = _Tabulator(run, estimators, truth, failures, alpha)
            for estimator, cells in tabulator.cells(requests).items():
                label = design | {"estimator": estimator} if estimators else design
                rows.append(GridRow(label, cells, run.replications))
        return tabulate(rows, alpha, digits, failures)

    def to_frame(self) -> Any:
        """Return a long DataFrame, with a row for each design and replication, failed ones included.

        Its columns are the design's parameters, `replication`, `ok` and each number of the result. A name that is
        taken gets the prefix "values.".
        """
        blocks = []
        for run, design in zip(self, _varying(self, fixed=True), strict=True):
            columns = [("replication", np.arange(run.replications)), ("ok", run.ok)]
            for name, leaf in named_leaves(run.values).items():
                columns += [(_indexed(name, index), leaf[:, *index]) for index in np.ndindex(leaf.shape[1:])]
            for name, column in columns:
                design[f"values.{name}" if name in design else name] = column
            blocks.append(design)
        pandas = import_module("pandas")
        return pandas.concat(map(pandas.DataFrame, blocks), ignore_index=True)


def _varying(runs: Sequence[Simulation], fixed: bool = False) -> list[dict[str, Any]]:
    """Label each run by the parameters that vary, or by the `fixed` ones too."""

    def label(run: Simulation, name: str) -> Any:
        value = run.design.get(name, "")
        return value if np.isscalar(value) else format_design({"": value})[1:]

    if not runs:
        raise ValueError("The list holds no simulation.")
    names = dict.fromkeys(name for run in runs for name in run.design)
    varying = [name for name in names if fixed or len({label(run, name) for run in runs}) > 1]
    labels = [{name: label(run, name) for name in varying or names} for run in runs]
    distinct = len({tuple(row.values()) for row in labels}) == len(runs) and bool(names)
    return labels if distinct else [{"point": number} | row for number, row in enumerate(labels, 1)]


def _requests(asked: Mapping[str, Any]) -> Iterator[Request]:
    examples = {"quantile": "{'b': [0.1, 0.9]}", "se_ratio": "{'b': 'se'}"}
    for statistic, keys in asked.items():
        if keys is None:
            continue
        if statistic not in examples:
            yield from ((statistic, key, None) for key in (keys if isinstance(keys, list) else [keys]))
        elif not isinstance(keys, Mapping):
            raise TypeError(f"{statistic} must be a dict such as {examples[statistic]}, not {keys!r}.")
        elif statistic == "quantile":
            yield from ((statistic, key, q) for key, shares in keys.items() for q in np.ravel(shares).tolist())
        else:
            yield from ((statistic, key, errors) for key, errors in keys.items())


class _Tabulator(NamedTuple):
    """The summaries of one run."""

    run: Simulation
    estimators: Sequence[str]
    truth: Truth
    failures: Failures
    alpha: float

    def cells(self, requests: Sequence[Request]) -> dict[str, dict[tuple[str, str], Cell]]:
        """Return them by estimator. Entries that belong to none are under ""."""
        rows: dict[str, dict[tuple[str, str], Cell]] = {estimator: {} for estimator in self.estimators}
        for statistic, key, second in requests:
            for name, leaves in self._entries(key, statistic):
                estimate = self._summary(statistic, name, leaves, key, second)
                value, error, used = np.broadcast_arrays(*estimate, estimate.replications)
                estimator, entry = self._split(name)
                for index in np.ndindex(value.shape):
                    label = _indexed(entry, index) + (f", {second:g}" if statistic == "quantile" else "")
                    cell = Cell(float(value[index]), float(error[index]), self.run.replications - int(used[index]))
                    rows.setdefault(estimator, {})[statistic, label] = cell
        if empty := [estimator for estimator, cells in rows.items() if not cells]:
            raise ValueError(f"estimators names {empty[0]!r}, which has none of these entries. {self._known}")
        return rows

    def _summary(self, statistic: str, name: str, leaves: list[str], key: Key, second: Any) -> MonteCarloEstimate:
        options: dict[str, Any] = {"failures": self.failures}
        says_if_covered = statistic == "coverage" and named_leaves(self.run.values)[leaves[0]].dtype == bool
        if statistic in _NEED_TRUTH and not says_if_covered:
            options["truth"] = _truth(self.truth, name, self._split(name)[1], self.run.design)
        elif statistic == "rejection_rate":
            options["alpha"] = self.alpha
        elif statistic == "quantile":
            options["q"] = second
        elif statistic == "se_ratio":  # the standard errors are laid out as the estimates are
            options["std_error"] = f".{name}.".replace(f".{entry_name(key)}.", f".{entry_name(second)}.", 1)[1:-1]
        return getattr(self.run, statistic)(*leaves, **options)

    def _entries(self, key: Key, statistic: str) -> Iterator[tuple[str, list[str]]]:
        """Yield each array at or below `key`. An interval's two bounds come together."""
        path = f"{entry_name(key)}."
        names = [
            name
            for name in named_leaves(self.run.values)
            if key == () or any(f"{spelling}.".startswith(path) for spelling in (name, self._split(name)[1]))
        ]
        if not names:
            raise ValueError(f"The result has no entry {key!r} for {statistic}. {self._known}")
        for name in names:
            stem, _, last = name.rpartition(".")
            bounds = [f"{stem}.{side}".lstrip(".") for side in ("lower", "upper")]
            if statistic not in _OF_INTERVALS or name not in bounds or not set(bounds) <= set(names):
                yield name, [name]
            elif last == "lower":
                yield stem or "interval", bounds

    def _split(self, name: str) -> tuple[str, str]:
        """Return the estimator in an entry's path, and the path without it."""
        for estimator in self.estimators:
            if f".{estimator}." in f".{name}.":
                return estimator, f".{name}.".replace(f".{estimator}.", ".", 1).strip(".") or "value"
        return "", name

    @property
    def _known(self) -> str:
        names = ", ".join(map(repr, named_leaves(self.run.values)))
        return f"Name one of: {names}. For a row for each estimator, list their keys in estimators."


def _spellings(entry: str) -> list[str]:
    dots = [at for at, letter in enumerate(entry) if letter == "."]
    return [entry, *(entry[at + 1 :] for at in dots), *(entry[:at] for at in reversed(dots))]


def _indexed(name: str, index: tuple[int, ...]) -> str:
    return f"{name}{list(index) if index else ''}"


def _truth(truth: Truth, entry: str, without_estimator: str, design: Mapping[str, Any]) -> ArrayLike:
    if isinstance(truth, Mapping):  # by the entry, by a dict that holds it, or by its name within that dict
        spellings = [*_spellings(entry), *_spellings(without_estimator)]
        truth = next((truth[name] for name in spellings if name in truth), None)
    if truth is None:
        raise ValueError(f"Give the true value of {entry!r} in truth, as a number or the name of a design parameter.")
    if isinstance(truth, str):
        if truth not in design:
            raise ValueError(f"truth names {truth!r}, but the design has {', '.join(map(repr, design)) or 'nothing'}.")
        return design[truth]
    return truth(design) if callable(truth) else truth  # pyright: ignore[reportReturnType]
