"""What a benchmark is made of."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from numpy.typing import ArrayLike


class Outcome(NamedTuple):
    numbers: ArrayLike
    """What the contenders must agree on."""
    seconds: float | None = None
    """The time by another program's own clock, which leaves out its start and its reading of the data."""


class Job(NamedTuple):
    """The work to time. Its data are made beforehand."""

    run: Callable[[], Outcome]
    count: int = 1
    """Replications in one run. Warm times are per replication, so a slow contender may run fewer."""
    on_fixed_sample: Callable[[], ArrayLike] | None = None
    """Given if `run` returns random draws: the same statistics on data that all contenders share."""


@dataclass(frozen=True)
class Contender:
    name: str
    prepare: Callable[[], Job]
    needs: str | None = None
    """A module or a program that must be installed."""
    target: float | None = None
    """The least ratio of its warm time to the first contender's that we aim for."""
    same_work: bool = True
    """Whether its answers are compared with the first contender's."""


@dataclass(frozen=True)
class Case:
    name: str
    title: str
    contenders: Sequence[Contender]
    """jaxgmm comes first."""
    tolerance: float | None = 1e-6
    """On the relative difference of the answers. None if the contenders do different work."""
