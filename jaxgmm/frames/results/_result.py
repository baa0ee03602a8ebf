"""The labelled result of a fit."""

import math
import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Unpack

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool

from jaxgmm.batch import Summary
from jaxgmm.core import EstimationError, Fit
from jaxgmm.frames.data import PanelIndex
from jaxgmm.frames.fitting import (
    Fitted,
    Options,
    Replacement,
    Specification,
    Suspects,
    check_level,
    distinct_minima,
    read_moments,
    read_rows,
)
from jaxgmm.frames.results._bootstrap import BootstrapResult, run_bootstrap
from jaxgmm.frames.results._conventions import describe
from jaxgmm.frames.results._diagonal_j import (
    Groups,
    WeightedTestResult,
    diagonal_j,
    label_diagonal_j,
    label_hansen_jagannathan,
    many_moments_advice,
)
from jaxgmm.frames.results._estimates import Estimates
from jaxgmm.frames.results._refit import Changes, Refit, as_the_table_allows
from jaxgmm.frames.results._repeating import NewColumns, Refitter, check_changes, fit_again, with_options
from jaxgmm.frames.results._report import EXACTLY_IDENTIFIED, TIDY_COLUMNS, TestResult, as_frame, labelled, lay_out
from jaxgmm.frames.results._restrictions import Profile, check_answered, label_profile
from jaxgmm.frames.results._storage import with_origin
from jaxgmm.frames.results._support import label_probabilities, label_sensitivity
from jaxgmm.frames.results.derived import (
    Derived,
    DerivedResult,
    NewValues,
    Quantities,
    label_derived,
    read_average,
    read_derived,
)
from jaxgmm.frames.results.subspaces import changed_values, check_free
from jaxgmm.frames.results.weak import ConfidenceSet, TestChoice, Tester, confidence_set, robust_test
from jaxgmm.inference import BootstrapMethod, Distance, DrawOptions, Hypothesis, Init, Objective, Test
from jaxgmm.runtime import side_by_side


