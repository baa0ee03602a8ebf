"""Serial correlation: between the rows in their given order or on their calendar, or between the sums of periods."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxgmm.core import HAC, KERNELS, LIMITS, Cosines, Dependence, Fit, Kernel, Status, serial_dependence
from jaxgmm.frames.data import INTERCEPT, Rows, disorder, noted, read_calendar
from jaxgmm.frames.fitting._stages import Sized, Stage
from jaxgmm.frames.fitting.dependence._kind import Groups, Kind, Sample, Way
from jaxgmm.frames.formulas import Timing

_MOST_PERIODS = LIMITS["periods"].most
_FEW_PERIODS = 20  # below which even independent periods make the normal law noticeably too narrow
_RULES = {None: " (Andrews)", "andrews": " (Andrews)", "newey_west": " (Newey-West)"}


def serial(hac: HAC, timing: Timing) -> Kind:
    return ByCosines(hac, timing) if hac.kernel == "cosine" else ByKernel(hac, timing)


class WithinUnits(Dependence):
    """Ω = Σ_i Σ_t Σ_u k(|t − u| / b) g_it g_iu′: a kernel within each unit, and independence between them."""

    kernel: Kernel
    periods: int = eqx.field(static=True)
    """Each unit has a run of so many clusters."""
    is_repaired: ClassVar[bool] = False
    caution: ClassVar[str] = ""

    @property
    def bandwidth(self) -> Float[ArrayLike, ""] | None:
        return self.kernel.bandwidth

    def smooth(self, values: Float[Array, "b G"]) -> Float[Array, "b G"]:
        count, cells = values.shape
        by_unit = jnp.pad(values, ((0, 0), (0, -cells % self.periods))).reshape(-1, self.periods)
        return self.kernel.smooth(by_unit).reshape(count, -1)[:, :cells]


@dataclass(frozen=True)
class _Serial(Kind):
    hac: HAC
    timing: Timing
    feature = "hac=HAC"

    @property
    def is_divisible(self) -> bool:
        return self.follows_row_order

    @property
    def columns(self) -> dict[Hashable, str]:
        return {self.hac.period: "period"} if self.follows_calendar else {}

    @property
    def follows_row_order(self) -> bool:
        return self.hac.period is None and self.timing.time is None

    @property
    def follows_calendar(self) -> bool:
        return self.hac.period is not None

    @property
    def _is_within_units(self) -> bool:
        return self.hac.period is None and self.timing.unit is not None

    def conflicts(self, inference: str, is_panel: bool, has_copies: bool) -> dict[str, bool]:
        hac, (unit, time, _) = self.hac, self.timing
        is_plain = hac.kernel in KERNELS and not self.chooses_bandwidth and hac == HAC(hac.kernel, hac.bandwidth)
        return {
            f"With unit=, hac works within each {unit}, where it takes only a kernel and a number as its bandwidth, "
            f"as in HAC('bartlett', 4): the other choices are for one long series. Add period={time!r} to sum the "
            "units into one (Driscoll-Kraay), or cluster by unit.": self._is_within_units and not is_plain,
            "inference='simulated' is for clusters of unequal sizes. Name them with cluster, or use 'fixed_g'.": (
                inference == "simulated"
            ),
            "In a panel, hac sums the rows of each period (Driscoll-Kraay). Name the time column, as in "
            "HAC('bartlett', 3, period='year').": is_panel and self.follows_row_order,
            "Copies of a row have no order in time, so frequency weights need hac=HAC(..., period=).": (
                has_copies and not self.follows_calendar
            ),
        }

    def read(self, sample: Sample) -> tuple[Stage, Groups]:
        if self.follows_row_order:
            count, fault = sample.length, disorder(sample.rows.table)
            if fault:
                noted(
                    f"The HAC covariance takes the rows as one series in their given order, but the data's index "
                    f"{fault}. Sort them, or name the times: as time= and unit= in iv and nonlinear_iv, or as "
                    "HAC(..., period=). If the order is right, reset the index."
                )
            return sample.model, Groups(count, "observations", dependence=self._estimator(count, sample.instruments))
        sample = sample.by_cell()
        period, step = self._periods(sample)
        count = int(period.max()) + 1
        groups = Groups(count, "periods", dependence=self._estimator(count, sample.instruments), step=step)
        if self.follows_calendar:
            return sample.summed(period, Sized.count(count)), groups
        # Each row takes its place on the calendar, and the places that no row takes stay empty.
        groups, index = replace(groups, count=sample.length, noun="observations"), sample.rows.table.index
        if self._is_within_units:
            groups = replace(groups, dependence=WithinUnits(groups.dependence, count))
        places = index.unit[sample.rows.used] * count + period
        return sample.summed(places, Sized.count(len(index.units) * count), largest=1), groups

    def _estimator(self, periods: int, instruments: Sequence[str]) -> Dependence:
        """A constant instrument has no say in the bandwidth."""
        varies = np.array([name != INTERCEPT for name in instruments], float)
        return serial_dependence(self.hac, periods, varies if varies.any() else None)

    def _periods(self, sample: Sample) -> tuple[Int[np.ndarray, " rows"], str]:
        """Place the model's rows on the calendar, counted from the first period. Name its step, if it is read here."""
        rows, enters, step = sample.rows, sample.rows.owner >= 0, ""
        index = rows.table.index if sample.cells is None else sample.cells.panel
        column = self.hac.period if self.follows_calendar else self.timing.time
        if index is not None and column == index.times.name:
            positions = index.period[enters]
        else:
            codes, times = rows.table.codes(column, enters)
            given = self.timing.step if self.timing.time is None else None
            calendar = read_calendar(times, given, (np.zeros(len(times), int), np.arange(len(times))))
            positions, step = calendar.positions[codes[enters]], calendar.step
            noted(*calendar.cautions)
        if not 0 < np.ptp(positions) < _MOST_PERIODS:
            raise ValueError(
                f"Column {column!r} spans {np.ptp(positions) + 1:,} periods, but hac needs from 2 to "
                f"{_MOST_PERIODS:,}. Number the periods 1, 2, 3, ..."
            )
        periods = np.zeros(sample.length, int)
        periods[rows.owner[enters]] = positions - positions.min()
        return periods, step

    def ways(self, model: Stage, rows: Rows, groups: Groups) -> Iterator[Way]:
        if self.follows_calendar:
            index, labels = rows.table.codes(self.hac.period, rows.owner >= 0)
            yield Way(f"{len(labels):,} periods", index, labels, are_periods=True)

    def for_persistence(self, has_bootstrap: bool) -> list[str]:
        period, is_kernel = f", period={self.hac.period!r}" if self.follows_calendar else "", self.hac.kernel in KERNELS
        calls = {
            f"hac=HAC(prewhiten=True{period})": not self.hac.prewhiten,
            f"hac=HAC('cosine'{period})": is_kernel,
            "bootstrap(method='block')": is_kernel and has_bootstrap,
        }
        return [call for call, is_new in calls.items() if is_new]

    def _order(self, groups: Groups) -> str:
        if self.follows_calendar:
            step = f" at a step of {groups.step}" if groups.step else ""
            return f"sums by {self.hac.period} (Driscoll-Kraay){step}"
        if self._is_within_units:
            return f"along {self.timing.time} within each {self.timing.unit}, with none between them"
        return "rows in their given order" if self.follows_row_order else f"along {self.timing.time}"


