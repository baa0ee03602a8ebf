"""Two-way clusters and serial correlation: from the columns that they name to a dependence."""

import dataclasses
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxgmm.core import KERNELS, LIMITS, ByCell, Clustered, Cosines, Fit, Kernel, TwoWay, serial_dependence, two_way
from jaxgmm.frames.data import INTERCEPT, PanelIndex, Rows, noted, read_calendar
from jaxgmm.frames.fitting._diagnosis import Groups
from jaxgmm.frames.fitting._options import Settings
from jaxgmm.frames.fitting._stages import Sized, Stage
from jaxgmm.runtime import size_class

_MOST_PERIODS = LIMITS["periods"].most
_FEW_CLUSTERS = 20


class Cells(NamedTuple):
    """The parts of a panel's units, for a model that `ByCell` can split."""

    rows: Int[np.ndarray, " cells"]
    """The row of the data in each cell, or −1."""
    panel: PanelIndex


def correlated(
    model: Stage, rows: Rows, settings: Settings, cells: Cells | None, instruments: list[str] | None
) -> tuple[Stage, Groups]:
    """Return the model on the rows that the dependence links, and the dependence. `instruments` name linear moments."""
    enter = np.flatnonzero(rows.owner >= 0)
    if cells is not None:
        model, owner = Stage(settings.dtype, ByCell, model), np.full(len(rows.table), -1)
        owner[enter := cells.rows[cells.rows >= 0]] = np.flatnonzero(cells.rows >= 0)
        rows = dataclasses.replace(rows, owner=owner)
    length, height = int(rows.owner.max()) + 1 if cells is None else len(cells.rows), model.value.sizes.size

    def extended(labels: Int[np.ndarray, " k"]) -> Sized:
        """Empty rows may have any label."""
        return Sized(*(np.pad(labels.astype(np.int32), (0, size - len(labels))) for size in (length, height)))

    if settings.two_way is not None:
        (first, some), (second, others) = map(rows.groups, settings.two_way)
        for labels in (labels for labels in (some, others) if len(labels) < 2):
            raise ValueError(f"Column {labels.name!r} has only one cluster in the rows used. Remove it from cluster.")
        ways = two_way(first, second)
        labels = tuple(extended(np.asarray(way)) for way in ways.labels)
        exact = TwoWay(tuple(way.exact for way in labels), ways.counts)
        padded = TwoWay(tuple(way.value for way in labels), tuple(map(size_class, ways.counts)))
        return model, Groups(min(len(some), len(others)), "two-way clusters", dependence=Sized(exact, padded))

    assert settings.hac
    count, kind = length, "observations"
    if settings.hac.period is not None:
        period = np.zeros(length, int)
        period[rows.owner[enter]] = _periods(rows, settings.hac.period, enter, cells)
        count, kind = int(period.max()) + 1, "periods"
        arguments = model, extended(period), Sized.count(count)
        model = Stage(settings.dtype, Clustered, *arguments, _largest=Sized(None, height), compiled=False)
    varies = np.array([name != INTERCEPT for name in instruments or ()], float)
    dependence = serial_dependence(settings.hac, count, varies if varies.any() else None)
    if isinstance(dependence, Cosines):
        count, kind = dependence.terms + 1, "cosines"
    return model, Groups(count, kind, dependence=dependence)


def _periods(rows: Rows, column: Hashable, enter: Int[np.ndarray, " k"], cells: Cells | None) -> Int[np.ndarray, " k"]:
    """Place the rows that enter on the calendar, counted from the first."""
    if cells is not None and column == cells.panel.times.name:
        periods = cells.panel.period[enter]
    else:
        codes, times = rows.table.codes(column, rows.owner >= 0)
        calendar = read_calendar(times, None, (np.zeros(len(times), int), np.arange(len(times))))
        periods = calendar.positions[codes[enter]]
        noted(*calendar.cautions)
    if not 0 < np.ptp(periods) < _MOST_PERIODS:
        raise ValueError(
            f"Column {column!r} spans {np.ptp(periods) + 1:,} periods, but hac needs from 2 to {_MOST_PERIODS:,}. "
            "Number the periods 1, 2, 3, ..."
        )
    return periods - periods.min()


def correlation_cautions(fit: Fit, settings: Settings, groups: Groups) -> Iterator[str]:
    dependence = fit.moments.dependence
    if isinstance(dependence, TwoWay) and (clipped := int(np.asarray(dependence.clipped))):
        yield (
            f"The two-way clustered variance is not positive semidefinite: {clipped} negative "
            f"eigenvalue{'s were' if clipped > 1 else ' was'} set to zero (Cameron, Gelbach and Miller 2011). The "
            "errors then depend on the regressors' units, and some joint tests fail. Usually one way has too few "
            "clusters, or a dummy for each."
        )
    if isinstance(dependence, TwoWay) and groups.count < _FEW_CLUSTERS and not settings.small_sample:
        yield (
            f"Two-way clustering needs many clusters in both ways, but one has only {groups.count}, so tests will "
            f"over-reject. small_sample=True uses the t({groups.count - 1}) law, which helps in part."
        )
    if isinstance(dependence, Kernel) and groups.count < _FEW_CLUSTERS:
        yield (
            f"A HAC kernel needs a long series, but there are only {groups}, so tests will over-reject. Use "
            "HAC('cosine'), whose laws allow for that, or in a panel cluster by unit."
        )
    elif isinstance(dependence, Kernel) and (bandwidth := float(np.asarray(dependence.bandwidth))) > groups.count / 2:
        yield (
            f"The bandwidth {bandwidth:.4g} is over half of the {groups}, so the variance is too small and tests will "
            "over-reject. Use a smaller one, or HAC('cosine'), whose laws allow for heavy smoothing."
        )


def describe_correlation(fit: Fit, settings: Settings) -> str | None:
    if settings.two_way is not None:
        return "clustered two ways, by {} and by {}".format(*settings.two_way)
    if (hac := settings.hac) is None:
        return None
    order = "rows in their given order" if hac.period is None else f"sums by {hac.period} (Driscoll-Kraay)"
    if isinstance(dependence := fit.moments.dependence, Cosines):
        return f"HAC, {dependence.terms} cosines, {order}"
    assert isinstance(dependence, Kernel)
    rule = {None: " (Andrews)", "andrews": " (Andrews)", "newey_west": " (Newey-West)"}.get(hac.bandwidth, "")
    width = float(np.asarray(dependence.bandwidth))
    return f"HAC, {KERNELS[hac.kernel].title} kernel with bandwidth {width:.6g}{rule}, {order}"
