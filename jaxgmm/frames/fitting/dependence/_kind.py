"""What a kind of dependence decides, and the kinds under which the rows are independent."""

import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float, Int

from jaxgmm.core import ByCell, Clustered, Dependence, Fit, Given, Homoskedastic, Independent, Status
from jaxgmm.frames.data import PanelIndex, Rows
from jaxgmm.frames.fitting._stages import Sized, Stage


class Cells(NamedTuple):
    """The parts of a panel's units, for a model that `ByCell` can split."""

    rows: Int[np.ndarray, " cells"]
    """The row of the data in each cell, or −1."""
    panel: PanelIndex
    is_plain_regression: bool = False
    """Whether the model is pooled least squares without dummies, whose two-way variance is repaired as R's is."""


@dataclass(frozen=True)
class Groups:
    """The terms from which Ω is estimated: observations, units, clusters, periods and so on."""

    count: int
    noun: str
    labels: pd.Index | None = None
    """Of clusters that the user named."""
    dependence: Any = None
    """How the model's rows are linked, for `estimate`, if the groups are not independent."""
    repeated: bool = False
    """Whether `count` includes the copies that frequency weights stand for."""
    lost: int = 0
    """How many of `count` go unsaid: B cosines act as B + 1 clusters."""
    step: str = ""
    """Of the calendar that was read for the periods."""
    sample: "Sample | None" = dataclasses.field(default=None, compare=False, repr=False)
    """From which these were formed, so that a refit can form others."""

    @property
    def are_the_rows(self) -> bool:
        """Whether the model's rows are these groups, one each and independent."""
        return self.dependence is None and not self.repeated

    @property
    def are_observations(self) -> bool:
        return self.noun == "observations"

    @property
    def are_units(self) -> bool:
        return self.noun == "units"

    def trim(self, values: ArrayLike) -> Float[np.ndarray, " G"]:
        """Drop the padding from a model's values for these groups."""
        return np.array(values, float)[: self.count]

    def __str__(self) -> str:
        return f"{self.count - self.lost:,} {self.noun}"


@dataclass(frozen=True)
class Sample:
    """A model whose rows are still observations or units, with what links it to the data."""

    model: Stage
    rows: Rows
    groups: Groups
    """Those rows, taken as independent."""
    instruments: Sequence[str] = ()
    """The names of the moments, if the model is linear."""
    cells: Cells | None = None

    @property
    def length(self) -> int:
        """The number of the model's rows, without padding."""
        return int(self.rows.owner.max()) + 1

    def by_cell(self) -> "Sample":
        """Split a panel's units into their periods, if the model can, so that dependence may cut across units."""
        if self.cells is None:
            return self
        filled, owner = self.cells.rows >= 0, np.full(len(self.rows.table), -1)
        owner[self.cells.rows[filled]] = np.flatnonzero(filled)
        model = Stage(self.model.dtype, ByCell, self.model)
        return _OfCells(model, dataclasses.replace(self.rows, owner=owner), self.groups, self.instruments, self.cells)

    def for_each_row(self, labels: Int[np.ndarray, " k"]) -> Sized:
        """Extend labels to the model's empty rows, which may have any."""
        lengths = self.length, self.model.value.sizes.size
        return Sized(*(np.pad(labels.astype(np.int32), (0, length - len(labels)), "maximum") for length in lengths))

    def summed(self, labels: Int[np.ndarray, " k"], count: Sized | int, largest: int | None = None) -> Stage:
        """Sum the rows that share a label. `largest` bounds how many do, in any sample that shares the program."""
        bound = Sized(None, largest or self.model.value.sizes.size)
        arguments = self.model, self.for_each_row(labels), count
        return Stage(self.model.dtype, Clustered, *arguments, _largest=bound, compiled=False)


class _OfCells(Sample):
    @property
    def length(self) -> int:
        assert self.cells
        return len(self.cells.rows)


class Way(NamedTuple):
    """Groups of rows of the data over which the variance sums."""

    title: str
    codes: Int[np.ndarray, " n"]
    """The group of each row that enters."""
    labels: pd.Index | None
    is_alone: bool = True
    """Whether the variance sums over no other groups."""
    are_periods: bool = False


