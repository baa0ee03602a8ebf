"""Linear instrumental variables from a formula."""

from collections.abc import Hashable
from typing import Any, Literal, Unpack

from jaxgmm.frames.data import Table, TimeStep
from jaxgmm.frames.families.iv._design import specify
from jaxgmm.frames.families.iv._result import IVResult
from jaxgmm.frames.fitting import Options, Settings, fit_checked, front_ends, read_absorb
from jaxgmm.frames.formulas import Timing
from jaxgmm.frames.results import recorded
from jaxgmm.runtime import DeviceChoice


@recorded
def iv(
    formula: str,
    data: Any,
    *,
    time: Hashable = None,
    unit: Hashable = None,
    time_step: TimeStep = None,
    absorb: Hashable | list[Hashable] = None,
    missing: Literal["raise", "drop"] = "raise",
    device: DeviceChoice = None,
    **options: Unpack[Options],
) -> IVResult:
    """Fit a linear model by GMM, with two-stage least squares as the first step.

    Args:
        formula: such as "lwage ~ exper + [educ ~ motheduc + fatheduc]". The brackets hold the endogenous
            regressors and their excluded instruments; without them this is least squares. "0 +" removes the
            intercept.
        data: a pandas or Polars frame, or a dict of arrays. Or a `pyarrow.dataset`; see docs/size.md.
        time: a column of times. With it the formula has lag(), lead() and diff(), rows may come in any order, and
            `hac` follows the calendar. Rows whose lags or leads lie outside the data are left out.
        unit: a column of units, within which lags and `hac` then stay. It adds neither effects nor clusters.
        time_step: the length of a period, such as 1, "quarter" or "trading day". Default: inferred.
        absorb: columns whose levels each have an effect, which is taken out of every term and not reported. They
            may be many, and they replace the intercept.
        missing: "drop" leaves out incomplete rows, with a warning.
        device: JAX devices, such as `jax.devices()`, among which the rows are sharded.
        **options: estimator, covariance, weights, weight_type, cluster, hac, hac_lags, inference, center,
            small_sample, optimizer, tolerance, max_iterations, max_rounds, bounds, starts, seed and dtype; see
            docs/estimation.md.
    """
    absorb, timing = read_absorb(absorb), Timing(unit, time, time_step)
    settings = Settings.read(front_ends.ABSORBED_IV if absorb else front_ends.IV, options, timing=timing)
    table = timing.read(Table.of(data), settings.dependence.follows_calendar)
    specification, design = specify(formula, table, absorb, missing, settings)
    return IVResult(fit_checked(specification, design.absorbed), design)
