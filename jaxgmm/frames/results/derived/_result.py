"""The labelled table of derived quantities, and the checks on them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxgmm.batch import Summary
from jaxgmm.core import EstimationError
from jaxgmm.frames.data import first_few, noted, show_values
from jaxgmm.frames.fitting import Fitted, check_level
from jaxgmm.frames.results._estimates import Estimates
from jaxgmm.frames.results._report import TIDY_COLUMNS, TestResult, as_frame, lay_out
from jaxgmm.frames.results._storage import with_origin
from jaxgmm.frames.results.derived._drawn import DerivedDraws
from jaxgmm.frames.results.derived._measures import Average, Measure
from jaxgmm.frames.results.derived._numbers import Derived
from jaxgmm.frames.results.derived._reading import Quantities, cells_of

_MISSED = 0.2  # of a quantity's standard error: what its derivatives may miss over one of the estimate's


@dataclass(frozen=True, repr=False, eq=False)
class DerivedResult(Estimates):
    """Functions of a fit's parameters, or their averages over its sample. Tests and intervals have the fit's law."""

    _fitted: Fitted
    _source: Any
    """The result from which they follow."""
    _numbers: Any
    _is_average: bool
    _definitions: Mapping[str, str]
    _cautions: tuple[str, ...]

    @property
    def params(self) -> pd.Series:
        """The estimates, by name."""
        return self._column("estimate")

    @property
    def cov(self) -> pd.DataFrame:
        """The variance of `params`."""
        return pd.DataFrame(np.array(self._numbers.cov, float), index=self._names, columns=self._names)

    @property
    def std_errors(self) -> pd.Series:
        """The square roots of the diagonal of `cov`."""
        return self._column("std_error")

    @property
    def tstats(self) -> pd.Series:
        """The t statistics for each quantity being zero."""
        return self._column("tstat")

    @property
    def pvalues(self) -> pd.Series:
        """Their two-sided p-values."""
        return self._column("pvalue")

    @property
    def notes(self) -> tuple[str, ...]:
        """Those of the fit, and every warning given since."""
        return (*self._source.notes, *self._cautions)

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the table of estimates."""
        check_level(level)
        return as_frame(self._numbers.tidy(level=level), TIDY_COLUMNS)

    def summary(self) -> Summary:
        """Return the estimates as text, with the conventions behind them."""
        return lay_out(self._title, self._counts(), self.tidy(), [], self._conventions(), self.notes)

    def __repr__(self) -> str:
        return f"<{self._title}>\n{self.tidy().to_string()}"

    def _conventions(self) -> dict[str, str]:
        own = self._source.conventions
        variance = f"the delta method, on the fit's variance ({own['Variance']})" if "Variance" in own else ""
        if self._is_average:
            variance += ", with the sampling error of the average over the rows used"
        listed = {"Variance": variance}
        listed |= {name: own.get(name, "") for name in ("Weights", "Moments", "Small sample", "Inference")}
        return self._defined() | {name: text for name, text in listed.items() if text}

    def _defined(self) -> dict[str, str]:
        defined = "; ".join(f"{name} = {text}" for name, text in self._definitions.items())
        return {"Definitions": defined} if defined else {}

    @property
    def _names(self) -> list[str]:
        return list(self._numbers.names)

    @property
    def _method(self) -> str:
        return f"{'Averages after' if self._is_average else 'Derived from'} {self._source._method}"

    def _counts(self) -> dict[str, int]:
        return self._source._counts()

    def _specification_tests(self) -> list[TestResult]:
        return []


class DerivedBootstrap(DerivedResult):
    """The same in each draw of a bootstrap. Errors are the draws' spread, and intervals are symmetric percentile-t."""

    @property
    def n_draws(self) -> int:
        """How many draws were made, failed ones included."""
        return int(self._numbers.n_draws)

    @property
    def n_failed(self) -> int:
        """In how many the fit failed, or a quantity was not finite. They are left out of everything else."""
        return int(self._numbers.n_failed)

    @property
    def draws(self) -> pd.DataFrame:
        """The quantities, a row a draw; NaN where it failed."""
        return pd.DataFrame(np.array(self._numbers._stacked.params, float), columns=self._names)

    def _conventions(self) -> dict[str, str]:
        return self._defined() | {
            "Errors": "the standard deviation of the draws",
            "Inference": "t statistics against their draws around the estimate, with no null imposed; symmetric "
            "percentile-t intervals",
        }

    def _counts(self) -> dict[str, int]:
        return self._source._counts() | {"Failed": self.n_failed}