class ByKernel(_Serial):
    engine = Kernel

    @property
    def chooses_bandwidth(self) -> bool:
        return isinstance(self.hac.bandwidth, str | None)

    def conflicts(self, inference: str, is_panel: bool, has_copies: bool) -> dict[str, bool]:
        no_law = "The fixed-G laws do not hold for a HAC kernel. Use HAC('cosine'), or inference='large_g'."
        return {no_law: inference != "large_g"} | super().conflicts(inference, is_panel, has_copies)

    def untuned(self, groups: Groups, instruments: Sequence[str]) -> Dependence | None:
        return self._estimator(groups.count, instruments) if self.chooses_bandwidth else None

    def cautions(self, fit: Fit, groups: Groups, names: Sequence[str], small_sample: bool) -> Iterator[str]:
        if caution := cast(Kernel, fit.moments.dependence).caution:
            yield caution
        if groups.count < _FEW_PERIODS:
            yield (
                f"A HAC kernel needs a long series, but there are only {groups}, so tests will over-reject. Use "
                "HAC('cosine'), whose laws allow for that, or in a panel cluster by unit."
            )
        elif _bandwidth(fit) > groups.count / 2:
            yield (
                f"The bandwidth {_bandwidth(fit):.4g} is over half of the {groups}, so the variance is too small and "
                "tests will over-reject. Use a smaller one, or HAC('cosine'), whose laws allow for heavy smoothing."
            )

    def describe(self, fit: Fit, groups: Groups) -> str:
        width = f"bandwidth {_bandwidth(fit):.6g}{_RULES.get(self.hac.bandwidth, '')}"
        name = "prewhitened HAC" if self.hac.prewhiten else "HAC"
        return f"{name}, {KERNELS[self.hac.kernel].title} kernel with {width}, {self._order(groups)}"

    def counts(self, groups: Groups) -> dict[str, int]:
        return {"Periods": groups.count} if self.follows_calendar else {}


def _bandwidth(fit: Fit) -> float:
    return float(np.asarray(fit.moments.dependence.bandwidth))  # pyright: ignore[reportAttributeAccessIssue]


class ByLags(ByKernel):
    """Bartlett's kernel, given by its number of lags."""

    feature = "hac_lags"

    @property
    def _lags(self) -> int:
        return int(self.hac.bandwidth or 1) - 1

    def read(self, sample: Sample) -> tuple[Stage, Groups]:
        model, groups = super().read(sample)
        if self._lags >= groups.count:
            raise ValueError(f"hac_lags must be from 0 to {groups.count - 1}, not {self._lags}.")
        return model, groups

    def describe(self, fit: Fit, groups: Groups) -> str:
        return f"HAC, Bartlett kernel with {self._lags} lags, {self._order(groups)}"


class ByCosines(_Serial):
    engine, has_few_groups = Cosines, True

    @property
    def fixes_length(self) -> str:
        return "" if self.hac.bandwidth else "the number of cosines follows the sample's length, unless you give it"

    def read(self, sample: Sample) -> tuple[Stage, Groups]:
        model, periods = super().read(sample)
        return model, replace(periods, count=periods.dependence.terms + 1, noun="cosines", lost=1)

    def failure(self, fit: Fit | None, status: Status, groups: Groups, moments: int) -> str | None:
        if status is Status.SINGULAR_WEIGHT and groups.count <= moments:
            return (
                f"The covariance of {moments} moments from {groups} has no inverse. Use at least as many cosines as "
                "moments, or estimator='one_step'."
            )
        return None

    def describe(self, fit: Fit, groups: Groups) -> str:
        return f"HAC, {groups}, {self._order(groups)}"

    def describe_fixed_g(self, groups: Groups, is_efficient: bool) -> tuple[str, str]:
        return f"fixed smoothing with B = {groups}", "variance times (B + J) / (B - q)" if is_efficient else "no factor"
