"""The labelled result of a test of strict exogeneity."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray, UInt32
from scipy.special import chdtrc

from jaxgmm.batch import Summary
from jaxgmm.frames.data import PanelIndex
from jaxgmm.frames.fitting import Replacement, Stage, check_level, values_on
from jaxgmm.frames.results import NewColumns, Refitter, Stored, TestResult, labelled, lay_out
from jaxgmm.models.static import ExogeneityTest


def list_shifts(test: ExogeneityTest, where: Bool[np.ndarray, " S"]) -> str:
    shifts = np.array(test.shifts)[where]
    return f"shift{'s' * (len(shifts) > 1)} {', '.join(map(str, shifts))}"


def _repeat(stage: Stage, replacement: Replacement, key_data: UInt32[Array, " k"] | None) -> ExogeneityTest:
    args, choices = values_on(stage.arguments, replacement)
    return stage.function(*args, None if key_data is None else jax.random.wrap_key_data(key_data), **choices)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ExogeneityResult(TestResult, Stored):
    """The overall test in `stat` and `pval`, with the regressions behind it. `df` counts the bootstrap draws.

    Attributes:
        notes: what was dropped, and every warning given.
    """

    notes: tuple[str, ...]
    _test: ExogeneityTest
    _stage: Stage
    _index: PanelIndex
    _variables: tuple[str, ...]
    _counts: Mapping[str, int]
    _conventions: Mapping[str, str]

    @property
    def by_shift(self) -> pd.DataFrame:
        """A row for each lead (positive) and lag (negative), NaN where it could not be tested.

        `stat` is the Wald statistic of `df` shifted regressors. `pval` (bootstrap) and `chi2_pval` take the shift on
        its own; `sequential_pval` allows for the search over shifts. `nobs` and `n_clusters` describe its sample.
        """
        test = self._test
        stat = np.asarray(test.wald, float)
        columns = {
            "stat": stat,
            "df": np.asarray(test.restrictions, int),
            "pval": np.asarray(test.pvals, float),
            "chi2_pval": chdtrc(test.restrictions, stat),
            "sequential_pval": np.asarray(test.sequential_pvals, float),
            "nobs": np.asarray(test.nobs, int),
            "n_clusters": np.asarray(test.n_clusters, int),
        }
        return pd.DataFrame(columns, index=pd.Index(test.shifts, name="shift")).loc[test.nobs > 0]

    @property
    def coefficients(self) -> pd.DataFrame:
        """The `estimate` and clustered `std_error` of each shifted regressor, NaN where it is collinear."""
        test = self._test
        index = pd.MultiIndex.from_product([test.shifts, self._variables], names=["shift", "variable"])
        columns = {"estimate": test.coefficients.ravel(), "std_error": test.std_errors.ravel()}
        return pd.DataFrame(columns, index, dtype=float, copy=True).loc[np.repeat(test.nobs > 0, len(self._variables))]

    @property
    def wooldridge(self) -> TestResult:
        """Wooldridge's test, of the first lead alone, with its bootstrap p-value."""
        name = "Wooldridge (first lead)"
        if 1 not in self._test.shifts:
            return TestResult(name, math.nan, math.nan, self.df, self.distribution, "shift 1 is not among the shifts")
        return labelled(name, self._test.wooldridge, "shift 1 cannot be tested")

    def violations(self, *, alpha: float = 0.05) -> list[int]:
        """Return the shifts that the sequential search rejects at level `alpha`, the strongest first.

        It runs the sup-Wald test, removes the shift with the largest statistic, and repeats while the test rejects.
        """
        check_level(alpha, "alpha", 0.05)
        test = self._test
        order = np.argsort(-np.asarray(test.wald))
        return [test.shifts[at] for at in order if test.sequential_pvals[at] <= alpha]

    def refit(
        self, columns: NewColumns, key: PRNGKeyArray | None = None, *, rows: ArrayLike | None = None
    ) -> ExogeneityTest:
        """As `Result.refit`. It returns what `models.strict_exogeneity` does.

        In a simulation give a `key`, or every replication gets the bootstrap multipliers of this test's seed.
        """
        return self._refitter(columns, rows, None, None if key is None else jax.random.key_data(key))

    @cached_property
    def _refitter(self) -> Refitter:
        clusters: dict[Any, str] = {self._origin.calls[0][1].get("cluster"): "cluster"}
        return Refitter(self._origin, self._index, self._stage, partial(_repeat, self._stage), clusters)

    def summary(self) -> Summary:
        """Return the tests and the table of shifts as text, with the conventions behind them."""
        table = self.by_shift.reset_index().to_string(index=False, float_format="{:.4f}".format, na_rep="n/a")
        found = ", ".join(map(str, self.violations())) or "none"
        tests = [self, self.wooldridge, f"Shifts rejected in turn at 5%: {found}"]
        return lay_out("Test of strict exogeneity", self._counts, table, tests, self._conventions, self.notes)

    def _key_figures(self) -> tuple[list[float], list[float]]:
        return [self.stat, self.pval], [self.stat, 1.0]
