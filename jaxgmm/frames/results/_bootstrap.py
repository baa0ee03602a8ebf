"""The labelled result of a cluster bootstrap."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike
from scipy.special import bdtrc, chdtri, fdtri

from jaxgmm.batch import Summary, read_checkpoint
from jaxgmm.core import EstimationError, Status, warn
from jaxgmm.frames.data import first_few
from jaxgmm.frames.fitting import CAUSES, Fitted, check_level, read_seed
from jaxgmm.frames.results._estimates import Estimates
from jaxgmm.frames.results._refit import Refit
from jaxgmm.frames.results._report import TIDY_COLUMNS, TestResult, as_frame, labelled, lay_out
from jaxgmm.frames.results._resampling import Draws, Folder, bootstrap_draws
from jaxgmm.frames.results._restrictions import check_answered
from jaxgmm.frames.results.derived import DerivedBootstrap, Quantities, label_derived, read_average, read_derived
from jaxgmm.inference import BootstrapMethod, DrawOptions, Hypothesis, Test, WildPopulation, count_patterns

_FAR_FROM_LAW = 0.2
_THREE_STARS = 0.001


def run_bootstrap(
    numbers: Refit, draws: int, seed: int, method: BootstrapMethod, options: DrawOptions, checkpoint: Folder
) -> "BootstrapResult":
    fitted = numbers._fitted
    if (held := fitted.fit.final.held) is not None and held.any():
        raise EstimationError(
            f"The bootstrap is not valid, since {fitted.about.names[int(held.argmax())]} lies on its bound. Write that "
            "value into the model, and bootstrap the others."
        )
    if method == "wild" and _holds_plain_signs(checkpoint):
        options = {"impose_null": False, **options}
    made = bootstrap_draws(numbers, fitted, draws, int(read_seed(seed)), method, options, checkpoint)
    result = BootstrapResult(fitted, made)
    if checkpoint is not None and result._is_enumerated:
        warn(f"The checkpoint is not used: there are only {result.n_draws:,} patterns, which are taken all at once.")
    if result.n_failed == result.n_draws:
        raise EstimationError(result._failure_note)
    for note in result._warnings:
        warn(note)
    if jax.process_count() > 1:  # it may need draws of its own, and later one process may show or save it alone
        _ = result.j_stat
    return result


def _holds_plain_signs(checkpoint: Folder) -> bool:
    """Whether the folder has draws that were made without `impose_null`, so that they resume as such."""
    if checkpoint is not None and jax.process_count() == 1:  # other processes may not see it
        with suppress(OSError, ValueError):  # it is new, or the run itself will say what is wrong with it
            return getattr(read_checkpoint(checkpoint).values, "imposes_null", None) is None
    return False


@dataclass(frozen=True, repr=False, eq=False)
class BootstrapResult(Estimates):
    """Tests and intervals that compare each of the fit's statistics with its bootstrap draws.

    Failed draws are counted in `n_failed`, and left out of everything else.
    """

    _fitted: Fitted
    _numbers: Draws

    @property
    def n_draws(self) -> int:
        """How many draws were made, failed ones included. Enumerated patterns may be fewer than were asked for."""
        return self._numbers.n_draws

    @property
    def n_failed(self) -> int:
        """How many draws could not be fitted."""
        return int(np.count_nonzero(self._stacked.status))

    @property
    def draws(self) -> pd.DataFrame:
        """The estimates, a row a draw; NaN where it failed."""
        return pd.DataFrame(np.array(self._stacked.params, float), columns=self._names)

    @property
    def params(self) -> pd.Series:
        """The estimates of the fit itself."""
        return self._series(self._numbers._sample.params, "estimate")

    @property
    def std_errors(self) -> pd.Series:
        """The standard deviation of the draws. Tests and intervals do not rest on it."""
        return self._column("std_error")

    @property
    def tstats(self) -> pd.Series:
        """The fit's t statistics, which `pvalues` compares with those of the draws."""
        return self._column("tstat")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided bootstrap p-values for each parameter being zero."""
        if self._resampling.imposes_null:
            return self._series(self._t_tests.pval, "pvalue")
        return self._column("pvalue")

    @property
    def notes(self) -> tuple[str, ...]:
        """Why draws failed, how many ended on a bound, and whether the draws of J lie far from its law."""
        far = (
            f"{self._j_excess:.0%} of the draws of J exceed the 5% cut-off of its usual law. With many moments for "
            "the clusters, resampling inflates J, so this bootstrap's J test almost never rejects. Use "
            "bootstrap(method='wild') for J."
        )
        return (*self._warnings, *([far] if self._j_excess else []), *self._wild_notes())

    def _wild_notes(self) -> Iterator[str]:
        if self._resampling.scheme is not WildPopulation:
            return
        clusters, imposes_null = self._fitted.groups.count, self._resampling.imposes_null
        points, patterns = count_patterns(clusters) if imposes_null else (2, 2 ** min(clusters, 64))
        if not imposes_null and patterns < 2 * self.n_draws:
            yield (
                f"{clusters} clusters have only {patterns:,} patterns of signs, so a p-value below {2 / patterns:.2g} "
                "means nothing. Use impose_null=True, which takes more weights than signs and counts ties."
            )
        if imposes_null and points / patterns > _THREE_STARS:
            yield f"With {clusters} clusters no p-value can be below {points / patterns:.2g}."
        if imposes_null:
            tests = self._t_tests
            if (short := (tests.df[0] < self.n_draws) & ~np.isnan(tests.stat)).any():
                yield (
                    f"With a value of zero imposed on {first_few(list(compress(self._names, short)))}, as many as "
                    f"{self.n_draws - tests.df[0][short].min():,} draws failed, and are left out of the p-values. All "
                    "fail if the model has no estimate under that restriction."
                )

    @cached_property
    def _t_tests(self) -> Any:
        return self._numbers._t_tests()

    @property
    def _is_enumerated(self) -> bool:
        return self._resampling.enumerates(self._fitted.groups.count)

    @property
    def _warnings(self) -> tuple[str, ...]:
        bounded = (
            0 if self._fitted.fit.final.held is None else np.isnan(self._stacked.t).any(axis=1).sum() - self.n_failed
        )
        on_bound = (
            f"In {bounded} of {self.n_draws} bootstrap draws a parameter lay on its bound, and had no t statistic. "
            "Its tests leave those draws out, and neither they nor its interval are reliable so near a bound."
        )
        return (self._failure_note,) * bool(self.n_failed) + (on_bound,) * bool(bounded)

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the table of coefficients. Its intervals hold the values that the bootstrap t test does not reject."""
        check_level(level)
        if float(level) not in self._tables:
            table = self._tables[float(level)] = as_frame(self._numbers.tidy(level=level), TIDY_COLUMNS)
            unknown = np.isnan(table[["lower", "upper"]].to_numpy()).any(axis=1) & ~np.isnan(self._numbers._sample.t)
            if self._resampling.imposes_null and unknown.any():
                warn(
                    f"An end of the interval of {first_few(list(compress(self._names, unknown)))} is unknown: the "
                    "restricted fit or its draws fail before the test rejects. Compare impose_null=False."
                )
        return self._tables[float(level)].copy()

    @cached_property
    def _tables(self) -> dict[float, pd.DataFrame]:
        """By level. With the null imposed each takes many sets of draws."""
        return {}

    def _column(self, name: str) -> pd.Series:
        if not self._resampling.imposes_null:
            return super()._column(name)
        found = self._numbers._column(name)  # without the intervals
        return self._series([found[term] for term in self._names], name)

    def _key_figures(self) -> tuple[list[float], list[float]]:
        return [*self.params, *self.std_errors], 2 * list(self.std_errors)

    @cached_property
    def j_stat(self) -> TestResult:
        """The test of overidentifying restrictions, with a bootstrap p-value."""
        if not self._fitted.about.surplus:
            return self._compare(self._j_name, np.asarray(np.nan), self._stacked.j, "the model is exactly identified")
        test = self._compare(self._j_name, *self._j_and_draws, "the two-step weight is singular")
        if not (test.available and self._j_excess):
            return test
        far = "unreliable: the draws lie far above the law of J, so use method='wild'"
        return replace(test, note="; ".join(filter(None, [far, test.note])))

    @cached_property
    def _j_excess(self) -> float:
        """The share of resampled J that the usual 5% test would reject, if that is over a fifth beyond doubt."""
        surplus, clusters = self._fitted.about.surplus, self._fitted.groups.count
        if not surplus or not self._resampling.scheme.repeats_clusters:
            return 0
        draws = self._j_and_draws[1][np.isfinite(self._j_and_draws[1])]
        large_g = self._fitted.inference == "large_g"
        beyond = np.count_nonzero(
            draws > (chdtri(surplus, 0.05) if large_g else fdtri(surplus, clusters - surplus, 0.95))
        )
        return beyond / len(draws) if beyond and bdtrc(beyond - 1, len(draws), _FAR_FROM_LAW) < 0.05 else 0

    @cached_property
    def _j_and_draws(self) -> tuple[Any, Any]:
        return self._numbers._j_and_draws()

    def wald(self, hypothesis: Hypothesis, value: ArrayLike | None = None) -> TestResult:
        """As `Result.wald`, with a bootstrap p-value."""
        return self._test("Wald", hypothesis, value)

    def lm(self, hypothesis: Hypothesis, value: ArrayLike | None = None) -> TestResult:
        """As `Result.lm`, with a bootstrap p-value. The same draws are fitted again under the restriction."""
        return self._test("LM", hypothesis, value)

    def qlr(self, hypothesis: Hypothesis, value: ArrayLike | None = None) -> TestResult:
        """As `Result.qlr`, with a bootstrap p-value. The same draws are fitted again under the restriction."""
        return self._test("QLR", hypothesis, value)

    def derive(self, quantities: Quantities) -> DerivedBootstrap:
        """As `Result.derive`, in every draw. A wild bootstrap imposes no null on these."""
        measure = read_derived(quantities, self._numbers._refit)
        return label_derived(self, quantities, measure, self._numbers._measure(measure))

    def average(self, quantities: Quantities) -> DerivedBootstrap:
        """As `Result.average`. The same draws are made again, and each averages over its own sample."""
        measure = read_average(quantities, self._numbers._refit)
        return label_derived(self, quantities, measure, self._numbers._measure(measure))

    def summary(self) -> Summary:
        """Return the estimates and the J test as text, with the conventions behind them."""
        resampling, tests = self._resampling, "symmetric percentile-t intervals"
        options = [(name, value) for name, value in resampling.options if name != "impose_null"]
        chosen = [f"{name} {value}" for name, value in (*options, ("seed", resampling.key[1]))]
        if resampling.imposes_null:
            tests = "each null is imposed on them, and intervals hold the values that are not rejected"
            chosen = ["every pattern once"] if self._is_enumerated else chosen
            if count_patterns(self._fitted.groups.count)[0] > 2:
                chosen.insert(0, "Webb's six points in place of signs")
        conventions = {
            "Draws": "; ".join([resampling.scheme.description, *chosen]),
            "Errors": "the standard deviation of the draws",
            "Inference": f"the fit's t statistics against their draws; {tests}",
        }
        return lay_out(self._title, self._counts(), self.tidy(), self._specification_tests(), conventions, self.notes)

    def __repr__(self) -> str:
        return f"<{self._title}: {self.n_draws} draws, {self.n_failed} failed>"

    @property
    def _method(self) -> str:
        return f"{self._resampling.scheme.title} of {self._fitted.about.method}"

    def _counts(self) -> dict[str, int]:
        sample = {"Observations": self._fitted.about.nobs, "Clusters": self._fitted.groups.count}
        return sample | {"Draws": self.n_draws, "Failed": self.n_failed}

    def _specification_tests(self) -> list[TestResult]:
        return [self.j_stat]

    @property
    def _failure_note(self) -> str:
        counts = Counter(Status(code) for code in np.asarray(self._stacked.status).tolist() if code)
        causes = "; ".join(f"in {count} {CAUSES[status]}" for status, count in counts.most_common())
        note = f"{self.n_failed} of {self.n_draws} bootstrap draws failed and are left out: {causes}."
        singular = counts.keys() & {Status.SINGULAR_WEIGHT, Status.SINGULAR_FIRST_WEIGHT}
        if not (singular and self._resampling.scheme.repeats_clusters):
            return note
        return (
            f"{note} A draw holds only about {0.63 * self._fitted.groups.count:.0f} distinct clusters for "
            f"{self._fitted.about.n_moments} moments, and may miss the few on which a moment rests. Use fewer "
            "moments, fixed-G inference, or method='wild'."
        )

    @property
    def _stacked(self) -> Any:
        return self._numbers._stacked

    @property
    def _resampling(self) -> Any:
        return self._numbers._resampling

    def _test(self, name: str, hypothesis: Hypothesis, value: ArrayLike | None) -> TestResult:
        own, test = self._numbers._test(name, hypothesis, value)
        check_answered(self._numbers._refit, name, hypothesis, value, own)
        return self._labelled(name, test, "every draw failed, or the restricted fit on which they rest")

    def _compare(self, name: str, stat: Any, draws: Any, why: str) -> TestResult:
        return self._labelled(name, self._numbers._compare(stat, draws), why)

    def _labelled(self, name: str, test: Test, why: str) -> TestResult:
        failed = self.n_draws - int(test.df[0])
        return labelled(name, test, why, f"{failed} failed draws left out" if failed else "")
