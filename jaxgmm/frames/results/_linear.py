"""The labelled result of a linear model with instruments."""

from functools import cached_property

import pandas as pd

from jaxgmm.frames.data import noted
from jaxgmm.frames.results._refit import LinearRefit
from jaxgmm.frames.results._report import TestResult, labelled
from jaxgmm.frames.results._result import Result
from jaxgmm.frames.results.weak import LabelledStrength, endogenous, thin_instruments
from jaxgmm.runtime import side_by_side


class LinearResult(Result):
    """A fitted linear model with instruments."""

    _kind = LinearRefit

    @cached_property
    def sargan(self) -> TestResult:
        """Sargan's test of overidentifying restrictions, from the first step. It assumes homoskedasticity."""
        return labelled("Sargan", self._numbers.sargan, self._no_surplus, "not robust")

    @cached_property
    def underidentification(self) -> TestResult:
        """Kleibergen and Paap's rank LM test, as robust as the fit. The null is that θ is not identified."""
        restrictions = self._fitted.about.surplus + 1
        why = f"its {restrictions} restrictions have a singular covariance from {self.n_clusters} clusters"
        return labelled("Under-identification (Kleibergen-Paap)", self._numbers.underidentification, why)

    def first_stage(self) -> pd.DataFrame:
        """Return, for each endogenous regressor, how well the excluded instruments predict it.

        The columns are the first-stage `f`, `partial_r2`, Shea's `shea_r2`, and Sanderson and Windmeijer's
        `conditional_f`. The last two allow for the other endogenous regressors. Each F is as robust as the fit.
        """
        return self._guarded_strength().table.copy()

    def instrument_strength(self) -> pd.Series:
        """Return `cragg_donald_f`, its robust form `kleibergen_paap_f`, `effective_f` and `effective_f_critical`.

        The last two need a single endogenous regressor, and are otherwise NaN. An effective F above its critical
        value rejects, at 5%, that the bias of two-stage least squares exceeds 10% of the worst case.
        """
        return self._guarded_strength().overall.copy()

    @cached_property
    def _strength(self) -> LabelledStrength:
        return LabelledStrength.of(*self._numbers._strength())

    @cached_property
    def _thin_instruments(self) -> tuple[list[str], bool]:
        return thin_instruments(self._fitted)

    def _guarded_strength(self) -> LabelledStrength:
        strength = self._strength  # which refuses a model that has no first stage
        notes, is_grave = self._thin_instruments
        if is_grave:
            noted(*notes)
        return strength

    def _specification_tests(self) -> list[TestResult]:
        robust = self._fitted.settings.dependence.is_robust
        if not endogenous(self._fitted):  # regressors that are their own instruments always identify the model
            return [self.j_stat, self.sargan] if robust else [self.j_stat]
        rank, others = side_by_side(lambda: self.underidentification, lambda: [self.j_stat, *[self.sargan] * robust])
        return [*others, rank]

    def _advice(self) -> list[str]:
        weak = (
            "Under-identification is not rejected at 5%: the instruments may be too weak to identify the model. "
            "Then neither the standard errors nor a J test that passes can be trusted. Report confidence_set(), "
            "which holds at any strength."
        )
        is_doubted = endogenous(self._fitted) and self.underidentification.pval >= 0.05
        return [*super()._advice(), weak] if is_doubted else super()._advice()