@dataclass(frozen=True)
class Kind:
    """Independent observations or units, each with a variance of its own. Other kinds override what differs."""

    engine: ClassVar[type[Dependence]] = Independent
    """The estimator of Ω, which says what laws and draws hold."""
    feature: ClassVar[str | None] = None
    """Its row in the table of options."""
    has_few_groups: ClassVar[bool] = False
    """Whether the fixed-G laws are the default."""
    has_data: ClassVar[bool] = True

    @property
    def is_independent(self) -> bool:
        return self.engine.is_independent

    @property
    def is_robust(self) -> bool:
        return self.engine.is_robust

    @property
    def is_divisible(self) -> bool:
        """Whether the model's rows can still be split into groups, as they cannot once they are periods."""
        return True

    @property
    def clusters(self) -> tuple[Hashable, ...]:
        """The columns of clusters."""
        return ()

    @property
    def columns(self) -> dict[Hashable, str]:
        """Every column that it reads, with its role."""
        return dict.fromkeys(self.clusters, "cluster")

    @property
    def follows_row_order(self) -> bool:
        return False

    @property
    def follows_calendar(self) -> bool:
        """Whether the model's rows become periods, of which the empty ones count too."""
        return False

    @property
    def chooses_bandwidth(self) -> bool:
        """An automatic bandwidth rests on the instruments as given, so they cannot be orthogonalised."""
        return False

    @property
    def fixes_length(self) -> str:
        """Why a refit cannot leave rows out, if it cannot."""
        return ""

    def conflicts(self, inference: str, is_panel: bool, has_copies: bool) -> dict[str, bool]:
        """Return messages, each with whether these other choices call for it."""
        return {
            "inference='simulated' is for clusters of unequal sizes. Name them with cluster, or use 'fixed_g'.": (
                inference == "simulated" and has_copies
            )
        }

    def read(self, sample: Sample) -> tuple[Stage, Groups]:
        """Return the model on the rows that Ω pairs, and what those are."""
        return sample.model, sample.groups

    def untuned(self, groups: Groups, instruments: Sequence[str]) -> Dependence | None:
        """Return the estimator for other instruments, if it makes a choice that rests on them."""
        return None

    def ways(self, model: Stage, rows: Rows, groups: Groups) -> Iterator[Way]:
        """Yield the groups of which a coefficient should not rest on very few."""
        if groups.are_the_rows and not groups.are_observations:
            yield Way(str(groups), rows.owner, None)

    def lacks_groups(self, groups: Groups, needed: int) -> bool:
        """Whether counting shows that Ω has no inverse."""
        return groups.count < needed

    def failure(self, fit: Fit | None, status: Status, groups: Groups, moments: int) -> str | None:
        """Explain a fatal status, if this dependence is its cause."""
        return None

    def cautions(self, fit: Fit, groups: Groups, names: Sequence[str], small_sample: bool) -> Iterator[str]:
        yield from ()

    def for_persistence(self, has_bootstrap: bool) -> list[str]:
        """Name the calls that cope better with persistent moments."""
        return []

    def describe(self, fit: Fit, groups: Groups) -> str:
        return "clustered by unit" if groups.are_units else "heteroskedasticity-robust"

    def describe_fixed_g(self, groups: Groups, is_efficient: bool) -> tuple[str, str]:
        """Name the fixed-G law, and its factor on the variance."""
        factor = "(G + J) / (G - 1 - q)" if is_efficient else "G / (G - 1)"
        return f"fixed-G with G = {groups.count}", f"variance times {factor}"

    def counts(self, groups: Groups) -> dict[str, int]:
        """What a summary counts besides observations and units."""
        return {}


class OneVariance(Kind):
    """Uncorrelated errors of one variance."""

    engine, feature = Homoskedastic, "homoskedastic"

    def conflicts(self, inference: str, is_panel: bool, has_copies: bool) -> dict[str, bool]:
        return {"covariance='homoskedastic' cannot be fixed-G. Choose a robust covariance.": inference != "large_g"}

    def ways(self, model: Stage, rows: Rows, groups: Groups) -> Iterator[Way]:
        yield from ()

    def lacks_groups(self, groups: Groups, needed: int) -> bool:
        return False

    def describe(self, fit: Fit, groups: Groups) -> str:
        return "homoskedastic and uncorrelated errors"


class Stated(Kind):
    """Statistics whose covariance the user gives."""

    engine, has_data = Given, False

    def read(self, sample: Sample) -> tuple[Stage, Groups]:
        return sample.model, Groups(sample.length, "statistics")

    def ways(self, model: Stage, rows: Rows, groups: Groups) -> Iterator[Way]:
        yield from ()
