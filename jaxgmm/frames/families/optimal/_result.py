"""The labelled result of a fit with optimal instruments."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from jaxgmm.core import EstimationError, Status
from jaxgmm.frames.data import noted
from jaxgmm.frames.fitting import CAUSES, Settings
from jaxgmm.frames.panels import DynamicPanelRefit, DynamicPanelResult
from jaxgmm.frames.results import TestResult
from jaxgmm.models.optimal import Choice

_ORDER = ("rho", "root", "u", "m", "c", "eps", "d", "q")  # by the end of a nuisance value's name


class Working(NamedTuple):
    """How the instruments were chosen."""

    nuisance: pd.DataFrame
    solved: bool
    rounds: int
    conventions: dict[str, str]
    notes: list[str]

    @staticmethod
    def review(choice: Choice, settings: Settings, given_start: bool, states: Sequence[str] = ()) -> "Working":
        """Label the nuisance values, of which some are one for each of `states`; raise or warn on trouble."""
        status, rounds = Status(int(choice.status)), int(choice.rounds)
        solved, nuisance = status is Status.OK, _tabulate(choice, states)
        _check(status, nuisance, settings)
        estimator = "two steps"
        if settings.method.iterates:
            estimator = f"iterated, converged after {rounds} rounds" if solved else "two steps, as iterating FAILED"
        scalars = [f"{name} = {value:.4g}" for name, value in nuisance["used"].items() if "[" not in str(name)]
        conventions = {
            "Estimator": f"optimal instruments (Verdier 2014), {estimator}",
            "Preliminary": "as given in start" if given_start else "two-stage least squares",
            "Nuisance": ", ".join(scalars),
        }
        notes = _clipping_notes(nuisance)
        if not solved:
            notes += noted(_no_root(rounds, settings))
        return Working(nuisance, solved, rounds, conventions, notes)


def _tabulate(choice: Choice, states: Sequence[str]) -> pd.DataFrame:
    rows = {}
    for name in sorted(choice.nuisance, key=lambda name: (_ORDER.index(name.rpartition("_")[2]), name)):
        values = np.column_stack([choice.unclipped[name], choice.nuisance[name]]).astype(float)
        labels = [f"{name}[{state}]" for state in states] if np.ndim(choice.nuisance[name]) else [name]
        rows |= zip(labels, values, strict=True)
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "used"])
    return table.assign(clipped=table["estimate"] != table["used"])


def _check(status: Status, nuisance: pd.DataFrame, settings: Settings) -> None:
    single = " Or use dtype='float64'." if settings.dtype == "float32" else ""
    if status not in (Status.OK, Status.NOT_CONVERGED):
        raise EstimationError(
            f"The preliminary estimate failed, as {CAUSES[status]}. Every regressor must be predictable from what is "
            f"known before its equation: remove those that are not, or add periods or instruments.{single}"
        )
    error_variance = nuisance.at["sigma2_u" if "sigma2_u" in nuisance.index else "sigma2_m", "used"]
    if not (np.isfinite(nuisance["used"].to_numpy()).all() and error_variance > 0):
        raise EstimationError(
            "The errors' variance is zero or not finite: the model fits perfectly, the data overflow, or no unit has "
            f"two consecutive complete periods. Check the outcome and the time column.{single}"
        )


def _clipping_notes(nuisance: pd.DataFrame) -> list[str]:
    clipped = nuisance.loc[nuisance["clipped"]]
    if clipped.empty:
        return []
    changes = [f"{name} from {before:.4g} to {after:.4g}" for name, before, after, _ in clipped.itertuples()]
    more = f", and {len(changes) - 4} more (see .nuisance)" if len(changes) > 4 else ""
    return [f"Clipped in the instruments, which stay valid: {', '.join(changes[:4])}{more}."]


def _no_root(rounds: int, settings: Settings) -> str:
    if rounds >= settings.solver.max_rounds:
        cause = f"it had not settled after {rounds} rounds. Raise max_rounds"
    else:
        cause = "this happens when the instruments are weak, as near a unit root. Add periods or clusters"
    return (
        f"The iteration found no root, so these are the two-step estimates and standard errors: {cause}, or use "
        "estimator='two_step'."
    )


class OptimalRefit(DynamicPanelRefit):
    """The refit of a panel with optimal instruments."""

    @property
    def rounds(self) -> NoReturn:
        raise ValueError("A refit does not keep how its instruments were chosen. models.estimate_optimal does.")


@dataclass(frozen=True, repr=False, eq=False)
class OptimalResult(DynamicPanelResult):
    """A panel fitted with optimal instruments. Tests and the bootstrap take the instruments as given."""

    _working: Working
    _kind = OptimalRefit

    @property
    def nuisance(self) -> pd.DataFrame:
        """The working model: each value's `estimate`, what the instruments `used`, and whether it was `clipped`."""
        return self._working.nuisance.copy()

    @property
    def rounds(self) -> int:
        """How often the instruments were built: 1 for two steps, and as counted for the iteration."""
        return self._working.rounds

    @cached_property
    def underidentification(self) -> TestResult:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Kleibergen and Paap's rank test. The instruments were fitted to these data, so it rejects too readily."""
        test = DynamicPanelResult.underidentification.func(self)  # pyright: ignore[reportAttributeAccessIssue]
        return dataclasses.replace(test, note="optimistic: the instruments are fitted") if test.available else test

    def _specification_tests(self) -> list[TestResult]:
        return [self.serial_correlation(1), self.serial_correlation(2), self.underidentification]


@dataclass(frozen=True, repr=False, eq=False)
class MovingClustersResult(OptimalResult):
    """A fit whose clusters overlap. `n_clusters` is the smaller of the two periods' counts."""

    def _specification_tests(self) -> list[TestResult]:
        return [self.underidentification]