@as_the_table_allows
@dataclass(frozen=True, repr=False, eq=False)
class Result(Estimates):
    """A fitted model. It is immutable: every frame and series that it hands out is a copy."""

    _fitted: Fitted
    _kind: ClassVar[type[Refit]] = Refit
    """The class that computes this one's numbers."""
    _when_restricted: ClassVar[Any]
    _scales_omega: ClassVar[bool] = False
    """Whether `small_sample` with named clusters multiplies Ω itself by G / (G − 1), as xtabond2 does."""

    @property
    def params(self) -> pd.Series:
        """The estimates, by name."""
        return self._series(self._numbers._estimate.params, "estimate")

    @property
    def cov(self) -> pd.DataFrame:
        """The variance of `params`, with the small-sample or one-restriction fixed-G factor."""
        return pd.DataFrame(self._cov, index=self._names, columns=self._names, copy=True)

    @property
    def std_errors(self) -> pd.Series:
        """The square roots of the diagonal of `cov`."""
        return self._column("std_error")

    @property
    def tstats(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._column("tstat")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for each parameter being zero."""
        return self._column("pvalue")

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the table of coefficients."""
        check_level(level)
        return as_frame(self._numbers.tidy(level=level), TIDY_COLUMNS)

    @property
    def nobs(self) -> int:
        """The number of observations used; in a panel, of equations."""
        return self._fitted.about.nobs

    @property
    def n_units(self) -> int:
        """The units of a panel that were used; elsewhere, `nobs`."""
        return self._fitted.about.n_rows if self._fitted.about.n_units else self.nobs

    @property
    def n_clusters(self) -> int:
        """The number of independent groups: clusters, or else units or observations."""
        return self._fitted.groups.count

    @property
    def effective_clusters(self) -> pd.Series:
        """For each parameter, how many equal clusters would carry its estimate as evenly as the fit's do.

        It counts rows, units or periods if those are what the variance sums over, and of several ways the least.
        """
        found = self._numbers.effective_clusters
        return self._series([found.get(name, math.nan) for name in self._names], "effective_clusters")

    @property
    def n_moments(self) -> int:
        """The number of moment conditions, redundant instruments not counted."""
        return self._fitted.about.n_moments

    @property
    def moments(self) -> pd.DataFrame:
        """A row for each moment, in order: its labels, if any, whether it is `used`, and its `mean` at the estimate."""
        found = self._numbers.moments
        table = pd.DataFrame({"used": np.array(found["used"]), "mean": np.array(found["mean"], float)})
        return pd.concat([self._fitted.about.moment_labels, table], axis=1).rename_axis("moment")  # pyright: ignore

    @property
    def converged(self) -> bool:
        """Whether every step reached its optimum, and iterated GMM settled."""
        return self._fitted.converged

    @property
    def rounds(self) -> int:
        """How often the weight was updated: 0 for one step, 1 for two, and as counted for iterated GMM."""
        return int(self._fit.rounds)

    @property
    def minima(self) -> pd.DataFrame:
        """What `starts` found in the final step: a row for each distinct minimum, the estimate first.

        Beside the parameters stand the `criterion`, how many `starts` ended there, and their `status`. Searches that
        failed in one way share a row, which shows the lowest of them.
        """
        if self._fit.final.minima is not None:
            return distinct_minima(self._fit, self._fitted.about.names)
        if self._fitted.settings.takes_starts:
            raise ValueError("This fit had one start. Pass starts=30, or a list of starts, to look for other minima.")
        raise ValueError("This fit takes no starts, so it has no other minima to show.")

    @property
    def sample(self) -> pd.DataFrame:
        """For each row of the data: whether it was `used` as an equation, and if not the `reason`."""
        return self._fitted.about.rows.report()

    @cached_property
    def notes(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleMethodOverride]
        """What was dropped, every warning given, and which tests may over-reject."""
        return self._fitted.all_notes()

    @property
    def conventions(self) -> dict[str, str]:
        """Every choice that could explain a difference from other software."""
        return describe(self._fitted)

    @cached_property
    def j_stat(self) -> TestResult:
        """The test of overidentifying restrictions. After one step it rests on the two-step estimate."""
        name, is_given = self._j_name, not self._fitted.settings.dependence.has_data
        source = "the statistics" if is_given else f"{self.n_moments} moments from {self.n_clusters} clusters"
        why = self._no_surplus or (
            f"the two-step fit failed: the covariance of {source} is singular"
            + ("" if self._fit.model.linear else ", or the optimiser did not converge")
        )
        return labelled(name, self._numbers.j_stat, why, self._singular_note)

    @cached_property
    def lr_stat(self) -> TestResult:
        """The same test by the likelihood ratio, after the estimator "el", "et" or "etel"."""
        return self._likelihood_test("Likelihood ratio", "lr_stat")

    @cached_property
    def lm_stat(self) -> TestResult:
        """The same test by the size of those estimators' Lagrange multiplier."""
        return self._likelihood_test("Lagrange multiplier", "lm_stat")

    def implied_probabilities(self) -> pd.Series:
        """After "el", "et" or "etel", return the probabilities under which every moment holds exactly.

        There is one for each cluster, or else unit or observation.
        """
        return label_probabilities(
            self._fitted, self._numbers.implied_probabilities(), self._origin.calls[0][1].get("unit")
        )

    def sensitivity(self, *, standardized: bool = False) -> pd.DataFrame:
        """Return how far each estimate (a row) moves if the mean of a moment (a column) is 1 rather than 0.

        This is the Λ of Andrews, Gentzkow and Shapiro. With `standardized`, both are measured in standard errors.
        """
        return label_sensitivity(self._fitted, self._numbers.sensitivity(standardized=standardized), self.moments)

    def c_test(self, suspects: Suspects) -> TestResult:
        """Test some moments, given that the others hold: the difference in the two-step J, under one Ω.

        `suspects` are names of instruments, or rows of `moments`.
        """
        return self._difference("C", self._numbers.c_test(suspects))

    def selection_criteria(self) -> pd.Series:
        """Return Andrews and Lu's `bic`, `aic` and `hqic`. Among fits to one sample, prefer the least."""
        found = self._numbers.selection_criteria()
        values = pd.Series({name: float(found[name]) for name in ("bic", "aic", "hqic")}, name="criterion")
        if values.isna().any():
            raise EstimationError("The criteria rest on the two-step fit, which failed. Use fewer moments.")
        return values

    def diagonal_j(
        self,
        groups: Groups = "auto",
        *,
        n_groups: int | None = None,
        max_size: int | None = None,
        distance: Distance | None = None,
        restarts: int | None = None,
        init: Init | None = None,
        objective: Objective | None = None,
        draws: int | None = None,
        seed: int = 0,
    ) -> WeightedTestResult:
        """Hayakawa's test of overidentifying restrictions, which inverts only blocks of the moments' covariance.

        Args:
            groups: "period", "kmeans", or a label for each row of `moments`. "auto" goes by period where it can.
            n_groups: for K-means, how many groups to start from. By default the fewest that `max_size` allows.
            max_size: for K-means, the size above which a group is split. Default: a tenth of the clusters.
            distance: for K-means, "correlation" (the default) or "euclidean".
            restarts: for K-means, how many starts to try. Default: 10.
            init: for K-means, how to start: "k-means++" (the default), random "points" or a random "partition".
            objective: for K-means, which distances to sum: to the "centroid" (the default), or "pairwise".
            draws: simulate the p-value from so many draws, rather than compute it.
            seed: for the K-means starts and the draws.
        """
        options = {"n_groups": n_groups, "max_size": max_size, "distance": distance, "restarts": restarts}
        options |= {"init": init, "objective": objective}
        found = diagonal_j(self._fitted, self._active, groups, options, draws, seed)
        return label_diagonal_j(self._fitted, self._active, found)

    def hansen_jagannathan(self, *, draws: int | None = None, seed: int = 0) -> WeightedTestResult:
        """Test overidentifying restrictions by the first step's criterion, which needs no efficient weight.

        With `draws` the p-value is simulated rather than computed.
        """
        return label_hansen_jagannathan(self._fitted, self._numbers.hansen_jagannathan(draws=draws, seed=seed))

    def wald(self, hypothesis: Hypothesis, value: ArrayLike | None = None) -> TestResult:
        """Test restrictions by the Wald statistic; nonlinear ones by the delta method.

        `hypothesis` is text, such as "a = b, c / (1 - d) = 2" (with + - * / ** exp log sqrt); or a JAX function
        of the named parameters, or a matrix R, either of which is tested against `value` (default 0).
        """
        return self._restriction_test("Wald", hypothesis, value)

    def lm(self, hypothesis: Hypothesis, value: ArrayLike | None = None) -> TestResult:
        """Test linear restrictions by the score at the restricted estimate."""
        return self._restriction_test("LM", hypothesis, value)

    def qlr(self, hypothesis: Hypothesis, value: ArrayLike | None = None) -> TestResult:
        """Test linear restrictions by the rise in the criterion. Needs an efficient weight."""
        return self._restriction_test("QLR", hypothesis, value)

    def restrict(self, hypothesis: Hypothesis, value: ArrayLike | None = None) -> "Result":
        """Minimise this fit's criterion under linear restrictions, such as "a + b = 1", and return that fit.

        It keeps the weight, as `qlr` does. Its J test has a degree of freedom more for each restriction.
        """
        return self._when_restricted._after(self, hypothesis, value)

    def derive(self, quantities: Quantities) -> DerivedResult:
        """Estimate functions of the parameters, with errors by the delta method.

        Args:
            quantities: text such as "w / (1 - lag(n, 1))", or a JAX function of the named parameters that returns a
                number, an array or a dict of them. Or a dict of either, by the names to show.
        """
        measure = read_derived(quantities, self._numbers)
        return label_derived(self, quantities, measure, Derived.of(self._numbers, measure))

    def average(self, quantities: Quantities) -> DerivedResult:
        """Estimate the mean of f(theta, obs) over the rows used. Its error counts both the estimate's and the sample's.

        Args:
            quantities: a JAX function of the named parameters and one observation, as in `gmm`, that returns a
                number, an array or a dict of them. Or a dict of such functions. The mean has the fit's weights.
        """
        measure = read_average(quantities, self._numbers)
        return label_derived(self, quantities, measure, Derived.of(self._numbers, measure))

    def profile(self, term: str, values: ArrayLike | Sequence[float] | None = None) -> pd.DataFrame:
        """Hold one parameter at each of `values`, and minimise the fit's criterion over the others.

        The columns are the `criterion`, and the `pval` of the QLR test if the weight is efficient. By default the
        values reach four standard errors either side of the estimate.
        """
        check_free(term, self._fitted.about)
        if not self.converged:
            raise EstimationError("The fit did not converge, so there is no estimate to profile around.")
        return label_profile(self._fitted, term, Profile(**self._numbers.profile(term, values)), values is None)

    def robust_test(self, null: Mapping[str, float] | str, *, test: TestChoice = "auto") -> TestResult:
        """Test values of some parameters or all, at a size that holds however weakly those are identified.

        Args:
            null: such as {"educ": 0.1}, or "educ = 0.1".
            test: "s" (Anderson-Rubin, Stock-Wright), "k" (Kleibergen) or "clr" (conditional likelihood ratio).
                "auto" is "clr", or "s" under fixed-G inference, where CLR has no law.
        """
        return robust_test(self._fitted, null, test)

    def confidence_set(
        self,
        term: str,
        *,
        test: TestChoice = "auto",
        level: float = 0.95,
        within: tuple[float | None, float | None] | None = None,
    ) -> ConfidenceSet:
        """Return the values of one parameter that `robust_test` does not reject: a union of intervals.

        `within` is the range to search. By default that is the whole line for a linear model, and otherwise ten
        standard errors either side of the estimate.
        """
        return confidence_set(self._tester([term], test), self._numbers.std_errors[term], level, within)

    def bootstrap(
        self,
        draws: int = 999,
        seed: int = 0,
        *,
        method: BootstrapMethod = "pairs",
        checkpoint: str | os.PathLike[str] | None = None,
        **options: Unpack[DrawOptions],
    ) -> BootstrapResult:
        """Resample clusters and refit, with the moments recentred as in Hall and Horowitz (1996).

        `method="wild"` instead keeps every cluster and flips the sign of its moments, which suits few clusters and the
        J test better. It imposes the null of each test and interval, unless `impose_null=False`.
        After a HAC kernel, `method="block"` draws blocks of `length` periods, by default the bandwidth.
        A long job runs on every device or core. `checkpoint` is a folder from which it can resume.
        """
        if not self.converged:
            raise EstimationError("The fit did not converge, so there is no estimate to bootstrap.")
        result = run_bootstrap(self._numbers, draws, seed, method, options, checkpoint)
        arguments = {"draws": int(draws), "seed": int(seed), "method": method, **dict(result._resampling.options)}
        return with_origin(result, self._origin.then("bootstrap", **arguments))

    def ibragimov_muller(self, groups: Hashable = None, *, value: ArrayLike = 0.0) -> pd.DataFrame:
        """Estimate in each group alone, and t-test the mean of the estimates against `value`.

        `groups` is a column, by default the fit's `cluster`. The test allows groups to differ in variance.
        """
        table = self._numbers.ibragimov_muller(groups, value=value)
        return as_frame(table, ("estimate", "stat", "df", "pval")).astype({"df": int})

    def clustering_level(self, groups: Hashable = None, *, draws: int = 10_000, seed: int = 0) -> pd.DataFrame:
        """Test, for each parameter, that the fit's clusters are wide enough, against the wider `groups`.

        Without `groups`, test that observations (or units) would do, against the fit's `cluster`.
        """
        return as_frame(self._numbers.clustering_level(groups, draws=draws, seed=seed), ("stat", "pval"))

    def refit(
        self, columns: NewColumns, *, rows: ArrayLike | None = None, moments: Any = None, **options: Unpack[Options]
    ) -> Any:
        """Repeat this fit with new values for some columns, in pure JAX: inside `jit`, `vmap` and `simulate` too.

        The formula, instruments, clusters and missing rows stay as they are. Terms that use a replaced column are
        computed again. Trouble with the values is reported in the `Refit`'s `ok`, and never raised.

        Args:
            columns: by name, a value for each row of the data. A panel also takes an array of its sorted units by
                the periods of its calendar.
            rows: how many leading rows to keep, in a panel units; or True or False for each. It may be traced.
            moments: True or False for each row of `moments`. It may be traced.
            **options: other options of estimation and inference, such as estimator, covariance or small_sample.
                `fixed` gives other values, which may be traced, to parameters that the call fixed.
        """
        fixed = changed_values(options.pop("fixed", None), self._fitted.about)
        check_changes(self._fitted, options, rows=rows, moments=moments)
        changes = tuple(sorted(options.items()))
        found = self._repeat(changes)[1](columns, rows, read_moments(moments, len(self._fit.final.total)), fixed)
        rows = read_rows(rows, self._origin.table, self._panel_index)
        return replace(found, _new_values=NewValues.of(columns, rows, found._replaced))

    def summary(self) -> Summary:
        """Return the estimates and specification tests as text, with the conventions behind them."""
        main, further = side_by_side(self._specification_tests, self._further_tests)
        main = [self.lr_stat, *main] if self._fit.method.likelihood else main
        tests, notes = [*main, *further], [*self.notes, *self._advice()]
        return lay_out(self._title, self._counts(), self.tidy(), tests, self.conventions, notes)

    def __repr__(self) -> str:
        return f"<{self._title}>\n{self.params.to_string()}"

    def _check_offered(self, method: str) -> None:
        self._fitted.settings.front_end.check(method)

    @property
    def _method(self) -> str:
        return self._fitted.about.method

    @property
    def _numbers(self) -> Any:
        return self._kind._of(self, None, self._fit, self._fitted.law)

    def _repeatable(self) -> Specification:
        """Return the specification that suits other values too."""
        return self._fitted.specification

    @cached_property
    def _repeats(self) -> dict[Changes, tuple[Specification, Refitter]]:
        return {}

    def _repeat(self, changes: Changes) -> tuple[Specification, Refitter]:
        if changes not in self._repeats:
            specification = (
                with_options(self._fitted, self._specification(()), dict(changes)) if changes else self._repeatable()
            )
            function = partial(self._fit_again, changes)
            columns = specification.settings.dependence.columns
            refitter = Refitter(self._origin, self._panel_index, specification.estimation, function, columns)
            self._repeats[changes] = specification, refitter
        return self._repeats[changes]

    def _specification(self, changes: Changes | None) -> Specification:
        return self._fitted.specification if changes is None else self._repeat(changes)[0]

    def _fit_again(self, changes: Changes, replacement: Replacement, fixed: Mapping[int, ArrayLike]) -> Refit:
        subspace = self._fitted.about.subspace
        if subspace is not None:
            origin = jnp.stack([fixed.get(at, value) for at, value in enumerate(subspace.origin)])
            subspace, replacement = replace(subspace, origin=origin), replace(replacement, fixed=origin)
        fit, law = fit_again(self._fitted, self._specification(changes), replacement)
        return replace(self._kind._of(self, changes, fit, law, *replacement.columns), _subspace=subspace)

    @property
    def _names(self) -> list[str]:
        return list(self._fitted.about.unrestricted.names)

    @property
    def _panel_index(self) -> PanelIndex | None:
        return self._fitted.about.rows.table.index

    def _counts(self) -> dict[str, int]:
        units = {"Units": self.n_units} if self._fitted.about.n_units else {}
        clusters = self._fitted.settings.dependence.counts(self._fitted.groups)
        return {"Observations": self.nobs, **units, **clusters, "Moments": self.n_moments}

    def _specification_tests(self) -> list[TestResult]:
        return [self.j_stat]

    def _tester(self, terms: Sequence[str], test: TestChoice) -> Tester:
        return Tester(self._fitted, terms, test)

    def _further_tests(self) -> Sequence[TestResult | str]:
        """Those that a summary has room for, and a table of several fits has not."""
        return []

    def _advice(self) -> list[str]:
        rejected = (
            "The J test rejects at 5%. If some moments are false, the estimate depends on the weight, and only "
            "covariance='doubly_corrected' gives valid standard errors for what it does estimate."
        )
        if self._fitted.settings.is_numerical:
            rejected = "The J test rejects at 5%. If some moments are false, these standard errors are not valid."
        return [*many_moments_advice(self._fitted, self.j_stat), *[rejected] * (self.j_stat.pval < 0.05)]

    @property
    def _fit(self) -> Fit:
        return self._fitted.fit

    @property
    def _no_surplus(self) -> str:
        return "" if self._fitted.about.surplus else EXACTLY_IDENTIFIED

    @property
    def _singular_note(self) -> str:
        return "unreliable: the weight is singular" if self._fit.moments.dependence.generalized_inverse else ""

    @cached_property
    def _active(self) -> Bool[np.ndarray, " m"]:
        return self._fitted.run(_active, self._fit)

    @cached_property
    def _cov(self) -> np.ndarray:
        return self._numbers.cov

    def _difference(self, title: str, test: Test) -> TestResult:
        why = self._no_surplus or "the other moments do not identify the model, or a two-step fit failed"
        return labelled(title, test, why, self._singular_note)

    def _likelihood_test(self, title: str, name: str) -> TestResult:
        if not self._fit.method.likelihood:
            return TestResult(title, math.nan, math.nan, None, "chi2", "it needs the estimator 'el', 'et' or 'etel'")
        return labelled(title, getattr(self._numbers, name), EXACTLY_IDENTIFIED)

    def _restriction_test(self, name: str, hypothesis: Hypothesis, value: ArrayLike | None) -> TestResult:
        test = getattr(self._numbers, name.lower())(hypothesis, value)
        check_answered(self._numbers, name, hypothesis, value, test)
        return labelled(name, test, "", "" if self.converged else "the fit did not converge")


def _active(fit: Fit) -> Bool[Array, " m"]:
    return fit.moments.active