def label_derived(source: Any, quantities: Quantities, measure: Measure, own: Derived) -> Any:
    """Raise or warn on trouble with the numbers, and label them."""
    fitted, is_average = source._fitted, isinstance(measure, Average)
    _check_finite(fitted, measure, own)
    kind = DerivedBootstrap if isinstance(own, DerivedDraws) else DerivedResult
    cautions = tuple(noted(*_cautions(fitted, measure, own), *_lost_draws(source, own)))
    named = dict(quantities) if isinstance(quantities, Mapping) else {}
    definitions = {str(name): text for name, text in named.items() if isinstance(text, str)}
    given = named or (list(quantities) if isinstance(quantities, list) else quantities)
    origin = source._origin.then("average" if is_average else "derive", quantities=given)
    return with_origin(kind(fitted, source, own, is_average, definitions, cautions), origin)


def _check_finite(fitted: Fitted, measure: Measure, own: Derived) -> None:
    found, params = own._estimate, fitted.fit.final.params
    if np.isfinite(found.params).all() and np.isfinite(found.cov).all():
        return
    has_value, has_slope = fitted.run(_finite_parts, measure, params)
    if has_value.all() and has_slope.all():
        return
    is_faulty = ~has_slope if has_value.all() else ~has_value
    name, where = measure.names[is_faulty.any(axis=(0, 1)).argmax()], ""
    if isinstance(measure, Average):
        table, cells = fitted.about.rows.table, cells_of(fitted)
        rows = cells[is_faulty[..., measure.names.index(name)] & (cells >= 0)]
        where = f" in {table.row(np.arange(len(table)) == rows.min())},"
    subject = f"The derivative of {name!r}" if has_value.all() else f"The value of {name!r}"
    raise EstimationError(
        f"{subject} is not finite{where} at the estimate {show_values(fitted.about.names, params)}. Check it for a "
        "division by zero, or the log or root of a number that is not positive."
    )


def _finite_parts(measure: Measure, params: Float[Array, " d"]) -> tuple[Bool[Array, "N T k"], Bool[Array, "N T k"]]:
    def parts(params: Float[Array, " d"]) -> Float[Array, "N T k"]:
        return measure.in_cells(params) if isinstance(measure, Average) else measure(params)[None, None]

    return jnp.isfinite(parts(params)), jnp.isfinite(jax.jacfwd(parts)(params)).all(axis=-1)


def _cautions(fitted: Fitted, measure: Measure, own: Derived) -> Iterator[str]:
    names, variances = np.array(measure.names, object), np.diag(own._estimate.cov)
    if np.isnan(variances).any():
        yield (
            f"There is no standard error for {first_few(list(names[np.isnan(variances)]))}, which rests on a "
            "parameter that has none, being withheld or on its bound."
        )
    if (variances < 0).any():
        yield f"The variance of {first_few(list(names[variances < 0]))} is negative, so there is no standard error."
    if getattr(measure.function.function, "may_jump", False):
        values, vectors = np.linalg.eigh(np.nan_to_num(fitted.fit.unmasked_cov))
        missed = fitted.run(_missed, measure, fitted.fit.final.params, (vectors * np.sqrt(values.clip(0))).T)
        rounding = 100 * np.finfo(missed.dtype).eps * np.abs(own._estimate.params)
        if (jumps := missed > _MISSED * np.sqrt(np.abs(variances)) + rounding).any():
            yield (
                f"{first_few(list(names[jumps]))} jumps or bends sharply within a standard error of the estimate. "
                "Derivatives miss that, so its standard error is wrong. Smooth the indicator or step function: write "
                "jax.nn.sigmoid((a - b) / h) for a > b."
            )


def _lost_draws(source: Any, own: Derived) -> Iterator[str]:
    lost = int(own.n_failed) - source.n_failed if isinstance(own, DerivedDraws) else 0
    if lost:
        yield (
            f"In {lost:,} of {source.n_draws:,} draws a quantity or its variance is not finite. They are left out, so "
            "the intervals are not reliable. Derive a quantity that is defined over the whole range of the draws."
        )


def _missed(measure: Measure, params: Float[Array, " d"], steps: Float[Array, "d d"]) -> Float[Array, " k"]:
    """Return how much of the change over ± each step Simpson's rule misses. It is of order 5 for a smooth function."""

    def along(step: Float[Array, " d"]) -> Float[Array, " k"]:
        points = params + jnp.outer(jnp.array([-1, 0, 1], params.dtype), step)
        values, slopes = jax.vmap(lambda point: jax.jvp(measure, (point,), (step,)))(points)
        return (values[2] - values[0]) / 2 - (slopes[0] + 4 * slopes[1] + slopes[2]) / 6

    return jnp.linalg.norm(jax.lax.map(along, steps), axis=0)
